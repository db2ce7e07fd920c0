"""Sums along the curves: the sweep that the adjoints and the coherence measures share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels import tables as table_layouts
from velflow.kernels.curves import Curves, Plan, Variant
from velflow.kernels.footprints import Strip, Term
from velflow.kernels.reading import read
from velflow.kernels.staging import Array, Variable, loop, staged, usually
from velflow.kernels.values import Value, full, minimum
from velflow.kernels.workspace import scratch

# The windows of so many tables stay in the first-level cache from one row to the next.
_TABLES_IN_CACHE = 96


def adjoint(
    plan: Plan,
    traces_of: Callable[[int], NDArray[np.float32]],
    panels: NDArray[np.float32],
    gathers: NDArray[np.int64],
) -> None:
    """For each `n`, set `panels[gathers[n]]` to the sum of `traces_of(n)` along the curves."""
    panels[gathers, :, : plan.curves.first] = 0
    for variant, members in batches(plan.variant, len(gathers), most=8):
        tables = filled_tables(variant, plan.curves, map(traces_of, members))
        totals = zero_totals(variant, plan.curves, 1)
        _sum_kernel(variant, plan.curves, tables, totals, panels, gathers[members])


def batches(variant: Variant, count: int, most: int) -> Iterator[tuple[Variant, list[int]]]:
    """Split gathers that share offsets into batches of `most`, and stragglers that go alone.

    A batch shares its square roots and weights, and repays that even when half of it is idle.
    """
    for first in range(0, count, most):
        members = list(range(first, min(first + most, count)))
        if 2 * len(members) >= most and len(members) > 1:
            yield variant._replace(gathers=most), members
        else:
            yield from ((variant, [member]) for member in members)


def filled_tables(
    variant: Variant, curves: Curves, gathers: Iterable[NDArray[np.float32]]
) -> NDArray[Any]:
    """The tables of a batch, as (trace, gather, entry); an idle gather's are zero."""
    shape = len(curves.distance), variant.gathers, curves.layout.width
    tables = scratch("tables", shape, variant.dtype)
    for member, traces in enumerate(gathers):
        table_layouts.fill(tables, member, traces, curves.layout)
    tables[:, member + 1 :] = 0
    return tables


def zero_totals(variant: Variant, curves: Curves, sums: int) -> NDArray[Any]:
    """Room for a strip's totals, as (row, gather, sum, lane)."""
    shape = len(curves.curvature), variant.gathers, sums, variant.lanes
    totals = scratch("totals", shape, variant.dtype)
    totals[:] = 0
    return totals


def sweep(
    strip: Strip,
    tables: Array,
    totals: Array,
    sums: int,
    add: Callable[[Term, list[list[Variable]]], None],
    look_ahead: Callable[[Value], None],
) -> None:
    """Add every term of a strip to `totals`, through registers, always in the traces' order."""
    variant, traces = strip.variant, tables.shape[0]
    group = _TABLES_IN_CACHE // variant.gathers
    places = [[(gather, each, 0) for each in range(sums)] for gather in range(variant.gathers)]
    for first in loop(0, traces, group):
        for row in loop(0, totals.shape[0]):
            look_ahead(row)
            stored = totals.part(row)
            running = [[Variable(stored.load(at, variant.lanes)) for at in each] for each in places]
            for trace in loop(first, strip.last_trace(row, first, minimum(first + group, traces))):
                add(Term(strip, row, trace), running)
            for variables, each in zip(running, places, strict=True):
                for variable, at in zip(variables, each, strict=True):
                    stored[at] = variable.value


def store_within(row: Array, start: Value, values: Value) -> None:
    """Store as many lanes as fit in `row` from `start` on."""
    with usually(start + values.lanes <= row.shape[0]) as (then, otherwise):
        with then:
            row[start] = values
        with otherwise:
            spare = Array.on_stack(values.element, values.lanes)
            spare[0] = values
            for sample in loop(start, row.shape[0]):
                row[sample] = spare[sample - start]


@staged
def _sum_kernel(
    variant: Variant, curves: Curves, tables: Array, totals: Array, panels: Array, gathers: Array
) -> None:
    def add(term: Term, running: list[list[Variable]]) -> None:
        values = read(variant, tables.part(term.trace), term.taps())
        for (total,), value in zip(running, values, strict=True):
            total.value += value

    def look_ahead(row: Value) -> None:
        for member in loop(0, gathers.shape[0]):
            panels.prefetch(gathers[member], row, start + variant.lanes)

    for start in loop(curves.first, curves.samples, variant.lanes):
        sweep(Strip(variant, curves, start), tables, totals, 1, add, look_ahead)
        for row in loop(0, totals.shape[0]):
            for member in loop(0, gathers.shape[0]):
                total = totals.part(row, member, 0)
                store_within(panels.part(gathers[member], row), start, total.load(0, variant.lanes))
                total[0] = full(0, variant.real, variant.lanes)
