"""Refining one CMP's velocities by the residual moveout of its own gather.

The correction is small, so a trace's residual delay is its departure from the stack over the
stack's slope. That is fitted by least squares against the delay that a change of velocity gives.
"""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import nmo_block
from velflow.operators.time_axis import TimeAxis

# In periods: the window of one measurement, and that over which measurements are averaged.
_WINDOW, _SMOOTHING = 0.6, 2.5
# Below this semblance, multiples and noise would move the picks more than they mend them.
_LEAST_SEMBLANCE, _FULL_SEMBLANCE = 0.3, 0.7
# In ln(velocity): how far a CMP is expected to be from the interpolated picks.
_EXPECTED = 0.006
_FEWEST_TRACES = 6


def refined(
    block: GatherBlock,
    time: NDArray[np.float64],
    velocity: NDArray[np.float64],
    deviation: NDArray[np.float64],
    period: float,
    stretch: float,
) -> NDArray[np.float64]:
    """`velocity` (gather, time), nearer to flattening each gather. `period` is in seconds.

    `deviation` is the standard deviation of ln(velocity) so far, which says how far it may move.
    """
    interval, result = TimeAxis.of(time).step, velocity.copy()
    for row, doubt, (traces, offset) in zip(result, deviation, block, strict=True):
        if len(offset) < _FEWEST_TRACES or not (peak := np.abs(traces).max()):
            continue
        gather = GatherBlock(traces / peak, offset, np.array([0, len(offset)]))
        flat = nmo_block(gather, time, row[None], stretch).amplitude
        # The delay, in samples, that one unit of ln(velocity) gives the widest trace.
        lever = np.abs(offset).max() ** 2 / (row**2 * np.maximum(time, interval) * interval)
        expected = np.hypot(doubt, _EXPECTED)
        row *= np.exp(_correction(flat, offset, lever, expected, period / interval))
    return result


def _correction(
    flat: NDArray[np.float32],
    offset: NDArray[np.float64],
    lever: NDArray[np.float64],
    expected: NDArray[np.float64],
    period: float,
) -> NDArray[np.float64]:
    """The change of ln(velocity) at each time; `period` is in samples."""

    if not flat.any() or not offset.any():
        return np.zeros(len(lever))

    def smooth(values: NDArray[np.floating], periods: float) -> NDArray[np.float64]:
        return scipy.ndimage.gaussian_filter1d(
            values, periods * period, mode="constant", truncate=3
        )

    square = (np.square(offset) / np.square(offset).max()).astype(np.float32)
    powers = np.stack([np.ones_like(square), square, square**2])
    fold, first, second = np.einsum("pk,kt->pt", powers, (flat != 0).astype(np.float32))
    total, weighted = np.einsum("pk,kt->pt", powers[:2], flat).astype(np.float64)
    fold = np.maximum(fold, 1)
    stack, leverage = total / fold, np.maximum(second - first**2 / fold, 0)
    slope = np.gradient(stack)
    slope[1:-1] += (slope[1:-1] - (slope[2:] + slope[:-2]) / 2) / 3  # to fourth order
    # Events that are faster than the picks arrive early on the far traces.
    tilt, sharpness, coherent, energy = smooth(
        np.array(
            [
                (weighted - first * stack) * slope * lever,
                leverage * (slope * lever) ** 2,
                stack**2 * fold,
                np.einsum("kt,kt->t", flat, flat),
            ]
        ),
        _WINDOW,
    )
    semblance = coherent / (energy + 1e-6 * energy.max())
    belief = np.clip((semblance - _LEAST_SEMBLANCE) / (_FULL_SEMBLANCE - _LEAST_SEMBLANCE), 0, 1)
    noise = (energy - coherent + 1e-2 * energy + 1e-4 * energy.max()) / fold
    # A window holds about one independent measurement for each period of the smoothing.
    weight = belief * (fold >= _FEWEST_TRACES) / noise * 2 * _SMOOTHING
    tilt, sharpness = smooth(np.array([tilt * weight, sharpness * weight]), _SMOOTHING)
    return np.clip(tilt / (sharpness + expected**-2), -4 * expected, 4 * expected)
