"""Gains: a power of time, and automatic gain control."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock

# Running sums lose what is this far below a trace's peak, so AGC lifts nothing by more.
_QUIETEST_LEVEL = 1e-5
_TRACES_AT_ONCE = 32


def gain_by_time(block: GatherBlock, time: NDArray[np.float64], power: float) -> GatherBlock:
    """Multiply by ``|t|**power``, with `time` in seconds; zero at t = 0."""
    gain = np.power(np.abs(time), power, out=np.zeros(len(time)), where=time != 0)
    return replace(block, amplitude=block.amplitude * gain.astype(np.float32))


def automatic_gain(block: GatherBlock, half_window: int) -> GatherBlock:
    """Divide each sample by the RMS of the non-zero samples within `half_window` of it.

    Leaving zeros out keeps the edge of a mute from being amplified.
    """
    balanced = np.empty_like(block.amplitude)
    for first in range(0, len(balanced), _TRACES_AT_ONCE):
        traces = block.amplitude[first : first + _TRACES_AT_ONCE].astype(np.float64)
        peak = np.abs(traces).max(axis=1, keepdims=True)
        traces /= np.where(peak > 0, peak, 1)
        count = np.maximum(_window_sums(traces != 0, half_window), 1)
        power = np.maximum(_window_sums(traces**2, half_window) / count, _QUIETEST_LEVEL**2)
        balanced[first : first + _TRACES_AT_ONCE] = traces / np.sqrt(power)
    return replace(block, amplitude=balanced)


def _window_sums(values: NDArray[np.generic], half_window: int) -> NDArray[np.float64]:
    half_window = min(half_window, values.shape[1])
    running = np.pad(values, ((0, 0), (half_window + 1, half_window))).cumsum(1, np.float64)
    return running[:, 2 * half_window + 1 :] - running[:, : values.shape[1]]
