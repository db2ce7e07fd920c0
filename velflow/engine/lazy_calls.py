"""Calls for `run_calls` that are too many, or too large, to make in advance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LazyCalls(Sequence[Sequence[Any]]):
    """`length` calls, each of whose `arguments` are made from its index when it is sent."""

    arguments: Callable[[int], Sequence[Any]]
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        return self.arguments(range(self.length)[index])
