"""Trace headers as quantities: scaled, in seconds and in the survey's unit of length."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.layout import PLAUSIBLE_INTERVALS, FileLayout
from velflow.formats.segy.words import TIME_SCALARS, apply_scalar

# The largest value of each angular unit: arc seconds, degrees, and DDDMMSS. Larger coordinates
# are lengths whatever the units word says.
_ANGLES = {2: 1_296_000, 3: 360, 4: 3_600_000}
_POSITIONS = ("source_x", "source_y", "receiver_x", "receiver_y")


class TraceHeaders:
    """The headers of some of a file's traces."""

    def __init__(self, layout: FileLayout, raw: NDArray[np.uint8]) -> None:
        self.layout, self.raw = layout, raw

    @classmethod
    def read(cls, layout: FileLayout, traces: NDArray[np.int64]) -> TraceHeaders:
        """The headers at these positions in the file, counted from 0."""
        return cls(layout, layout.framing.read_headers(layout.source, traces))

    def word(self, name: str) -> NDArray[Any]:
        """A word as the file holds it; zero if it is ignored or is not a finite number."""
        layout, order = self.layout, self.layout.framing.byte_order
        if name not in layout.words:
            return np.zeros(len(self.raw), np.int64)
        values = layout.words[name].read(self.raw, order)
        if name in layout.extension_words:
            wide = layout.extension_words[name].read(self.raw, order)
            values = np.where(wide != 0, wide, values)
        if values.dtype.kind == "f":
            values = np.where(np.abs(values) < 1e18, values, 0.0)
        return values

    def number(self, name: str) -> NDArray[np.int64]:
        """A word that counts something, such as a CDP number."""
        values = self.word(name)
        return np.rint(values).astype(np.int64) if values.dtype.kind == "f" else values

    def coordinate(self, name: str) -> NDArray[np.float64]:
        """A coordinate, with each trace's own scalar applied."""
        return apply_scalar(self.word(name), self.word("coordinate_scalar"))

    def positions(self) -> dict[str, NDArray[np.float64]]:
        """Source and receiver x and y; NaN where all four are zero, or are angles."""
        values = np.array([self.coordinate(name) for name in _POSITIONS])
        values[:, ~values.any(axis=0) | self.are_angles(values)] = np.nan
        return dict(zip(_POSITIONS, values, strict=True))

    def position_step(self) -> NDArray[np.float64]:
        """The least distance that each trace's source and receiver words can tell apart."""
        word = self.layout.words.get("source_x")
        if word and word.type in ("f4", "ibm"):
            return 2.0**-21 * np.abs([self.coordinate(name) for name in _POSITIONS]).max(axis=0)
        is_wide = "source_x" in self.layout.extension_words or (word and word.type == "f8")
        step = apply_scalar(np.ones(len(self.raw)), self.word("coordinate_scalar"))
        return np.minimum(step, 1e-3) if is_wide else step

    def are_angles(self, coordinates: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which traces' coordinates, (coordinate, trace), are longitudes and latitudes."""
        unit, largest = self.word("coordinate_units"), np.abs(coordinates).max(axis=0)
        limit = np.select([unit == code for code in _ANGLES], list(_ANGLES.values()), 0)
        # No survey lies on the equator alone: with every y zero, x is a distance along a line.
        return (largest <= limit) & coordinates[1::2].any(axis=0)

    def damaged(self) -> NDArray[np.bool_]:
        """Which headers are unlike the file's others: overwritten, or out of their place."""
        signature = self.layout.signature
        return ~signature.matches(self.raw) if signature else np.zeros(len(self.raw), bool)

    def interval_faults(self, traces: NDArray[np.bool_]) -> list[str]:
        """A message if any of these traces claims a plausible interval other than the layout's."""
        layout, claimed = self.layout, self.word("interval")[traces]
        rivals = (claimed >= PLAUSIBLE_INTERVALS.start) & (claimed < PLAUSIBLE_INTERVALS.stop)
        rivals &= np.abs(claimed - layout.interval) >= 1
        if layout.interval_is_given or not layout.interval or not rivals.any():
            return []
        return [
            f"The sample intervals disagree: some trace headers of {layout.source.name} say "
            f"{claimed[rivals][0] / 1e6:g} s, against {layout.interval / 1e6:g} s elsewhere. "
            "Give the right one with --dt SECONDS."
        ]

    def start_time(self) -> NDArray[np.float64]:
        """The time of each trace's first sample, in microseconds."""
        if self.layout.start_time is not None:
            return np.full(len(self.raw), round(self.layout.start_time * 1e6, 3))
        scalar = self.word("time_scalar")
        scalar = np.where(np.isin(np.abs(scalar), TIME_SCALARS), scalar, 1)
        return np.round(apply_scalar(self.word("delay") * 1e3, scalar), 3)
