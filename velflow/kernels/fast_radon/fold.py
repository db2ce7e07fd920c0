"""Counting the live traces on each curve, exactly.

A curve is live on a trace for a few runs of time, so the count is a running sum of where those
begin and end.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import (
    LANES,
    Array,
    Variable,
    loop,
    staged,
    staged_portably,
    when,
    while_,
)
from velflow.kernels.codegen.values import (
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    Value,
    as_bits,
    ceil,
    floor,
    full,
    maximum,
    minimum,
    rint,
    sqrt,
    where,
)
from velflow.kernels.fast_radon.bands import Timing
from velflow.kernels.semblance import COVARIANCE, FOLD, MEAN, STACK, VARIANCE
from velflow.kernels.workspace import read_only, scratch

_TIE = 1e-6  # In samples: decides whether a curve exactly on a run's end is live.


class LiveRuns(NamedTuple):
    """A curve that passes next to a sample that is not zero is live."""

    runs: Any  # (3, run): the `t²` at which each begins and ends, and its trace's distance
    count: Any  # (1,)
    samples: Any
    origin: Any
    mute: Any  # A curve is live from `τ² = mute·shift` on.


def live_runs(
    traces: NDArray[np.float32], timing: Timing, distance: NDArray[np.float64]
) -> LiveRuns:
    runs = scratch("runs", (3, len(traces) * (timing.samples // 3 + 1) + LANES), np.float64)
    mute = (1 - 1e-12) / max((timing.stretch or 0) ** 2 - 1, 1e-30)
    found = LiveRuns(runs, np.zeros(1, np.int64), timing.samples, float(timing.origin), mute)
    _runs_kernel(read_only(traces), distance, found)
    return found


@staged_portably
def _runs_kernel(traces: Array, distance: Array, found: LiveRuns) -> None:
    last = traces.shape[1] - 1
    for row in loop(0, traces.shape[0]):
        for first, end in _runs_of(traces.part(row)):
            begins = found.origin + maximum(first.to(FLOAT64) - 1 + _TIE, -_TIE)
            ends = found.origin + minimum(end.to(FLOAT64) + 1 - _TIE, last.to(FLOAT64) + _TIE)
            with when(ends > 0):
                run, begins = found.count[0], maximum(begins, 0)
                for kind, value in enumerate((begins * begins, ends * ends, distance[row])):
                    found.runs[kind, run] = value
                found.count[0] = run + 1


def _runs_of(trace: Array) -> Iterator[tuple[Value, Value]]:
    """Each run's first and last sample. One zero does not end a run, but two do."""
    last, at = trace.shape[0] - 1, Variable(full(0, INT64))

    def is_live(sample: Value) -> Value:
        return trace[minimum(sample, last)].differs(0)

    def goes_on() -> Value:
        return (at.value < last) & (is_live(at.value + 1) | is_live(at.value + 2))

    def whole_vector_is_live() -> Value:
        return as_bits(trace.load_within(at.value + 1, LANES).differs(0)).equals(2**LANES - 1)

    for _ in while_(lambda: at.value <= last):
        with when(is_live(at.value)):
            first = at.value
            for _ in while_(goes_on):
                at.add(1)
                for _ in while_(whole_vector_is_live):
                    at.add(LANES)
            yield first, at.value
        at.add(1)


def _live_spans(
    found: LiveRuns, curvature: Value, lanes: int
) -> Iterator[tuple[Value, Value, Value]]:
    """For one curve, each run that it meets: the first panel sample, the stop, and the distance."""
    for top in loop(0, found.count[0], lanes):
        begins, ends, distance = (found.runs.load((kind, top), lanes) for kind in range(3))
        shift = curvature * (distance * distance)
        earliest = sqrt(maximum(maximum(begins - shift, found.mute * shift), 0)) - found.origin
        latest = where(ends >= shift, sqrt(maximum(ends - shift, 0)) - found.origin, -1)
        first = minimum(maximum(ceil(earliest), 0), found.samples)
        stop = minimum(maximum(floor(latest) + 1, first), found.samples)
        firsts, stops = (Array.holding(each.to(INT32)) for each in (first, stop))
        for n in loop(0, minimum(found.count[0] - top, lanes)):
            with when(firsts[n] < stops[n]):
                yield firsts[n], stops[n], found.runs[2, top + n]


@staged
def fold_changes(lanes: int, found: LiveRuns, curvature: Array, changes: Array) -> None:
    """Set `changes`, (vector of rows, sample, lane), to those of the fold from each sample to the
    next. They are integers, and there are more samples than the traces have.
    """
    for top in loop(0, curvature.shape[0], lanes):
        columns = changes.part(top // lanes)
        for sample in loop(0, columns.shape[0]):
            columns[sample, 0] = full(0, changes.element, lanes)
        for lane in loop(0, minimum(curvature.shape[0] - top, lanes)):
            for first, stop, _ in _live_spans(found, curvature[top + lane], LANES):
                columns[first, lane] = columns[first, lane] + 1
                columns[stop, lane] = columns[stop, lane] - 1


@staged
def fold_planes(
    has_moments: bool,
    found: LiveRuns,
    curvature: Array,
    ticks: tuple[Value, Value],
    moments: Array,
    sums: Array,
) -> None:
    """Set the FOLD plane to the fold's changes; or, with moments, to the fold itself, along with
    the moments of the live traces' distances that AB semblance needs.

    `ticks` is the zero and the step of the rounded distances. `moments` is (sample + 1, 2) zeros.
    """
    (nearest, tick), length = ticks, sums.shape[2]
    for row in loop(0, curvature.shape[0]):
        changes = sums.part(FOLD, row)
        for start in loop(0, length, LANES):
            changes[start] = full(0, FLOAT32, LANES)
        for first, stop, distance in _live_spans(found, curvature[row], LANES):
            changes[first] = changes[first] + 1
            with when(length > stop):
                changes[stop] = changes[stop] - 1
            if has_moments:
                x = rint((distance - nearest) / tick).to(INT64)
                for power, amount in enumerate((x, x * x)):
                    moments[first, power] = moments[first, power] + amount
                    moments[stop, power] = moments[stop, power] - amount
        if has_moments:
            _set_moments(moments, ticks, [sums.part(plane, row) for plane in range(COVARIANCE + 1)])


def _set_moments(moments: Array, ticks: tuple[Value, Value], planes: list[Array]) -> None:
    nearest, tick = ticks
    fold, *totals = map(Variable, [full(0, FLOAT32), full(0, INT64), full(0, INT64)])
    for sample in loop(0, planes[FOLD].shape[0]):
        for power, total in enumerate(totals):
            total.add(moments[sample, power])
            moments[sample, power] = full(0, INT64)
        fold.add(planes[FOLD][sample])
        sum_x, sum_xx = (total.value.to(FLOAT64) for total in totals)
        mean = sum_x / maximum(fold.value, 1)
        variance = sum_xx - mean * sum_x
        planes[FOLD][sample], planes[MEAN][sample] = fold.value, nearest + tick * mean
        planes[VARIANCE][sample] = where(variance > 0.25, tick * tick * variance, 0)
        excess = tick * mean * planes[STACK][sample]
        planes[COVARIANCE][sample] = -excess + planes[COVARIANCE][sample]
