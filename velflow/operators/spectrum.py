"""The spectrum of a sample of traces, and their dominant frequency."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.gather_block import GatherBlock
from velflow.operators.time_axis import TimeAxis

Floats = NDArray[np.float64]


def usual_spectrum(blocks: Sequence[GatherBlock], time: Floats) -> tuple[Floats, Floats | None]:
    """The frequencies above 0 Hz, and the median power at each after AGC; None for dead traces."""
    interval = TimeAxis.of(time).step
    balance = Conditioning(time, agc=len(time) * interval / 8)
    traces = np.concatenate([balance(block).amplitude[::3] for block in blocks])
    traces = traces[traces.any(axis=1)]
    frequency = np.fft.rfftfreq(len(time), interval)[1:].astype(np.float64)
    if not len(traces):
        return frequency, None
    power = np.median(np.abs(scipy.fft.rfft(traces)[:, 1:]) ** 2, axis=0)
    return frequency, power.astype(np.float64)


def dominant_frequency(blocks: Sequence[GatherBlock], time: Floats) -> float | None:
    """The frequency of the spectrum's peak, in Hz; None for dead traces."""
    frequency, power = usual_spectrum(blocks, time)
    if power is None:
        return None
    # Squaring keeps white noise from drawing the mean up, and gives a Ricker wavelet's own peak.
    return math.exp(np.average(np.log(frequency), weights=power**2 + 1e-30))
