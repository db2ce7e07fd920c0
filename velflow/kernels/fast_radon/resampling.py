"""Resampling between `t` and `t²`, with one row in each lane of a vector.

All rows have the same interpolation weights. So they are transposed into *columns*, with the axes
(sample, lane), and each weight is one scalar for the whole vector.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from velflow.kernels.codegen.staged_kernel import Array, loop, usually
from velflow.kernels.codegen.values import FLOAT32, INT64, Value, interleave, multiply_add
from velflow.kernels.fast_radon.bands import Taps


def read(taps: Taps, count: int, place: Value, columns: Array, lanes: int) -> Value:
    """The output at `place` of a resampling with `count` taps."""
    start, weights = taps.start[place].to(INT64), _weights(taps, count, place)
    values = [columns.load((start + tap) * lanes, lanes) for tap in range(count)]
    total = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total = multiply_add(value, weight, total)
    return total


def spray(taps: Taps, count: int, place: Value, columns: Array, values: Sequence[Value]) -> None:
    """The transpose of `read`: add `values`, the outputs from `place` on, onto `columns`."""
    lanes = len(values)
    # Neighbouring outputs add to the same samples, so separate them or each waits for the last.
    for n in sorted(range(lanes), key=lambda n: n % (lanes // 2)):
        start = taps.start[place + n].to(INT64)
        for tap, weight in enumerate(_weights(taps, count, place + n)):
            at = (start + tap) * lanes
            columns[at] = multiply_add(values[n], weight, columns.load(at, lanes))


def _weights(taps: Taps, count: int, place: Value) -> list[Value]:
    weights = taps.weights.with_shape(count)
    return [weights[place, tap] for tap in range(count)]


def load_transposed(row: Callable[[Value | int], Array], start: Value, lanes: int) -> list[Value]:
    """For each of `lanes` samples from `start` on, its value in every `row(lane)`, or zero."""
    tile = Array.on_stack(FLOAT32, lanes, lanes)
    with usually(start + lanes <= row(0).shape[0]) as (then, otherwise):
        with then:
            for lane in range(lanes):
                tile[lane, 0] = row(lane).load(start, lanes)
        with otherwise:
            for each in loop(0, lanes):
                tile[each, 0] = row(each).load_within(start, lanes)
    return interleave([tile.load((lane, 0), lanes) for lane in range(lanes)])


def store_transposed(
    row: Callable[[Value | int], Array], start: Value, values: list[Value]
) -> None:
    """The inverse of `load_transposed`. Where lanes share a row, the lowest lane wins."""
    lanes, transposed = len(values), interleave(values)
    with usually(start + lanes <= row(0).shape[0]) as (then, otherwise):
        with then:
            for lane in reversed(range(lanes)):
                row(lane)[start] = transposed[lane]
        with otherwise:
            tile = Array.on_stack(FLOAT32, lanes, lanes)
            for lane, vector in enumerate(transposed):
                tile[lane, 0] = vector
            for each in loop(0, lanes):
                last = lanes - 1 - each
                row(last).store_within(start, tile.load((last, 0), lanes))
