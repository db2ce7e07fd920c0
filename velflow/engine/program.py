"""What one task computes on a worker: a few blocks, one after another, and what they share."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from dask.typing import Key

#: Between blocks, a task keeps at most this much for later ones. It computes the rest again.
MOST_KEPT_BYTES = 192 * 2**20


class _Kind(Enum):
    APPLY, SHARED, ACCUMULATE = range(3)


#: A tuple that begins with its `_Kind`. Classes would double the driver's time to send a block.
Expression = tuple[Any, ...]
_APPLY, _SHARED, _ACCUMULATE = _Kind


def apply(function: Callable[..., Any], *arguments: Any) -> Expression:
    """``function(*arguments)``. An argument is a plain value, or another expression."""
    return _APPLY, function, arguments


def shared(key: Key) -> Expression:
    """The value that a `Program` has under `key`."""
    return _SHARED, key


def accumulate(add: Callable[..., Any], start: Any, parts: Sequence[Sequence[Any]]) -> Expression:
    """``total = add(total, *part)`` for each of `parts`, which is fetched only in its turn."""
    return _ACCUMULATE, add, start, parts


@dataclass(frozen=True)
class Program:
    """Expressions for some `results`, and for the values that they share, with their `uses`."""

    results: Sequence[Any]
    shared: Mapping[Key, Expression]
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
        match expression if _is_expression(expression) else None:
            case _Kind.APPLY, function, arguments:
                return function(*map(self.value, arguments))
            case _Kind.SHARED, key:
                return self._use(key)
            case _Kind.ACCUMULATE, add, start, parts:
                total = self.value(start)
                for part in parts:
                    self.make_room()
                    total = add(total, *map(self.value, part))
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
        wanted, prepared = [key], set()
        while key not in self._kept:
            expression = self._expressions[wanted[-1]]
            if wanted[-1] in self._kept:
                wanted.pop()
            elif wanted[-1] not in prepared:  # only once: one argument may push another out
                prepared.add(wanted[-1])
                wanted += [x[1] for x in reversed(expression[-1]) if self._is_missing(x)]
            else:
                self._kept[wanted.pop()] = self.value(expression)
        self._uses_left[key] -= 1
        return self._kept[key] if self._uses_left[key] > 0 else self._kept.pop(key)

    def _is_missing(self, argument: Any) -> bool:
        if not _is_expression(argument) or argument[0] is not _SHARED:
            return False
        return argument[1] not in self._kept and argument[1] not in self._given


def _is_expression(value: Any) -> bool:
    return type(value) is tuple and bool(value) and type(value[0]) is _Kind


def _bytes_in(value: Any) -> int:
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        value = vars(value)
    if isinstance(value, dict):
        return sum(map(_bytes_in, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_bytes_in, value))
    return getattr(value, "nbytes", 0)
