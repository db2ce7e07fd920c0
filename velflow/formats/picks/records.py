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


class Functions(NamedTuple):
    """The picks at some places, end to end: those of place `i` begin at ``start[i]``.

    `places` is (place, key), in whole numbers: a CDP, or an inline and a crossline. `start` ends
    with the number of picks. Times are in seconds.
    """

    places: NDArray[np.int64]
    start: NDArray[np.int64]
    time: NDArray[np.floating]
    velocity: NDArray[np.floating]
    eta: NDArray[np.floating] | None = None

    @property
    def place_of_pick(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(len(self.places)), np.diff(self.start))

    def ranks(self) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Each pick's position in its function, from 0, and whether it is the last."""
        place, pick = self.place_of_pick, np.arange(len(self.time))
        return pick - self.start[place], pick + 1 == self.start[place + 1]
