"""What a pick file lists, before its units are settled; and velocity functions, to write one."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


@dataclass
class Listing:
    """One entry a pick, as written. A unit is None where the file does not give it.

    `keys` holds any of "cmp", "inline" and "crossline", or else "x" and "y"; none, for a function
    that holds everywhere. `labels` are the columns that name a line or survey, by their headings.
    `unread` are the headings that were not understood, of columns whose values vary.
    `remarks` is the text around the picks, which may name a unit.
    """

    keys: dict[str, list[float]] = field(default_factory=dict)
    time: list[float] = field(default_factory=list)
    velocity: list[float] = field(default_factory=list)
    line: list[int] = field(default_factory=list)
    eta: list[float] | None = None
    is_interval: bool = False
    labels: dict[str, list[str]] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    time_unit: str | None = None
    velocity_unit: str | None = None
    length_units: dict[str, str | None] = field(default_factory=dict)
    remarks: str = ""

    def add(
        self, line: int, place: dict[str, float], time: list[float], velocity: list[float]
    ) -> None:
        """Append one function."""
        for name, value in place.items():
            self.keys.setdefault(name, []).extend([value] * len(time))
        self.time += time
        self.velocity += velocity
        self.line += [line] * len(time)


class Function(NamedTuple):
    """The picks at one place: a CDP, or an inline and a crossline. Times are in seconds."""

    place: tuple[int, ...]
    time: NDArray[np.floating]
    velocity: NDArray[np.floating]
    eta: NDArray[np.floating] | None = None


def decimal(value: float, places: int) -> str:
    """`value` to so many places, without trailing zeros."""
    text = f"{value:.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text
