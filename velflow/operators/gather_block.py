"""Gathers of uneven fold, held without padding."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class GatherBlock:
    """The live traces of several gathers, one gather after another.

    Attributes
    ----------
    amplitude : (trace, time), float32, C-contiguous and finite. It may be read-only.
    offset : (trace,), float64, signed, in the survey's length unit.
    start : (gather + 1,); gather ``i`` holds traces ``start[i]:start[i + 1]``, possibly none.
    slot : (trace,), each trace's position along a dataset's `trace` dimension, if it came from one.
    """

    amplitude: NDArray[np.float32]
    offset: NDArray[np.float64]
    start: NDArray[np.int64]
    slot: NDArray[np.int64] | None = None

    @classmethod
    def single(cls, amplitude: NDArray[np.float32], offset: NDArray[np.float64]) -> GatherBlock:
        """A block of one gather."""
        return cls(amplitude, offset, np.array([0, len(offset)]))

    def __len__(self) -> int:
        return len(self.start) - 1

    def __iter__(self) -> Iterator[tuple[NDArray[np.float32], NDArray[np.float64]]]:
        """Each gather's amplitudes and offsets, as views."""
        for first, end in zip(self.start[:-1], self.start[1:], strict=True):
            yield self.amplitude[first:end], self.offset[first:end]

    @property
    def fold(self) -> NDArray[np.int64]:
        """The number of traces in each gather."""
        return np.diff(self.start)

    def within_offsets(self, nearest: float, farthest: float) -> GatherBlock:
        """Only the traces whose absolute offset is within these two, which are included."""
        kept = (np.abs(self.offset) >= nearest) & (np.abs(self.offset) <= farthest)
        start = np.concatenate([[0], np.cumsum(kept)])[self.start]
        return GatherBlock(self.amplitude[kept], self.offset[kept], start)

    def joined(self, members: NDArray[np.int64]) -> GatherBlock:
        """One gather for each row of `members`, with all their traces by offset; -1 is none."""
        fold = np.where(members >= 0, self.fold[members], 0)
        counts = fold.ravel()
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        traces = np.repeat(self.start[members.ravel()], counts) + within
        gather = np.repeat(np.arange(len(members)), fold.sum(axis=1))
        traces = traces[np.lexsort((np.abs(self.offset[traces]), gather))]
        start = np.concatenate([[0], np.cumsum(fold.sum(axis=1))])
        return GatherBlock(self.amplitude[traces], self.offset[traces], start)
