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
    padded = np.zeros((len(flat), flat.shape[1] + 2 * half), np.float32)
    padded[:, half:-half] = flat
    windows = sliding_window_view(padded, 2 * half + 1, axis=1)[:, ::half].swapaxes(0, 1)
    # The edge of a mute would pass for a delay.
    is_live = (windows[..., half // 2] != 0) & (windows[..., -1 - half // 2] != 0)
    fitted, taper = _may_be_coherent(padded, windows, is_live, half), hann(half)
    by_velocity = lever[::half, None][fitted] * offset**2
    derivatives = np.stack([np.ones_like(by_velocity), by_velocity], axis=2)
    fit = fit_delays(windows[fitted] * is_live[fitted, :, None], offset, derivatives, taper)
    weight = cosine_ramp(fit.semblance, _LEAST_SEMBLANCE, _FULL_SEMBLANCE)
    weight *= (fit.fold >= _FEWEST_TRACES) / (_ERROR_FACTOR * fit.error[:, 1]) ** 2
    width, samples = _SMOOTHING / _HALF_WINDOW, np.arange(len(lever))
    sums = np.zeros((2, len(windows)))
    sums[:, fitted] = weight * fit.change[:, 1], weight
    # With a Gaussian whose peak is 1, so that the precisions of nearby windows add up.
    sums = (
        scipy.ndimage.gaussian_filter1d(sums, width, mode="constant") * width * math.sqrt(math.tau)
    )
    total, precision = (np.interp(samples, samples[::half], each) for each in sums)
    limit = _MOST_DEVIATIONS * expected
    return np.clip(total / (precision + expected**-2), -limit, limit)


def _may_be_coherent(
    padded: NDArray[np.float32], windows: NDArray[np.float32], is_live: NDArray[np.bool_], half: int
) -> NDArray[np.bool_]:
    """The windows whose semblance may reach `_LEAST_SEMBLANCE`. The rest, most, need no fit."""
    from velflow.kernels.windows import flat_window_sums

    (stack, squares), taper = flat_window_sums(padded, half, is_live), hann(half)
    # The fit does not count a trace whose squares vanish, so leave out any whose squares might.
    fold = np.count_nonzero(is_live & (np.abs(windows[..., half]) > 1e-15), axis=1)
    return np.square(stack, dtype=np.float64) @ taper > _LEAST_SEMBLANCE * fold * (squares @ taper)
