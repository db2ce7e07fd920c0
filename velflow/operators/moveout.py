"""Normal-moveout correction and stacking, on blocks of gathers."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.workspace import read_only
from velflow.operators.gather_block import GatherBlock
from velflow.operators.time_axis import TimeAxis

DEFAULT_STRETCH = 1.5
_PHASES = 1024
_KAISER_SHAPE = 5.0  # for eight taps, keeps the error under 0.5% up to 60% of Nyquist


def nmo_block(
    block: GatherBlock,
    time: NDArray[np.float64],
    velocity: NDArray[np.floating],
    stretch: float = DEFAULT_STRETCH,
) -> GatherBlock:
    """The gathers read at t = √(τ² + (offset / v(τ))²), for `velocity` (gather, time).

    Samples are exactly zero where t > `stretch`·τ, before time zero, and past the trace's end.
    """
    from velflow.kernels import moveout

    axis = TimeAxis.of(time)
    corrected = np.empty(block.amplitude.shape, np.float32)
    for index, (amplitude, offset) in enumerate(block):
        moveout.correct(
            read_only(amplitude),
            read_only(offset),
            1 / (axis.step * velocity[index].astype(np.float64)),
            axis.origin,
            min(float(stretch), 1e30),
            _sinc_table(moveout.TAPS),
            corrected[block.start[index] : block.start[index + 1]],
        )
    return replace(block, amplitude=corrected)


def stack_block(block: GatherBlock) -> NDArray[np.float32]:
    """(gather, time): each gather's sum over its live fold, which leaves out muted samples."""
    from velflow.kernels import moveout

    stacked = np.empty((len(block), block.amplitude.shape[1]), np.float32)
    for (amplitude, _), trace in zip(block, stacked, strict=True):
        moveout.stack_live(read_only(amplitude), trace)
    return stacked


@cache
def _sinc_table(taps: int) -> NDArray[np.float32]:
    distance = np.arange(taps) - (taps // 2 - 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    window = np.i0(_KAISER_SHAPE * np.sqrt(np.maximum(1 - (2 * distance / taps) ** 2, 0)))
    table = np.round(np.sinc(distance), 12) * window
    return (table / table.sum(axis=1, keepdims=True)).astype(np.float32)
