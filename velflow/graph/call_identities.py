"""Hashes that tell whether a step would give the same result for some CMPs as it did before.

Such an *identity* covers the step's function and, for those CMPs, all its arguments.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from numpy.typing import NDArray

from velflow.graph.rows import ForMessages, Pending, TakenRows
from velflow.incremental.hash_arguments import identity_of
from velflow.store.identities import UntraceableError, combined, identifier


class CallIdentities:
    """Identifies CMPs by the calls that give them, each of which gives `counts` CMPs."""

    def __init__(
        self, function: Callable[..., Any], calls: Sequence[Sequence[Any]], counts: Sequence[int]
    ) -> None:
        self._function, self._calls = function, calls
        self.edges = np.cumsum((0, *counts))
        self._known: dict[int, bytes] = {}

    def __call__(self, positions: NDArray[np.integer]) -> bytes:
        numbers = np.searchsorted(self.edges, positions, side="right") - 1
        calls, which = np.unique(numbers, return_inverse=True)
        places = identity_of([which, positions - self.edges[numbers]])
        return combined([places, *map(self.of_number, calls.tolist())])

    def of_number(self, number: int) -> bytes:
        if number not in self._known:
            self._known[number] = self.of_call(self._calls[number])
        return self._known[number]

    def of_call(self, arguments: Sequence[Any]) -> bytes:
        return combined([self._of_function, identity_of([_traced(x) for x in arguments])])

    @cached_property
    def _of_function(self) -> bytes:
        return identity_of(self._function)


class RunIdentities:
    """Identifies each run of consecutive CMPs by the call that would give just those.

    A CMP's result does not depend on which others share its block. So this identity holds when
    CMPs added before it have moved the blocks' edges, or when blocks have grown with the survey.
    """

    def __init__(self, blocks: CallIdentities, arguments: Callable[[slice], Sequence[Any]]) -> None:
        self._blocks, self._arguments = blocks, arguments
        self._edges: list[int] = blocks.edges.tolist()
        self._known: dict[tuple[int, int], bytes | None] = {}

    def __call__(self, positions: NDArray[np.integer]) -> bytes:
        runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
        return combined(self._of_run(int(x[0]), int(x[-1]) + 1) or self._blocks(x) for x in runs)

    def _of_run(self, first: int, end: int) -> bytes | None:
        """None if `arguments` cannot be trusted with these CMPs."""
        numbers = range(bisect_right(self._edges, first) - 1, bisect_left(self._edges, end))
        if self._edges[numbers[0] : numbers[0] + 2] == [first, end]:
            return self._blocks.of_number(numbers[0])
        if self._divides_blocks and all(map(self._still_gives, numbers)):
            return self._asked_anew(first, end)
        return None

    def _still_gives(self, number: int) -> bool:
        """Whether `arguments` still gives what it gave: a closure's variables may be rebound."""
        return self._asked_anew(*self._edges[number : number + 2]) == self._blocks.of_number(number)

    @cached_property
    def _divides_blocks(self) -> bool:
        """Whether `arguments` tells the CMPs of a block apart, rather than looking blocks up."""
        end = self._edges[1]
        parts = (self._asked_anew(0, 1), self._asked_anew(1, end)) if end > 1 else (None,)
        return None not in parts and self._blocks.of_number(0) not in parts

    def _asked_anew(self, first: int, end: int) -> bytes | None:
        if (first, end) not in self._known:
            try:
                arguments = self._arguments(slice(first, end))
            except Exception:  # it was written with only the step's own blocks in mind
                self._known[first, end] = None
            else:
                self._known[first, end] = self._blocks.of_call(arguments)
        return self._known[first, end]


def _traced(argument: Any) -> Any:
    if isinstance(argument, ForMessages):
        return "message"
    if not isinstance(argument, Pending):
        return "value", argument
    return _described(argument.task, {array.name: array for array in argument.arrays})


def _described(node: Any, arrays: Mapping[str, da.Array]) -> Any:
    """A task as plain values, with an identity in place of all that it takes from `arrays`."""
    if isinstance(node, DataNode):
        return "value", node.value
    if isinstance(node, TaskRef | Alias):
        return "chunk", _of_chunk(node.key if isinstance(node, TaskRef) else node.target, arrays)
    if not isinstance(node, Task):
        return "value", node
    if isinstance(node.func, ForMessages):
        return "message"
    if isinstance(node.func, TakenRows):
        taken = (identifier(_named(name, arrays)) for name in node.func.names)
        return "rows", [identify(node.func.positions) for identify in taken]
    arguments = [_described(each, arrays) for each in node.args]
    if isinstance(node, List):
        return "list", arguments
    keywords = {name: _described(each, arrays) for name, each in node.kwargs.items()}
    return "call", node.func, arguments, keywords


def _of_chunk(key: Any, arrays: Mapping[str, da.Array]) -> Any:
    array, (row, *rest) = _named(key[0], arrays), key[1:]
    first = sum(array.chunks[0][:row])
    positions = np.arange(first, first + array.chunks[0][row])
    return identifier(array)(positions), rest, array.chunks[1:]


def _named(name: str, arrays: Mapping[str, da.Array]) -> da.Array:
    if name not in arrays:
        raise UntraceableError("it reads an array that it does not name")
    return arrays[name]
