"""Normal-moveout correction and stacking, on blocks of gathers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow.operators.gather_block import GatherBlock
from velflow.operators.sinc import sinc_table
from velflow.operators.time_axis import TimeAxis

DEFAULT_STRETCH = 1.5
#: What `eta` may be. The curve needs more than −0.5, and rocks stay well under 1.
ETA_LIMITS = (-0.3, 1.0)
_PHASES = 1024


def traveltime(
    tau: ArrayLike, offset: ArrayLike, velocity: ArrayLike, eta: ArrayLike = 0
) -> NDArray[np.float64]:
    """When a reflection arrives, after Alkhalifah and Tsvankin (1995, Geophysics 60, 1550).

        t² = τ² + x²/v² − 2η·x⁴ / (v²·(τ²·v² + (1 + 2η)·x²))

    `tau` is the zero-offset time in seconds, x the `offset` and v the NMO `velocity`, in one unit
    of length. `eta` is the anellipticity: 0 gives the hyperbola. They broadcast together.
    """
    vertical = np.square(tau, dtype=np.float64)
    moveout = np.square(np.divide(offset, velocity, dtype=np.float64))
    square = vertical + moveout
    divisor = np.maximum(square + 2 * np.multiply(eta, moveout), np.finfo(np.float64).tiny)
    return np.sqrt(vertical + moveout * (square / divisor))


def nmo_block(
    block: GatherBlock,
    time: NDArray[np.float64],
    velocity: NDArray[np.floating],
    stretch: float = DEFAULT_STRETCH,
    eta: NDArray[np.floating] | None = None,
) -> GatherBlock:
    """The gathers read at their `traveltime` t, for `velocity` and `eta`, each (gather, time).

    Samples are exactly zero where t > `stretch`·τ, before time zero, and past the trace's end.
    """
    from velflow.kernels import moveout

    axis = TimeAxis.of(time)
    corrected = np.empty(block.amplitude.shape, np.float32)
    for index, (amplitude, offset) in enumerate(block):
        moveout.correct(
            amplitude,
            offset,
            1 / (axis.step * velocity[index].astype(np.float64)),
            np.empty(0) if eta is None else eta[index].astype(np.float64),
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
        trace[:] = moveout.stack_live(amplitude)
    return stacked
