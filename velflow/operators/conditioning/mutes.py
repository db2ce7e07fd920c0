"""Top and inner mutes, and the mute of the silence above the first arrivals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.operators.tapers import cosine_ramp

#: Pairs of absolute offset, ascending, and time in seconds. Between them the curve is straight.
MuteCurve = Sequence[tuple[float, float]]

# Silence ends with a jump of this ratio, is quieter by the second than the rest of the trace, and
# never exceeds its own mean level by the third.
_JUMP, _QUIETER, _STEADY = 4, 2, 3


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

    RMS levels are compared in windows of `window` samples. A jump alone may be ground roll, quiet
    alone may be due to a gain, and a level that is not steady holds weak reflections. Only beside
    a far greater jump, as from a direct wave to a deep sea floor, are those given up.
    """
    count = traces.shape[1] // window
    if count < 4:
        return np.zeros(len(traces), np.int64)
    windows = traces[:, : count * window].reshape(len(traces), count, window)
    level = np.sqrt(np.einsum("twl,twl->tw", windows, windows, dtype=np.float64))
    live = level > 0
    nonzero = np.where(live, level, 1)

    # Each column from here on is for a silence that ends with that window.
    def above(values: NDArray[Any]) -> NDArray[Any]:
        return values.cumsum(axis=1)[:, :-2]

    def beneath(values: NDArray[Any]) -> NDArray[Any]:
        return values[:, ::-1].cumsum(axis=1)[:, ::-1][:, 2:]

    loudest = np.maximum.accumulate(level, axis=1)[:, :-2]
    arrival = np.maximum(level[:, 1:-1], level[:, 2:])
    mean_above = np.exp(above(np.log(nonzero)) / above(live).clip(1))
    is_steady = loudest < _STEADY * mean_above
    ends = (loudest > 0) & (arrival > np.where(is_steady, _JUMP, _JUMP**2) * loudest)
    # Against the harmonic mean beneath, which the loud parts of the trace cannot raise.
    ends &= beneath(live) > _QUIETER * loudest * beneath(live / nonzero)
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
