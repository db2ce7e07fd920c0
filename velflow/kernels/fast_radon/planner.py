"""Planning the sums for one set of offsets: filling the tables of `plan_tables.py`.

It runs for every gather with irregular offsets, so it is a compiled kernel too.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, staged, when, while_
from velflow.kernels.codegen.values import (
    FLOAT64,
    INT32,
    INT64,
    Operand,
    Value,
    as_bits,
    bit_length,
    full,
    lane_numbers,
    maximum,
    minimum,
    rint,
    where,
)
from velflow.kernels.fast_radon.bands import ALIGNMENT, Bands
from velflow.kernels.fast_radon.groups import (
    MAX_GROUPS,
    MAX_LEVELS,
    MIN_GROUP_TRACES,
    Group,
    curvature_step,
    split_group,
)
from velflow.kernels.fast_radon.plan_tables import (
    ADDRESS,
    END_TERMS,
    FIRST,
    PART_COLUMNS,
    REACH,
    ROW_COLUMNS,
    STACK_TERMS,
    STOP,
    TRACE_TERMS,
    Stacks,
)
from velflow.kernels.workspace import scratch

_GUARD = 256  # Spare samples at both ends of the memory, which masked vectors may touch.
_OFF_GRID = 1 << 29  # Beyond any grid, and well within an int32.
# Bands that begin before this time get no partial stacks, if `_Planner.mute` is over the minimum.
_LOW_FOLD_TIME, _MIN_MUTE = 200, 0.01
_LANES = 8  # Traces that are planned at once.


class _Scratch(NamedTuple):
    curvature: Array  # By row.
    below: Array  # (subgroup, row): its partial stack at or just below that curvature, or -1.
    squares: Array  # Padded by one vector, as is `read`.
    read: Array  # (2, trace): the range of grid samples that is read of each.
    totals: Array  # The counts of rows and terms, and the memory's length: 0 on overflow.


def plan_stacks(
    bands: Bands,
    curvature: NDArray[np.float64],
    squares: NDArray[np.float64],
    stretch: float | None,
    lanes: int,
) -> tuple[Stacks, int, int]:
    """The plan, its count of terms, and the length of the memory that it needs.

    It is in scratch arrays, which this thread's next plan overwrites. `curvature` and `squares`
    ascend. Traces are resampled `lanes` at a time.
    """
    mute = 1 / max(stretch**2 - 1, 1e-30) if stretch else 0.0
    parts, totals = np.empty((len(bands.step), PART_COLUMNS), np.int64), np.empty(3, np.int64)
    padded = np.zeros(len(squares) + _LANES)
    padded[:-_LANES] = squares
    below, read = np.empty((MAX_GROUPS, len(curvature)), int), np.empty((2, len(padded)), np.int32)
    row_capacity = 4 * len(parts) * (len(curvature) + len(squares))
    term_capacity = 8 * row_capacity + len(curvature) * len(squares)
    while True:
        rows = scratch("plan_rows", (row_capacity, ROW_COLUMNS), np.int32)
        terms = scratch("plan_terms", (5, term_capacity), np.int32)
        stacks = Stacks(parts, rows, terms[:3], terms[3:].view(np.float32))
        by_row = scratch("plan_curvature", (row_capacity,), np.float64)
        work = _Scratch(by_row, below, padded, read, totals)  # type: ignore[arg-type]
        _plan_kernel(None, bands, curvature, mute, lanes, stacks, work)
        if totals[2]:
            return stacks._replace(rows=rows[: totals[0]]), int(totals[1]), int(totals[2])
        row_capacity, term_capacity = 3 * row_capacity, 3 * term_capacity


@staged
def _plan_kernel(
    _: None,
    bands: Bands,
    curvature: Array,
    mute: Value,
    lanes: Value,
    stacks: Stacks,
    work: _Scratch,
) -> None:
    planner, memory = _Planner(stacks, work, mute), Variable(full(0, INT64))
    for n in loop(0, stacks.parts.shape[0]):
        planner.plan(Bands(*(each[n] for each in bands)), curvature, lanes, stacks.parts.part(n))
        memory.set(maximum(memory.value, planner.address.value + _GUARD))
    work.totals[0], work.totals[1] = planner.row.value, planner.term.value
    work.totals[2] = where(planner.has_space.value, memory.value, 0)


class _Planner:
    """Emits the code that plans a band. `row`, `term` and `address` are the next unused ones."""

    band: Bands

    def __init__(self, stacks: Stacks, work: _Scratch, mute: Value) -> None:
        self.rows, self.terms, self.weights = stacks.rows.with_shape(ROW_COLUMNS), *stacks[2:]
        self.curvature, self.below, self.squares, self.read, _ = work
        self.mute = mute  # A curve is live from `T = mute·shift` on.
        self.traces = self.squares.shape[0] - _LANES
        self.row, self.term, self.address = (Variable(full(0, INT64)) for _ in range(3))
        self.has_space = Variable(self.traces >= 0)
        self.edges = Array.on_stack(INT64, MAX_GROUPS + 1)
        self.queue = Array.on_stack(INT64, 1 + MAX_GROUPS * (1 + MAX_GROUPS), len(Group._fields))
        self.queued = Variable(full(0, INT64))

    def plan(self, band: Bands, curvature: Array, lanes: Value, part: Array) -> None:
        self.band, self.per_step = band, 1 / band.step
        self.trace_capacity = _row_capacity(band.table_stop - band.table_first)
        first_trace, count = self.row.value, curvature.shape[0]
        panel = first_trace + self.traces
        with self._if_space(self.traces + count, 0):
            for trace in loop(0, self.traces):
                self.read[0, trace], self.read[1, trace] = band.table_stop, band.table_first
            self.row.set(panel)
            self.address.set(_GUARD + self.traces * self.trace_capacity)
            for row in loop(0, count):
                # A vector of panel rows is finished before the next, so all use the same memory.
                with when((row & (lanes - 1)).equals(0)):
                    self.address.set(_GUARD + self.traces * self.trace_capacity)
                self._allocate(self._new_row(curvature[row], 0, band.length))
            panel_memory = lanes * _row_capacity(band.length)
            self.address.set(_GUARD + self.traces * self.trace_capacity + panel_memory)

            self.queued.set(full(0, INT64))
            # Partial stacks blur the mute's edge, which shows where it leaves few traces.
            is_low_fold = (self.mute > _MIN_MUTE) & (band.earliest < _LOW_FOLD_TIME**2)
            level = where(is_low_fold, full(MAX_LEVELS, INT64), 0)
            self._enqueue(0, self.traces, panel, panel + count, level)
            done = Variable(full(0, INT64))
            for _ in while_(lambda: (done.value < self.queued.value) & self.has_space.value):
                self._plan_group(Group(*(self.queue[done.value, n] for n in range(5))))
                done.add(1)

            self._set_traces(first_trace, lanes)
            used = Variable(count), Variable(full(0, INT64))
            for row in loop(0, count):
                with when(self.rows[panel + row, TRACE_TERMS] < self.rows[panel + row, END_TERMS]):
                    used[0].set(minimum(used[0].value, row & -lanes))
                    used[1].set(row + 1)
            values = first_trace, panel, panel + count, self.row.value, *(n.value for n in used)
            for column, value in enumerate(values):
                part[column] = value

    def _plan_group(self, group: Group) -> None:
        """Add the partial stacks of a group's subgroups, and the terms of the group's rows."""
        count = split_group(self.band, group, self.squares, self.curvature, self.edges)
        with self._if_space(count * (group.stop - group.first), 0):
            for n in loop(0, count):
                self._add_stacks(group, n)
            for row in loop(group.first, group.stop):
                with self._if_space(0, 2 * count + group.high - group.low + _LANES):
                    self._add_terms(group, count, row)

    def _add_stacks(self, group: Group, n: Value) -> None:
        """Add the n-th subgroup's stacks, for the rows at which all its traces use this grid."""
        band, curvature, below = self.band, self.curvature, self.below.part(n)
        low, high, start = self.edges[n], self.edges[n + 1], self.row.value
        for row in loop(group.first, group.stop):
            below[row - group.first] = full(-1, INT64)
        with when(high - low >= MIN_GROUP_TRACES):
            nearest, farthest = self.squares[low], self.squares[high - 1]
            first, stop = Variable(group.stop), Variable(group.first)
            for row in loop(group.first, group.stop):
                takes = self._is_on_grid(curvature[row] * nearest) & self._is_on_grid(
                    curvature[row] * farthest
                )
                first.set(where(takes, minimum(first.value, row), first.value))
                stop.set(where(takes, row + 1, stop.value))

            limit = Variable(full(-math.inf, FLOAT64))
            for row in loop(first.value, stop.value):
                own, following = curvature[row], minimum(row + 1, stop.value - 1)
                with when(following.equals(row) | (curvature[following] > limit.value)):
                    self._new_row(own, _OFF_GRID, -_OFF_GRID)
                    limit.set(own + curvature_step(band, nearest, farthest, own))
                below[row - group.first] = self.row.value - 1

            scale = (nearest + farthest) / 2 * self.per_step
            for row in loop(first.value, stop.value):
                begin, end = self._needed(row)
                with when(begin < end):
                    for stack in self._either_side(row, below[row - group.first]):
                        shift = _nearest((curvature[row] - curvature[stack]) * scale)
                        self.rows[stack, FIRST] = minimum(self.rows[stack, FIRST], begin + shift)
                        self.rows[stack, STOP] = maximum(self.rows[stack, STOP], end + shift)
            for stack in loop(start, self.row.value):
                # Leave out what is muted, or past the traces' end, for the whole group.
                least = minimum(curvature[stack] * nearest, curvature[stack] * farthest)
                begin = maximum(self.rows[stack, FIRST], self._first_live(least) - 2 * REACH)
                end = 2 * REACH - _nearest(least * self.per_step) + band.table_stop
                self.rows[stack, FIRST] = begin
                self.rows[stack, STOP] = maximum(minimum(self.rows[stack, STOP], end), begin)
                self._allocate(stack)
            with when(self.row.value > start):
                self._enqueue(low, high, start, self.row.value, group.level + 1)

    def _add_terms(self, group: Group, count: Value, row: Value) -> None:
        begin, end = self._needed(row)
        self.rows[row, TRACE_TERMS] = self.term.value
        for n in loop(0, where(begin < end, maximum(count, 1), 0)):
            is_stacked = (count > 0) & (self.below[n, row - group.first] >= 0)
            with when(is_stacked.equals(0)):
                low = where(count > 0, self.edges[n], group.low)
                self._add_traces(row, low, self.edges[minimum(n + 1, count)])

        self.rows[row, STACK_TERMS] = self.term.value
        for n in loop(0, where(begin < end, count, 0)):
            with when(self.below[n, row - group.first] >= 0):
                lower, upper = self._either_side(row, self.below[n, row - group.first])
                own, bottom = self.curvature[row], self.curvature[lower]
                share = where(upper > lower, (own - bottom) / (self.curvature[upper] - bottom), 0)
                centre = (self.squares[self.edges[n]] + self.squares[self.edges[n + 1] - 1]) / 2
                for stack, part, is_used in (lower, 1 - share, 1), (upper, share, upper - lower):
                    exact = (own - self.curvature[stack]) * centre * self.per_step
                    shift, source = _nearest(exact), self.rows.part(stack)
                    live = maximum(source[FIRST] - shift, begin), minimum(source[STOP] - shift, end)
                    address = source[ADDRESS] + shift
                    self._set_term(self.term.value, address, live, part, exact - shift)
                    self.term.add(is_used)
        self.rows[row, END_TERMS] = self.term.value

    def _add_traces(self, row: Value, low: Value, high: Value) -> None:
        band, (begin, end) = self.band, self._needed(row)
        for top in loop(low, high, _LANES):
            trace = lane_numbers(INT32, _LANES) + top
            moveout = self.squares.load(top, _LANES) * self.curvature[row]
            shift = _nearest(moveout * self.per_step)
            first = maximum(maximum(band.table_first - shift, self._first_live(moveout)), begin)
            stop = minimum(band.table_stop - shift, end)
            is_live = (first < stop) & self._is_on_grid(moveout) & (trace < high)
            with when(as_bits(is_live) > 0):
                address = trace * self.trace_capacity + (_GUARD - band.table_first) + shift
                live = where(is_live, first, _OFF_GRID), where(is_live, stop, -_OFF_GRID)
                one, fraction = full(1, FLOAT64, _LANES), moveout * self.per_step - shift
                self._set_term(self.term.value, address, live, one, fraction)
                self.term.add(bit_length(as_bits(is_live)))
                shift = where(is_live, shift, 0)
                self.read[0, top] = minimum(self.read.load((0, top), _LANES), live[0] + shift)
                self.read[1, top] = maximum(self.read.load((1, top), _LANES), live[1] + shift)

    def _set_traces(self, first_trace: Value, lanes: Value) -> None:
        """Give each vector of traces one aligned range of samples, which covers all they need."""
        band = self.band
        for vector in loop(0, (self.traces + lanes - 1) // lanes):
            members = vector * lanes, minimum((vector + 1) * lanes, self.traces)
            first, stop = Variable(band.table_stop), Variable(band.table_first)
            for trace in loop(*members):
                first.set(minimum(first.value, self.read[0, trace]))
                stop.set(maximum(stop.value, self.read[1, trace]))
            for trace in loop(*members):
                row = self.rows.part(first_trace + trace)
                row[ADDRESS] = _GUARD + trace * self.trace_capacity - band.table_first
                row[FIRST] = first.value & -ALIGNMENT
                row[STOP] = (stop.value + ALIGNMENT - 1) & -ALIGNMENT

    def _if_space(self, rows: Operand, terms: Operand) -> Any:
        fits = self.row.value + rows <= self.rows.shape[0]
        fits &= self.term.value + terms <= self.terms.shape[1]
        self.has_space.set(self.has_space.value & fits)
        return when(self.has_space.value)

    def _enqueue(self, *group: Operand) -> None:
        for column, value in enumerate(group):
            self.queue[self.queued.value, column] = full(value, INT64)
        self.queued.add(1)

    def _new_row(self, curvature: Value, first: Operand, stop: Operand) -> Value:
        row = self.row.value
        self.curvature[row] = curvature
        self.rows[row, FIRST], self.rows[row, STOP] = full(first, INT32), full(stop, INT32)
        self.row.add(1)
        return row

    def _allocate(self, row: Value) -> None:
        """Reserve a row's memory. Stores begin `2·REACH` samples early, at an aligned address."""
        first = self.rows[row, FIRST].to(INT64)
        self.rows[row, ADDRESS] = self.address.value + 2 * REACH - first
        self.address.add(_row_capacity(self.rows[row, STOP].to(INT64) - first))

    def _set_term(
        self, term: Value, address: Value, live: tuple[Value, Value], weight: Value, fraction: Value
    ) -> None:
        self.terms[ADDRESS, term], self.terms[FIRST, term], self.terms[STOP, term] = address, *live
        self.weights[0, term], self.weights[1, term] = weight, weight * fraction

    def _needed(self, row: Value) -> tuple[Value, Value]:
        """The grid samples at which a row's terms are read."""
        first, stop = self.rows[row, FIRST], self.rows[row, STOP]
        return first - REACH, where(first < stop, stop + REACH, first - REACH)

    def _either_side(self, row: Value, lower: Value) -> tuple[Value, Value]:
        """The stacks that a row lies between; the same twice if it has its own."""
        return lower, where(self.curvature[row] > self.curvature[lower], lower + 1, lower)

    def _is_on_grid(self, shift: Value) -> Value:
        return (shift >= self.band.min_shift) & (shift < self.band.max_shift)

    def _first_live(self, shift: Value) -> Value:
        """The first grid sample that the stretch mute leaves on a curve."""
        first = _nearest((shift * self.mute - self.band.origin) * self.per_step + 0.5)
        return where(shift * self.mute < 1, -_OFF_GRID, first)


def _nearest(samples: Value) -> Value:
    return rint(minimum(maximum(samples, -_OFF_GRID), _OFF_GRID)).to(INT32)


def _row_capacity(samples: Value) -> Value:
    """Space for a row and its last strip: an odd number of cache lines, to avoid set conflicts."""
    return ((maximum(samples, 0) + 4 * ALIGNMENT) // ALIGNMENT | 1) * ALIGNMENT
