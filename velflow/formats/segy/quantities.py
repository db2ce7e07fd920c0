"""Trace header words as quantities: scaled, and in the survey's unit of length."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.samples import ByteOrder
from velflow.formats.segy.words import (
    POSITIONS,
    SCALAR_OF,
    STANDARD_WORDS,
    TIME_SCALARS,
    Word,
    WordPlaces,
    apply_scalar,
)

ARC_SECONDS, DEGREES, DEGREES_MINUTES_SECONDS = 2, 3, 4
ANGLE_NAMES = {2: "arc seconds", 3: "degrees", 4: "degrees, minutes and seconds"}
#: Larger coordinates are lengths, whatever the units word says.
LARGEST_ANGLE = {ARC_SECONDS: 1_296_000, DEGREES: 360, DEGREES_MINUTES_SECONDS: 3_600_000}
_EXTENSION_NAMES = (b"SEG00001", "SEG00001".encode("cp037"))


class HeaderWords:
    """Some trace headers, (trace, byte), and where their words lie."""

    def __init__(
        self, raw: NDArray[np.uint8], places: WordPlaces, order: ByteOrder = "big"
    ) -> None:
        self.raw, self.places, self.order = raw, places, order

    @cached_property
    def is_extended(self) -> NDArray[np.bool_]:
        """Which headers go on with revision 2's first extension."""
        if self.raw.shape[1] < 480:
            return np.zeros(len(self.raw), bool)
        return np.isin(self.raw[:, 472:480].copy().view("S8")[:, 0], _EXTENSION_NAMES)

    def word(self, name: str) -> NDArray[Any]:
        """A word as the file holds it; zero if it is ignored or is not a finite number."""
        values, wide = self._read(self.places.get(name)), self._wide(name)
        return values if wide is None else np.where(wide != 0, wide, values)

    def number(self, name: str) -> NDArray[np.int64]:
        """A word that counts something, such as a CDP number."""
        values = self.word(name)
        return np.rint(values).astype(np.int64) if values.dtype.kind == "f" else values

    def quantity(self, name: str | Word) -> NDArray[Any]:
        """A word with each trace's own scalar applied, if it has one. Times are in milliseconds."""
        if isinstance(name, Word):
            return self._read(name)
        if name not in SCALAR_OF:
            return self.word(name)
        scaled, wide = apply_scalar(self.word(name), self.scalar(SCALAR_OF[name])), self._wide(name)
        if wide is None:
            return scaled
        # Some writers copy the short word into the wide one, and then it needs its scalar too.
        return np.where((wide != 0) & (wide != self._read(STANDARD_WORDS[name])), wide, scaled)

    def scalar(self, name: str) -> NDArray[Any]:
        """A scalar word; one for times that is no power of ten is junk, and counts as 1."""
        scalar = self.word(name)
        return scalar * np.isin(np.abs(scalar), TIME_SCALARS) if name == "time_scalar" else scalar

    def _read(self, word: Word | None) -> NDArray[Any]:
        if word is None:
            return np.zeros(len(self.raw), np.int64)
        values = word.read(self.raw, self.order)
        return np.where(np.abs(values) < 1e18, values, 0.0) if values.dtype.kind == "f" else values

    def _wide(self, name: str) -> NDArray[Any] | None:
        if not (self.is_extended.any() and (word := self.places.wide(name))):
            return None
        values = self._read(word) * self.is_extended
        return (
            values * ((np.abs(values) > 1e-9) & (np.abs(values) < 1e9))
            if word.type == "f8"
            else values
        )

    def positions(self) -> dict[str, NDArray[np.float64]]:
        """Source and receiver x and y; NaN where all four are zero, or are angles."""
        values = np.array([self.quantity(name) for name in POSITIONS])
        values[:, ~values.any(axis=0) | self.are_angles(values)] = np.nan
        return dict(zip(POSITIONS, values, strict=True))

    def position_step(self) -> NDArray[np.float64]:
        """The least distance that each trace's source and receiver words can tell apart."""
        word = self.places.get("source_x")
        if word and word.type in ("f4", "ibm"):
            return 2.0**-21 * np.abs([self.quantity(name) for name in POSITIONS]).max(axis=0)
        step = apply_scalar(np.ones(len(self.raw)), self.word("coordinate_scalar"))
        is_wide = self.is_extended | bool(word and word.type == "f8")
        return np.where(is_wide, np.minimum(step, 1e-3), step)

    def are_angles(self, coordinates: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which traces' coordinates, (coordinate, trace), are longitudes and latitudes."""
        unit, largest = self.word("coordinate_units"), np.abs(coordinates).max(axis=0)
        limit = np.select([unit == code for code in LARGEST_ANGLE], list(LARGEST_ANGLE.values()), 0)
        # No survey lies on the equator alone: with every y zero, x is a distance along a line.
        return (largest <= limit) & coordinates[1::2].any(axis=0)

    def bin_centre(
        self, source: NDArray[np.float64], receiver: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The header's centre where it is credible, or else the midpoint; each is (2, trace)."""
        midpoint = (source + receiver) / 2
        centre = np.array([self.quantity("cdp_x"), self.quantity("cdp_y")])
        # Revision 0 left those bytes free: a centre far from the midpoint is something else.
        near = np.hypot(*(centre - midpoint)) <= 100 + 0.1 * np.hypot(*(receiver - source))
        credible = centre.any(axis=0) & (near | ~midpoint.any(axis=0)) & ~self.are_angles(centre)
        return np.where(credible, centre, midpoint)

    def longitude_and_latitude(self, *, of_source: bool) -> NDArray[np.float64]:
        """(2, trace): the bin centre, midpoint or source in degrees; zero unless it is angles."""
        unit = self.word("coordinate_units")
        if not np.isin(unit, list(LARGEST_ANGLE)).any():
            return np.zeros((2, len(self.raw)))
        pairs = [
            np.array([self.quantity(f"{point}_{axis}") for axis in "xy"])
            for point in ("source", "receiver", "cdp")
        ]
        source, receiver, centre = (to_degrees(x, unit) * self.are_angles(x) for x in pairs)
        if of_source:
            return source
        half = ((receiver - source + 180) % 360 - 180) / 2
        midpoint = np.where(source.any(axis=0), source + half * receiver.any(axis=0), receiver)
        near = np.abs(centre - midpoint).max(axis=0) < 0.01
        return np.where(centre.any(axis=0) & (near | ~midpoint.any(axis=0)), centre, midpoint)


def to_degrees(values: NDArray[np.float64], unit: Any) -> NDArray[np.float64]:
    """Angles in the unit with this code, in degrees. Code 4 packs them as ±DDDMMSS."""
    degrees, rest = np.divmod(np.abs(values), 10_000)
    unpacked = np.sign(values) * (degrees + rest // 100 / 60 + rest % 100 / 3600)
    return np.select([unit == ARC_SECONDS, unit == DEGREES], [values / 3600, values], unpacked)


def from_degrees(degrees: NDArray[np.float64], unit: int) -> NDArray[np.float64]:
    """The reverse of `to_degrees`."""
    if unit != DEGREES_MINUTES_SECONDS:
        return degrees * (3600 if unit == ARC_SECONDS else 1)
    # Rounded first, so that 59.999 seconds are not written as 60.
    minutes, seconds = np.divmod(np.round(np.abs(degrees) * 3600, 2), 60)
    return np.sign(degrees) * (minutes // 60 * 10_000 + minutes % 60 * 100 + seconds)
