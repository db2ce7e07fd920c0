"""What one task computes on a worker: a few blocks, one after another, and what they share."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.typing import Key

#: Between blocks, a task keeps at most this much for later ones. It computes the rest again.
MOST_KEPT_BYTES = 192 * 2**20


class Apply(NamedTuple):
    """``function(*arguments)``. An argument is a plain value, or an expression like this one."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Shared(NamedTuple):
    """The value that a `Program` has under `key`."""

    key: Key


class Accumulate(NamedTuple):
    """``total = add(total, *part)`` for each of `parts`, which is fetched only in its turn."""

    add: Callable[..., Any]
    start: Any
    parts: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Program:
    """Expressions for some `results`, and for the values that they share, with their `uses`."""

    results: Sequence[Any]
    shared: Mapping[Key, Apply]
    uses: Mapping[Key, int]

    def run(self, given: Mapping[Key, Any]) -> Iterator[Any]:
        """Each result. `given` holds the shared values that have no expression."""
        evaluation = _Evaluation(self, given)
        for result in self.results:
            evaluation.make_room()
            yield evaluation.value(result)


class _Evaluation:
    """Computes a shared value when it is first needed, and drops it after its last use."""

    def __init__(self, program: Program, given: Mapping[Key, Any]) -> None:
        self._expressions, self._given = program.shared, given
        self._uses_left = dict(program.uses)
        self._kept: dict[Key, Any] = {}

    def value(self, expression: Any) -> Any:
        if isinstance(expression, Apply):
            return expression.function(*map(self.value, expression.arguments))
        if isinstance(expression, Shared):
            return self._use(expression.key)
        if isinstance(expression, Accumulate):
            total = self.value(expression.start)
            for part in expression.parts:
                self.make_room()
                total = expression.add(total, *map(self.value, part))
            return total
        return expression

    def make_room(self) -> None:
        """Drop the newest values that do not fit: the oldest are needed again first."""
        room = MOST_KEPT_BYTES
        for key, value in list(self._kept.items()):
            size = _bytes_in(value)
            if size > room:
                del self._kept[key]
            else:
                room -= size

    def _use(self, key: Key) -> Any:
        if key in self._given:
            return self._given[key]
        # No recursion here, since a user's graph may be a very long chain.
        wanted = [key]
        while key not in self._kept:
            expression = self._expressions[wanted[-1]]
            if wanted[-1] in self._kept:
                wanted.pop()
            elif missing := [x.key for x in expression.arguments if self._is_missing(x)]:
                wanted += reversed(missing)
            else:
                self._kept[wanted.pop()] = self.value(expression)
        self._uses_left[key] -= 1
        return self._kept[key] if self._uses_left[key] > 0 else self._kept.pop(key)

    def _is_missing(self, argument: Any) -> bool:
        if not isinstance(argument, Shared):
            return False
        return argument.key not in self._kept and argument.key not in self._given


def _bytes_in(value: Any) -> int:
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        value = vars(value)
    if isinstance(value, dict):
        return sum(map(_bytes_in, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_bytes_in, value))
    return getattr(value, "nbytes", 0)
