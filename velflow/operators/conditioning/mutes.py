"""Top and inner mutes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from velflow.operators.tapers import cosine_ramp

#: Pairs of absolute offset, ascending, and time in seconds. Between them the curve is straight.
MuteCurve = Sequence[tuple[float, float]]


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


def _weights(inside: NDArray[np.float64], taper: float) -> NDArray[np.float32]:
    """For samples so many seconds `inside` the live zone. Few need the cosine."""
    weight = (inside > 0).astype(np.float32)
    tapered = (inside > 0) & (inside < taper)
    weight[tapered] = cosine_ramp(inside[tapered], one_at=taper)
    return weight
