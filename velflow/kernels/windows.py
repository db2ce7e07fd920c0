"""Short windows of a gather's traces around given arrival times, without NMO stretch.

Times are in samples from the start of the trace. A time that is NaN, or whose window would leave
the trace, reads as zeros.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel
from velflow.kernels.codegen.staged_kernel import (
    LANES,
    Array,
    Variable,
    loop,
    staged_portably,
    when,
)
from velflow.kernels.codegen.values import FLOAT32, INT64, Value, full, where
from velflow.kernels.workspace import read_only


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


def read_windows(
    gather: NDArray[np.float32], arrival: NDArray[np.float64], length: int
) -> NDArray[np.float32]:
    """(curve, trace, lag): `length` samples centred on each `arrival`, by cubic interpolation."""
    size = len(arrival) * len(gather) * length
    windows = np.empty(size + LANES, np.float32)
    _windows_kernel(read_only(gather), read_only(arrival), length, windows)
    return windows[:size].reshape(len(arrival), len(gather), length)


@staged_portably
def _windows_kernel(gather: Array, arrival: Array, length: Value, windows: Array) -> None:
    """`windows` is flat. What a window's last vector has too many, the next window overwrites."""
    traces, count = gather.shape
    for curve in loop(0, arrival.shape[0]):
        for row in loop(0, traces):
            start = arrival[curve, row] - (length >> 1)
            is_inside = (start >= 1) & (start < count - length - 1)
            whole = where(is_inside, start, 1).to(INT64)
            u, trace = start - whole, gather.part(row)
            weights = (
                -u * (u - 1) * (u - 2) * (1 / 6),
                (u + 1) * (u - 1) * (u - 2) * 0.5,
                -(u + 1) * u * (u - 2) * 0.5,
                (u + 1) * u * (u - 1) * (1 / 6),
            )
            for lag in loop(0, length, LANES):
                total = Variable(full(0, FLOAT32, LANES))
                with when(is_inside):
                    for tap, weight in enumerate(weights, -1):
                        total.add(trace.load_within(whole + lag + tap, LANES) * weight)
                windows[(curve * traces + row) * length + lag] = total.value


def flat_window_sums(
    traces: NDArray[np.float32], half: int, is_live: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """(2, window, lag): the stack and the sum of squares of windows that have no moveout.

    They begin `half` samples apart, and are `2·half + 1` long. `is_live` is (window, trace).
    """
    length = 2 * half + 1
    sums = np.empty((2, len(is_live), length + -length % LANES), np.float32)
    _flat_windows_kernel(read_only(traces), half, np.ascontiguousarray(is_live, np.float32), sums)
    return sums[..., :length]


@staged_portably
def _flat_windows_kernel(traces: Array, half: Value, weight: Array, sums: Array) -> None:
    for window in loop(0, sums.shape[1]):
        for lag in loop(0, sums.shape[2], LANES):
            stack, squares = map(Variable, [full(0, FLOAT32, LANES)] * 2)
            for row in loop(0, traces.shape[0]):
                samples = traces.part(row).load_within(window * half + lag, LANES)
                samples *= weight[window, row]
                stack.add(samples)
                squares.add(samples * samples)
            sums[0, window, lag], sums[1, window, lag] = stack.value, squares.value
