"""Hashes that tell whether a step would give the same result for some CMPs as it did before.

Such an *identity* covers the step's function and, for those CMPs, all its arguments.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from velflow.engine.planner import describe
from velflow.incremental.hash_arguments import identity_of
from velflow.store.identities import Positions, combined

_RUNS_REMEMBERED = 4096

Answer = TypeVar("Answer")


def remembering_latest(function: Callable[[Positions], Answer]) -> Callable[[Positions], Answer]:
    """For a question that each variable of a step asks in turn, about the same CMPs."""
    latest: list[Any] = [(None, None)]

    def answer(cmps: Positions) -> Answer:
        asked = (cmps.start, cmps.stop) if isinstance(cmps, slice) else (cmps.dtype, cmps.tobytes())
        if (known := latest[0])[0] != asked:
            known = latest[0] = asked, function(cmps)
        return known[1]

    return answer


class CallIdentities:
    """Identifies CMPs by the calls that give them. Call `n` gives those between two `edges`."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments_at: Callable[[int], Sequence[Any]],
        edges: NDArray[np.int64],
    ) -> None:
        self._function, self._arguments_at, self.edges = function, arguments_at, edges
        self._known: dict[int, bytes] = {}

    def __call__(self, cmps: Positions) -> bytes:
        positions = np.arange(cmps.start, cmps.stop) if isinstance(cmps, slice) else cmps
        numbers = self.edges.searchsorted(positions, side="right") - 1
        is_first = np.concatenate([[True], numbers[1:] != numbers[:-1]])
        places = [is_first.tobytes(), (positions - self.edges[numbers]).tobytes()]
        return combined([*places, *map(self.of_number, numbers[is_first].tolist())])

    def of_number(self, number: int) -> bytes:
        if number not in self._known:
            self._known[number] = self.of_call(self._arguments_at(number))
        return self._known[number]

    def of_call(self, arguments: Sequence[Any]) -> bytes:
        return combined([self._of_function, identity_of([describe(x) for x in arguments])])

    @cached_property
    def _of_function(self) -> bytes:
        return identity_of(self._function)


class RunIdentities:
    """Identifies each run of consecutive CMPs by the call that would give just those.

    A CMP's result does not depend on which others share its block. So this identity holds when
    CMPs added before it have moved the blocks' edges, or when blocks have grown with the survey.
    With `any_cmps`, `arguments` takes any positions, and one call stands for all the runs.
    """

    def __init__(
        self, blocks: CallIdentities, arguments: Callable[[Any], Sequence[Any]], any_cmps: bool
    ) -> None:
        self._blocks, self._arguments, self._any_cmps = blocks, arguments, any_cmps
        self._edges: list[int] = blocks.edges.tolist()
        self._asked_anew = lru_cache(_RUNS_REMEMBERED)(partial(_asked_anew, blocks, arguments))

    def __call__(self, cmps: Positions) -> bytes:
        if isinstance(cmps, slice):
            return self._of_run(cmps.start, cmps.stop)
        breaks = (cmps[1:] != cmps[:-1] + 1).nonzero()[0] + 1
        if self._any_cmps and len(breaks):
            return self._blocks.of_call(self._arguments(cmps))
        runs = pairwise([0, *breaks.tolist(), len(cmps)])
        found = [self._of_run(int(cmps[first]), int(cmps[end - 1]) + 1) for first, end in runs]
        return combined(found) if len(breaks) else found[0]

    def _of_run(self, first: int, end: int) -> bytes:
        numbers = range(bisect_right(self._edges, first) - 1, bisect_left(self._edges, end))
        if self._edges[numbers[0] : numbers[0] + 2] == [first, end]:
            return self._blocks.of_number(numbers[0])
        found = self._asked_anew(first, end) if self._divides_blocks else None
        return found or self._blocks(slice(first, end))

    @cached_property
    def _divides_blocks(self) -> bool:
        """Whether `arguments` tells the CMPs of a block apart, rather than looking blocks up."""
        end = self._edges[1]
        parts = (self._asked_anew(0, 1), self._asked_anew(1, end)) if end > 1 else (None,)
        return None not in parts and self._blocks.of_number(0) not in parts


def _asked_anew(
    blocks: CallIdentities, arguments: Callable[[slice], Sequence[Any]], first: int, end: int
) -> bytes | None:
    try:
        given = arguments(slice(first, end))
    except Exception:  # it was written with only the step's own blocks in mind
        return None
    return blocks.of_call(given)
