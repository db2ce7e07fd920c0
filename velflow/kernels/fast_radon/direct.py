"""The curves that arrive too early for any grid, summed term by term with linear interpolation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from velflow.kernels.codegen.staged_kernel import Array, loop, staged, when
from velflow.kernels.codegen.values import (
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    Value,
    as_bits,
    floor,
    full,
    lane_numbers,
    maximum,
    minimum,
    sqrt,
    vector,
    where,
)


class DirectCurves(NamedTuple):
    """Times are in samples. `curvature` and `squares` ascend, and `row_gain` is padded."""

    parts: Any  # `Grids.direct`
    origin: Any
    weighted: Any
    stretch: Any  # 0 for no mute
    curvature: Any
    row_gain: Any
    squares: Any
    trace_gain: Any


class _Terms(NamedTuple):
    """One trace at one time, with a row in each lane: its earlier sample, and the two weights."""

    top: Value
    trace: Value
    sample: Value
    place: Value
    weights: tuple[Value, Value]


@staged
def add_direct(
    variant: tuple[int, bool], curves: DirectCurves, traces: Array, columns: Array
) -> None:
    """Add the sums, and in a second plane those of squares, to `columns`.

    That is (vector of rows, sample, plane, lane). `variant` is the lanes, and whether to square.
    """
    lanes, energy = variant
    for top, trace, sample, place, weights in _terms(curves, traces.shape[1], lanes):
        near, far = (
            vector([traces[trace, place[lane] + tap] for lane in range(lanes)]) for tap in range(2)
        )
        value = weights[0] * near + weights[1] * far
        for plane, amount in enumerate([value, value * value][: 1 + energy]):
            at = top // lanes, sample, plane, 0
            columns[at] = columns.load(at, lanes) + amount


@staged
def spray_direct(
    lanes: int, curves: DirectCurves, order: Array, panel: Array, traces: Array
) -> None:
    """The transpose of `add_direct`, from a `panel` whose rows ascend in this `order`."""
    for top, trace, sample, place, weights in _terms(curves, traces.shape[1], lanes):
        places, near, far = map(Array.holding, (place, *weights))
        for lane in loop(0, minimum(order.shape[0] - top, lanes)):
            value = panel[order[top + lane], sample]
            with when(near[lane].differs(0) | far[lane].differs(0)):
                for tap, weight in enumerate((near, far)):
                    at = trace, places[lane] + tap
                    traces[at] = traces[at] + weight[lane] * value


def _terms(curves: DirectCurves, samples: Value, lanes: int) -> Iterator[_Terms]:
    """Those in which some row's curve is live, and has a shift under its part's limit."""
    rows = curves.curvature.shape[0]
    for part in loop(0, curves.parts.shape[0]):
        first, stop, limit = (curves.parts[part, n] for n in range(3))
        for top in loop(0, rows, lanes):
            curvature = curves.curvature.load_within(top, lanes)
            is_row = lane_numbers(INT32, lanes) < rows - top
            for trace in loop(0, curves.squares.shape[0]):
                shift = curvature * curves.squares[trace]
                is_direct = is_row & (shift < limit)
                gain = curves.row_gain.load(top, lanes) * curves.trace_gain[trace]
                with when(as_bits(is_direct) > 0):
                    for sample in loop(first.to(INT64), stop.to(INT64)):
                        for taps in _taps(curves, samples - 1, sample, shift, is_direct, gain):
                            yield _Terms(top, trace, sample, *taps)


def _taps(
    curves: DirectCurves, last: Value, sample: Value, shift: Value, is_live: Value, gain: Value
) -> Iterator[tuple[Value, tuple[Value, Value]]]:
    tau = curves.origin + sample
    square = tau * tau + shift
    time = sqrt(maximum(square, 0))
    place = time - curves.origin
    is_unmuted = (time <= curves.stretch * tau) & (place >= 0) & (place <= last)
    is_live &= (square >= 0) & (tau >= 0) & (is_unmuted | curves.stretch.equals(0))
    with when(as_bits(is_live) > 0):
        single = time.to(FLOAT32)
        obliquity = where(single > 1e-20, full(tau, FLOAT32) / (single * sqrt(single)), 0)
        weight = where(is_live, gain * where(curves.weighted > 0, obliquity, 1), 0)
        whole = minimum(maximum(floor(place), 0), (last - 1).to(FLOAT64))
        near, far = (maximum(1 - abs(place - whole - tap), 0).to(FLOAT32) for tap in range(2))
        yield whole.to(INT32), (weight * near, weight * far)
