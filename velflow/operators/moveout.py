"""Normal-moveout correction and stacking, on blocks of gathers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.workspace import read_only
from velflow.operators.gather_block import GatherBlock
from velflow.operators.sinc import sinc_table
from velflow.operators.time_axis import TimeAxis

DEFAULT_STRETCH = 1.5
_PHASES = 1024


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
            sinc_table(moveout.TAPS, _PHASES),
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
