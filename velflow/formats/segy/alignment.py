"""One time axis for traces whose delays differ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.options import MAX_SAMPLES
from velflow.operators.sinc import shift_traces

# How many times longer than a trace the time axis may become when delays are aligned.
MAX_DELAY_GROWTH = 10
_ON_A_SAMPLE = 1e-4  # of the interval


@dataclass(frozen=True)
class RecordingTimes:
    """`count` samples from `start`, `interval` apart; both are in microseconds."""

    start: float
    interval: float
    count: int

    @classmethod
    def spanning(
        cls, earliest: float, latest: float, interval: float, samples: int
    ) -> RecordingTimes:
        """The axis that holds traces of `samples` that start from `earliest` to `latest`."""
        count = samples + math.ceil((latest - earliest) / interval - _ON_A_SAMPLE)
        if count > min(MAX_DELAY_GROWTH * samples, MAX_SAMPLES):
            raise InputError(
                f"The traces start from {earliest / 1e6:g} to {latest / 1e6:g} s, so aligning "
                f"their {samples:,} samples would take {count:,}. The delay word or its scalar is "
                "probably junk: give --start-time SECONDS, or --header time_scalar=none."
            )
        return cls(earliest, interval, count)

    def align(
        self, samples: NDArray[np.float32], start: NDArray[np.float64]
    ) -> NDArray[np.float32]:
        """Traces that begin at `start`, on this axis and zero elsewhere.

        A shift by whole samples is exact; any other is a windowed-sinc interpolation.
        """
        if samples.shape[1] == self.count and np.all(start == self.start):
            return samples
        aligned = np.zeros((len(samples), self.count), np.float32)
        shifts = (start - self.start) / self.interval
        firsts = np.rint(shifts).astype(int)
        if (between := np.abs(shifts - firsts) > _ON_A_SAMPLE).any():
            samples = samples.copy()
            samples[between] = shift_traces(samples[between], (shifts - firsts)[between])
        for row, trace, first in zip(aligned, samples, firsts.tolist(), strict=True):
            row[first : first + len(trace)] = trace
        return aligned
