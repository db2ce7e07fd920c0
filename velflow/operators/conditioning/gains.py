"""Gains: a power of time, and automatic gain control."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock


def gain_by_time(block: GatherBlock, time: NDArray[np.float64], power: float) -> GatherBlock:
    """Multiply by ``|t|**power``, with `time` in seconds; zero at t = 0."""
    gain = np.power(np.abs(time), power, out=np.zeros(len(time)), where=time != 0)
    return replace(block, amplitude=block.amplitude * gain.astype(np.float32))


def automatic_gain(block: GatherBlock, half_window: int) -> GatherBlock:
    """Divide each sample by the RMS of the non-zero samples within `half_window` of it.

    Leaving zeros out keeps the edge of a mute from being amplified.
    """
    from velflow.kernels.conditioning import divided_by_rms

    half_window = min(half_window, block.amplitude.shape[-1])
    return replace(block, amplitude=divided_by_rms(block.amplitude, half_window))
