"""The trace headers of a file, and what they say of its samples."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.header_byte_order import swapped
from velflow.formats.segy.intervals import is_plausible
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.samples import weights
from velflow.formats.segy.sweeps import CORRELATED
from velflow.formats.segy.words import STANDARD_WORDS, WordPlaces

DEAD_CODES = (2, 3)
# Time breaks, upholes, sweeps, timing, water breaks, gun and vibrator signatures, and tables.
AUXILIARY_CODES = (-1, *range(4, 11), *range(18, 25))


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

    def are_seismic(self) -> NDArray[np.bool_]:
        """Which traces are marked neither dead nor auxiliary."""
        return ~np.isin(self.number("trace_id"), (*DEAD_CODES, *AUXILIARY_CODES))

    def claimed_intervals(self) -> NDArray[np.float64]:
        """Each seismic trace's own interval in microseconds, if it has a plausible one; else 0."""
        claimed = self.word("interval").astype(np.float64)
        is_believed = is_plausible(claimed) & self.are_seismic()
        for exact in getattr(getattr(self.layout.source, "traces", None), "intervals", ()):
            claimed[np.abs(claimed - exact) < 1] = exact  # SEG-2's need not be whole
        return claimed * is_believed

    def intervals(self) -> NDArray[np.float64]:
        """The interval at which each trace is taken to be sampled, in microseconds."""
        layout = self.layout
        if layout.interval_is_given or not layout.interval:
            return np.full(len(self.raw), float(layout.interval))
        claimed = self.claimed_intervals()
        is_other = (claimed > 0) & (np.abs(claimed - layout.interval) >= 1) & ~self.damaged()
        return np.where(is_other, claimed, layout.interval)

    def sample_counts(self) -> NDArray[np.int64]:
        """The samples in each trace, short of any padding, and after any correlation."""
        layout = self.layout
        counts = np.full(len(self.raw), layout.framing.samples)
        if layout.source.file is not layout.source:
            own = STANDARD_WORDS["samples"].read(self.raw, self.order)
            counts = np.where(own > 0, own, counts)
        if layout.correlation:
            counts = counts - layout.correlation.sweep_samples(self, self.intervals()) + 1
        return counts.clip(min=1)

    def start_time(self) -> NDArray[np.float64]:
        """The time of each trace's first sample, in microseconds."""
        if self.layout.start_time is not None:
            return np.full(len(self.raw), round(self.layout.start_time * 1e6, 3))
        start = np.round(self.quantity("delay") * 1e3, 3)
        if (plan := self.layout.correlation) and plan.pilots:
            start[plan.applies_to(self)] = 0  # the pilot has the same delay
        return start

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
        if self.layout.correlation:
            kept[:, STANDARD_WORDS["correlated"].span] = list(CORRELATED.to_bytes(2))
        return kept.view(f"S{width}")[:, 0]
