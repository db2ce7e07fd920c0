"""Smoothing the picker's velocity panels, which are (slowness, time)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import LANES, Array, Variable, loop, staged_portably
from velflow.kernels.codegen.values import FLOAT32, INT64, full, maximum, minimum, rint
from velflow.kernels.workspace import read_only

_VECTORS_AT_ONCE = 4  # so that one sum need not wait for the last


def smoothed_in_time(
    panel: NDArray[np.float32], weights: NDArray[np.floating]
) -> NDArray[np.float32]:
    """Each row correlated with an odd count of `weights`. It is mirrored beyond its ends."""
    reach, count = len(weights) // 2, panel.shape[1]
    mirrored = np.pad(np.arange(count), reach, "symmetric")
    line = np.zeros(len(mirrored) + _VECTORS_AT_ONCE * LANES, np.float32)
    result = np.empty(panel.shape, np.float32)
    _smoothing_kernel(read_only(panel), weights.astype(np.float32), mirrored, line, result)
    return result


@staged_portably
def _smoothing_kernel(
    panel: Array, weights: Array, mirrored: Array, line: Array, result: Array
) -> None:
    reach, count = weights.shape[0] >> 1, panel.shape[1]
    for row in loop(0, panel.shape[0]):
        for start in loop(0, count, LANES):
            line[reach + start] = panel.part(row).load_within(start, LANES)
        for n in loop(0, reach):
            for place in n, reach + count + n:
                line[place] = panel[row, mirrored[place]]
        for start in loop(0, count, _VECTORS_AT_ONCE * LANES):
            total = Variable(full(0, FLOAT32, _VECTORS_AT_ONCE * LANES))
            for lag in loop(0, weights.shape[0]):
                total.add(line.load(start + lag, total.value.lanes) * weights[lag])
            result.part(row).store_within(start, total.value)


def triangle_sums(values: NDArray[np.float64], reach: NDArray[np.float64]) -> NDArray[np.float32]:
    """Sums along the first axis, with weights that fall from 1 to 0 at each sample's `reach`."""
    once, twice = np.zeros(values.shape[1]), np.zeros((len(values) + 1, values.shape[1]))
    result = np.empty(values.shape, np.float32)
    _triangles_kernel(read_only(values), read_only(reach), once, twice, result)
    return result


@staged_portably
def _triangles_kernel(
    values: Array, reach: Array, once: Array, twice: Array, result: Array
) -> None:
    """A triangle is a second difference of the double running sum, `twice`."""
    count, times = values.shape
    for row in loop(0, count):
        for time in loop(0, times):
            once[time] = total = once[time] + values[row, time]
            twice[row + 1, time] = twice[row, time] + total
    for row in loop(0, count):
        for time in loop(0, times):
            steps = rint(minimum(reach[row, time], count)).to(INT64)
            first, last = maximum(row - steps, 0), minimum(row + steps, count)
            beyond = (row + steps - last) * once[time]
            ends = twice[first, time] + twice[last, time] + beyond
            result[row, time] = (ends - 2 * twice[row, time]) / steps
