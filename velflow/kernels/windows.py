"""Short windows of a gather's traces around given arrival times, without NMO stretch.

Times are in samples from the start of the trace. A time that is NaN, or whose window would leave
the trace, reads as zeros.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel


@kernel
def stack_power(
    gather: NDArray[np.float32], arrival: NDArray[np.float64], taper: NDArray[np.float32]
) -> NDArray[np.float32]:
    """(curve,): the tapered power of the stack along each curve of `arrival` (curve, trace)."""
    length = len(taper)
    power, stack = np.zeros(len(arrival), np.float32), np.empty(length, np.float32)
    for curve in range(len(arrival)):
        stack[:] = 0
        for row in range(len(gather)):
            start = arrival[curve, row] - length // 2
            if 0 <= start < gather.shape[1] - length:
                window, later = gather[row, int(start) :], np.float32(start - int(start))
                for lag in range(length):
                    stack[lag] += window[lag] + later * (window[lag + 1] - window[lag])
        for lag in range(length):
            power[curve] += taper[lag] * stack[lag] ** 2
    return power


@kernel
def read_windows(
    gather: NDArray[np.float32], arrival: NDArray[np.float64], length: int
) -> NDArray[np.float32]:
    """(curve, trace, lag): `length` samples centred on each `arrival`, by cubic interpolation."""
    windows = np.zeros((len(arrival), len(gather), length), np.float32)
    for curve in range(len(arrival)):
        for row in range(len(gather)):
            start = arrival[curve, row] - length // 2
            if 1 <= start < gather.shape[1] - length - 1:
                u = start - int(start)
                a, b = -u * (u - 1) * (u - 2) / 6, (u + 1) * (u - 1) * (u - 2) / 2
                c, d = -(u + 1) * u * (u - 2) / 2, (u + 1) * u * (u - 1) / 6
                near, out = gather[row, int(start) - 1 :], windows[curve, row]
                for lag in range(length):
                    out[lag] = (
                        a * near[lag] + b * near[lag + 1] + c * near[lag + 2] + d * near[lag + 3]
                    )
    return windows
