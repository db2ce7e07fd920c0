"""The direct wave of a survey, and the top mute that removes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.peaks import Peaks

Floats = NDArray[np.float64]

# The direct wave is sought at these ratios to the velocity of the first reflection.
_DIRECT_SPEEDS = np.geomspace(0.65, 1.25)
_LONGEST_RINGING = 4  # periods
_LOUD, _STANDS_OUT = 1.5, 2  # in power, which AGC has made 1 on average
_WIDEST_STRETCH = 2
_NODES = 6


class TopMute(NamedTuple):
    """The `speed` of the direct wave, and the mute's `time` in seconds at each `offset`.

    Unless a direct wave `is_seen`, the speed is only near that of the first reflection.
    """

    speed: float
    is_seen: bool
    offset: Floats
    time: Floats


def top_mute_of(
    gathers: Sequence[tuple[NDArray[np.float32], PanelGeometry]],
    events: Peaks,
    farthest: float,
    stretch: float,
) -> TopMute:
    """A mute beneath the direct wave and its ringing, out to the `farthest` offset.

    Fast reflections overtake the direct wave, so the mute bends to stay a period above the
    `events`, as far out as NMO would stretch them by no more than `stretch`. If no direct wave
    stands out, it spares them farther than NMO does.
    """
    speeds, period = _DIRECT_SPEEDS * events.velocity[events.time.argmin()], gathers[0][1].period
    lags, count = np.linspace(0, _LONGEST_RINGING * period), 0
    power = np.zeros((len(lags), len(speeds)))
    for traces, geometry in gathers:
        for trace, offset in zip(traces, geometry.offset, strict=True):
            power += np.interp(offset / speeds + lags[:, None], geometry.time, trace**2, right=0)
        count += len(traces)
    power = scipy.ndimage.uniform_filter1d(power / count, len(lags) // _LONGEST_RINGING, axis=0)
    # Where no direct wave stands out, as in deep water, favour the first reflection's velocity.
    best = (power[lags <= period].max(axis=0) / np.cosh(2 * np.log(_DIRECT_SPEEDS))).argmax()
    offset = np.linspace(0, farthest, _NODES)
    # The ringing lengthens with distance. At near offsets, more would cut a shallow sea floor.
    length = period + lags[power[:, best] > _LOUD].max(initial=period) * offset / farthest
    is_seen = bool(power[lags <= period, best].max() > _STANDS_OUT)
    stretch = stretch if is_seen else _WIDEST_STRETCH
    moveout = offset / events.velocity[:, None]
    arrival = np.hypot(events.time[:, None], moveout)
    is_live = arrival <= stretch * events.time[:, None]
    # Reflections that were too weak to be found are spared too, unless they cross a direct wave.
    others = np.maximum(arrival, moveout / math.sqrt(1 - stretch**-2))
    wanted = np.where(is_seen & is_live.any(axis=0) & ~is_live, np.inf, others).min(axis=0)
    wanted = np.minimum.accumulate(wanted[::-1])[::-1]
    time = np.minimum(offset / speeds[best] + length, wanted - period).clip(0)
    return TopMute(float(speeds[best]), is_seen, offset, time)
