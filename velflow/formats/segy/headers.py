"""The trace headers of a file, and what they say of its samples."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.header_byte_order import swapped
from velflow.formats.segy.intervals import PLAUSIBLE_INTERVALS
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.samples import weights
from velflow.formats.segy.words import STANDARD_WORDS, WordPlaces


class TraceHeaders(HeaderWords):
    """The headers of some of a file's traces."""

    def __init__(self, layout: FileLayout, raw: NDArray[np.uint8]) -> None:
        super().__init__(raw, layout.places, layout.framing.byte_order)
        self.layout = layout

    @classmethod
    def read(cls, layout: FileLayout, traces: NDArray[np.int64]) -> TraceHeaders:
        """The headers at these positions in the file, counted from 0."""
        return cls(layout, layout.framing.read_headers(layout.source, traces))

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
        return np.round(self.quantity("delay") * 1e3, 3)

    def weighted(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        """`values`, a row for each trace, scaled in place by the file's weighting factors."""
        if self.layout.is_weighted and (exponent := self.number("weighting")).any():
            values *= weights(exponent)[:, None]
        return values

    def kept(self, places: WordPlaces, width: int) -> NDArray[np.bytes_]:
        """Each header as a store keeps it: `width` bytes, big-endian, to be read by `places`.

        The weighting factor is cleared if it has been applied. Where the survey's other files have
        a word at its standard place, this file's is copied there, or cleared if it is junk.
        """
        kept = np.zeros((len(self.raw), width), np.uint8)
        raw = self.raw if self.order == "big" else swapped(self, self.layout.dialect)
        kept[:, : raw.shape[1]] = raw
        for name in self.places.given.keys() - places.given.keys():
            standard, own = STANDARD_WORDS[name], self.places.given[name]
            kept[:, standard.span] = raw[:, own.span] if own else 0
        if self.layout.is_weighted and (word := self.places.get("weighting")):
            kept[:, word.span] = 0
        return kept.view(f"S{width}")[:, 0]
