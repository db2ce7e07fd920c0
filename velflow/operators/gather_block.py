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
