"""Top and inner mutes, and the mute of the silence above the first arrivals.

Each changes its `traces` (trace, time) in place.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

#: Pairs of absolute offset, ascending, and time in seconds. Between them the curve is straight.
MuteCurve = Sequence[tuple[float, float]]

# Silence ends with a jump of this ratio, is quieter by the second than the rest of the trace, and
# never exceeds its own mean level by the third.
_JUMP, _QUIETER, _STEADY = 4, 2, 3


def top_mute(
    traces: NDArray[np.float32],
    offset: NDArray[np.float64],
    time: NDArray[np.float64],
    curve: MuteCurve,
    taper: float,
) -> None:
    """Zero the traces down to the curve, and taper them for `taper` seconds beneath it.

    Beyond the curve's ends, their times hold.
    """
    _mute(traces, time, np.interp(np.abs(offset), *np.transpose(curve)), taper, side=1)


def inner_mute(
    traces: NDArray[np.float32],
    offset: NDArray[np.float64],
    time: NDArray[np.float64],
    curve: MuteCurve,
    taper: float,
) -> None:
    """Zero the traces from the curve on, and taper them for `taper` seconds above it.

    Traces beyond the curve's last offset are left whole.
    """
    offsets, times = np.transpose(curve)
    _mute(traces, time, np.interp(np.abs(offset), offsets, times, right=np.inf), taper, side=-1)


def silent_samples(traces: NDArray[np.float32], window: int) -> NDArray[np.int64]:
    """How many samples of each trace lie safely above its first arrival, or above the sea floor.

    RMS levels are compared in windows of `window` samples. A jump alone may be ground roll, quiet
    alone may be due to a gain, and a level that is not steady holds weak reflections. Only beside
    a far greater jump, as from a direct wave to a deep sea floor, are those given up.
    """
    from velflow.kernels.conditioning import find_silence, window_energies

    count, last = traces.shape[1] // window, np.zeros(len(traces), np.int64)
    if count >= 4:
        level = np.sqrt(window_energies(traces, window, count))
        find_silence(level, (_JUMP, _QUIETER, _STEADY), last)
    # The arrival may begin at the very end of the last silent window, so that is kept.
    return window * last


def silence_mute(traces: NDArray[np.float32], silent: NDArray[np.int64], window: int) -> None:
    """Zero the `silent` samples of each trace, and taper it for half a `window` more."""
    edge = np.where(silent > 0, silent, -np.inf)
    _mute(traces, np.arange(traces.shape[1], dtype=np.float64), edge, window / 2, side=1)


def _mute(
    traces: NDArray[np.float32],
    time: NDArray[np.float64],
    edge: NDArray[np.float64],
    taper: float,
    side: int,
) -> None:
    from velflow.kernels.conditioning import mute

    mute(traces, np.array(time, np.float64), edge, float(taper), side)
