"""The steps of conjugate gradients that pass over whole panels, fused so that each is one pass.

The arrays are flat, and their length is a multiple of `PADDING`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, staged
from velflow.kernels.codegen.values import FLOAT32, FLOAT64, Value, full, multiply_add, sqrt
from velflow.kernels.workspace import zeros

Floats = NDArray[np.float32]

PADDING = 256  # This many squares are summed in float32, and those sums in float64.


def update_solution(
    solution: Floats,
    step: float,
    direction: Floats,
    gradient: Floats,
    weight: Floats,
    penalty: float,
) -> float:
    """`solution += step·direction`, and `gradient = weight·gradient − penalty·solution`.

    Returns the gradient's sum of squares.
    """
    return _launch(_solution_kernel, solution, step, direction, gradient, weight, penalty)


def update_direction(direction: Floats, beta: float, gradient: Floats, weight: Floats) -> float:
    """`direction = beta·direction + gradient`, and `gradient = weight·direction`.

    Returns the direction's sum of squares.
    """
    return _launch(_direction_kernel, direction, beta, gradient, weight)


def moving_rms(rows: Floats, window: int) -> Floats:
    """The RMS of (row, time) in a centred window of an odd count of samples; zeros lie outside."""
    result, line = np.empty_like(rows), zeros("line", (rows.shape[1] + window + 64,), np.float32)
    _rms_kernel(instructions.chosen().float32_lanes, rows, window, line, result)
    return result


def _launch(kernel: Callable[..., None], *arguments: object) -> float:
    sums = np.empty(instructions.chosen().float32_lanes)
    kernel(len(sums), sums, *arguments)
    return float(sums.sum())


def _sum_squares(lanes: int, sums: Array, size: Value, vector: Callable[[Value], Value]) -> None:
    total = Variable(full(0, FLOAT64, lanes))
    for first in loop(0, size, PADDING):
        part = Variable(full(0, FLOAT32, lanes))
        for at in loop(first, first + PADDING, lanes):
            value = vector(at)
            part.set(multiply_add(value, value, part.value))
        total.add(part.value.to(FLOAT64))
    sums[0] = total.value


@staged
def _solution_kernel(
    lanes: int,
    sums: Array,
    solution: Array,
    step: Value,
    direction: Array,
    gradient: Array,
    weight: Array,
    penalty: Value,
) -> None:
    def vector(at: Value) -> Value:
        moved = multiply_add(direction.load(at, lanes), step, solution.load(at, lanes))
        solution[at] = moved
        gradient[at] = result = gradient.load(at, lanes) * weight.load(at, lanes) - moved * penalty
        return result

    _sum_squares(lanes, sums, solution.shape[0], vector)


@staged
def _direction_kernel(
    lanes: int, sums: Array, direction: Array, beta: Value, gradient: Array, weight: Array
) -> None:
    def vector(at: Value) -> Value:
        new = multiply_add(direction.load(at, lanes), beta, gradient.load(at, lanes))
        direction[at], gradient[at] = new, new * weight.load(at, lanes)
        return new

    _sum_squares(lanes, sums, direction.shape[0], vector)


@staged
def _rms_kernel(lanes: int, rows: Array, window: Value, line: Array, result: Array) -> None:
    for row in loop(0, rows.shape[0]):
        for start in loop(0, rows.shape[1], lanes):
            value = rows.part(row).load_within(start, lanes)
            line[start + (window >> 1)] = value * value
        for start in loop(0, rows.shape[1], lanes):
            total = Variable(full(0, FLOAT32, lanes))
            for at in loop(start, start + window):
                total.add(line.load(at, lanes))
            result.part(row).store_within(start, sqrt(total.value * (1 / window.to(FLOAT32))))
