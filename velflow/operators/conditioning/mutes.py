"""Top and inner mutes, and the mute of the silence above the first arrivals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from velflow.operators.tapers import cosine_ramp

#: Pairs of absolute offset, ascending, and time in seconds. Between them the curve is straight.
MuteCurve = Sequence[tuple[float, float]]

# Silence ends with a jump of this ratio, and is quieter by the second than the rest of the trace.
_JUMP, _QUIETER = 4, 2


def top_mute(
    offset: NDArray[np.float64], time: NDArray[np.float64], curve: MuteCurve, taper: float
) -> NDArray[np.float32]:
    """(trace, time) weights: zero down to the curve, and full from `taper` seconds beneath it.

    Beyond the curve's ends, their times hold.
    """
    edge = np.interp(np.abs(offset), *np.transpose(curve))
    return _weights(time - edge[:, None], taper)


def inner_mute(
    offset: NDArray[np.float64], time: NDArray[np.float64], curve: MuteCurve, taper: float
) -> NDArray[np.float32]:
    """(trace, time) weights: zero from the curve on, and full up to `taper` seconds above it.

    Traces beyond the curve's last offset are left whole.
    """
    offsets, times = np.transpose(curve)
    edge = np.interp(np.abs(offset), offsets, times, right=np.inf)
    return _weights(edge[:, None] - time, taper)


def silent_samples(traces: NDArray[np.float32], window: int) -> NDArray[np.int64]:
    """How many samples of each trace lie safely above its first arrival, or above the sea floor.

    RMS levels are compared in windows of `window` samples. A jump alone may be ground roll or a
    bright reflector, and quiet alone may be due to a gain, so it takes both.
    """
    count = traces.shape[1] // window
    if count < 4:
        return np.zeros(len(traces), np.int64)
    windows = traces[:, : count * window].reshape(len(traces), count, window)
    level = np.sqrt(np.einsum("twl,twl->tw", windows, windows, dtype=np.float64))
    live = level > 0
    # The harmonic mean, which the loud parts of the trace cannot raise.
    inverse = np.divide(1, level, out=np.zeros_like(level), where=live)
    number, total = (each[:, :0:-1].cumsum(axis=1)[:, :0:-1] for each in (live, inverse))
    before = np.maximum.accumulate(level[:, :-2], axis=1)
    ends = (np.maximum(level[:, 1:-1], level[:, 2:]) > _JUMP * before) & (before > 0)
    ends &= number > _QUIETER * before * total
    # The arrival may begin at the very end of the last silent window, so that is kept.
    return window * (ends * np.arange(count - 2)).max(axis=1)


def silence_mute(silent: NDArray[np.int64], samples: int, window: int) -> NDArray[np.float32]:
    """(trace, time) weights: zero for the `silent` samples, and full half a `window` later."""
    edge = np.where(silent > 0, silent, -window).astype(np.float32)
    return _weights(np.arange(samples, dtype=np.float32) - edge[:, None], window / 2)


def _weights(inside: NDArray[np.floating], taper: float) -> NDArray[np.float32]:
    """For samples so many seconds `inside` the live zone. Few need the cosine."""
    weight = (inside > 0).astype(np.float32)
    tapered = (inside > 0) & (inside < taper)
    weight[tapered] = cosine_ramp(inside[tapered], one_at=taper)
    return weight
