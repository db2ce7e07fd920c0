"""Refining one CMP's velocities by the residual moveout of its own gather.

The correction is small, so one step of `fit_delays` finds it, in overlapping windows after NMO.
"""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import nmo_block
from velflow.operators.moveout_fit import Floats, Traces, fit_delays
from velflow.operators.tapers import cosine_ramp, hann
from velflow.operators.time_axis import TimeAxis

# In periods: half the length of a window, and the deviation of the Gaussian that averages them.
_HALF_WINDOW, _SMOOTHING = 1.5, 2.5
# Below this semblance, multiples and noise would spoil the picks more than the fit improves them.
_LEAST_SEMBLANCE, _FULL_SEMBLANCE = 0.3, 0.7
# In ln(velocity): how far a CMP is expected to be from the interpolated picks.
_EXPECTED_CHANGE = 0.006
_MOST_DEVIATIONS = 4
# The fit's own error allows only for random noise, and not for multiples or overlapping events.
_ERROR_FACTOR = 3.5
_FEWEST_TRACES = 6


def refined(
    block: GatherBlock,
    time: Floats,
    velocity: Floats,
    deviation: Floats,
    period: float,
    stretch: float,
) -> Floats:
    """`velocity` (gather, time), nearer to flattening each gather. `period` is in seconds.

    `deviation` is the standard deviation of ln(velocity) so far, which says how far it may move.
    """
    axis, result = TimeAxis.of(time), velocity.copy()
    half = max(round(_HALF_WINDOW * period / axis.step), 2)
    for row, uncertainty, gather in zip(result, deviation, block, strict=True):
        traces = Traces.of(*gather, axis.origin)
        if len(traces.offset) >= _FEWEST_TRACES and traces.offset.any():
            flat = nmo_block(GatherBlock.single(*traces[:2]), time, row[None], stretch).amplitude
            # After NMO, the delay in samples for one unit of ln(velocity), over offset squared.
            lever = -1 / (row**2 * np.maximum(time, axis.step) * axis.step)
            expected = np.hypot(uncertainty, _EXPECTED_CHANGE)
            row *= np.exp(_correction(flat, traces.offset, lever, expected, half))
    return result


def _correction(
    flat: NDArray[np.float32], offset: Floats, lever: Floats, expected: Floats, half: int
) -> Floats:
    """The change of ln(velocity) at each time, from windows that are `half` samples apart."""
    windows = sliding_window_view(np.pad(flat, ((0, 0), (half, half))), 2 * half + 1, axis=1)
    windows = windows[:, ::half].swapaxes(0, 1)
    # The edge of a mute would pass for a delay.
    windows = windows * windows[..., [half // 2, -1 - half // 2]].all(axis=2, keepdims=True)
    by_velocity = lever[::half, None] * offset**2
    derivatives = np.stack([np.ones_like(by_velocity), by_velocity], axis=2)
    fit = fit_delays(windows, offset, derivatives, hann(half))
    weight = cosine_ramp(fit.semblance, _LEAST_SEMBLANCE, _FULL_SEMBLANCE)
    weight *= (fit.fold >= _FEWEST_TRACES) / (_ERROR_FACTOR * fit.error[:, 1]) ** 2
    width, samples = _SMOOTHING / _HALF_WINDOW, np.arange(len(lever))
    sums = np.array([weight * fit.change[:, 1], weight])
    # With a Gaussian whose peak is 1, so that the precisions of nearby windows add up.
    sums = (
        scipy.ndimage.gaussian_filter1d(sums, width, mode="constant") * width * math.sqrt(math.tau)
    )
    total, precision = (np.interp(samples, samples[::half], each) for each in sums)
    limit = _MOST_DEVIATIONS * expected
    return np.clip(total / (precision + expected**-2), -limit, limit)
