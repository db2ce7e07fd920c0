"""Sums along the curves: the sweep that the adjoints and the coherence measures share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels import tables as table_layouts
from velflow.kernels.curves import Curves, Plan, Variant
from velflow.kernels.footprints import Crossing, Stencil, Strip, Term
from velflow.kernels.reading import read
from velflow.kernels.staging import Array, Variable, loop, pipeline, staged, usually
from velflow.kernels.values import INT64, Operand, Value, full, minimum
from velflow.kernels.workspace import scratch, zeros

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
    registers, layout = plan.variant.instructions.registers, plan.curves.layout
    most = 8 if layout.running_sums else registers // 2
    for variant, members in batches(plan.variant, len(gathers), most):
        tables = filled_tables(variant, plan.curves, map(traces_of, members))
        totals = zeros(
            "totals", (panels.shape[1], variant.gathers, 1, variant.lanes), variant.dtype
        )
        _sum_kernel(variant, plan.curves, tables, totals, panels, gathers[members])


def batches(variant: Variant, count: int, most: int) -> Iterator[tuple[Variant, list[int]]]:
    """Split gathers that share offsets into batches of `most`, a power of two, and smaller ones.

    A batch shares its square roots and weights, and repays that even when part of it is idle.
    """
    for first in range(0, count, most):
        members = list(range(first, min(first + most, count)))
        if len(members) >= min(3, most):
            yield variant._replace(gathers=1 << (len(members) - 1).bit_length()), members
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


def sweep(
    strip: Strip,
    tables: Array,
    totals: Array,
    sums: int,
    stencil_of: Callable[[Term], Stencil],
    add: Callable[[Value, Stencil, list[list[Variable]]], None],
) -> None:
    """Add every term of a strip to `totals`, through registers, always in the traces' order.

    `add(trace, stencil, running)` adds one trace to the running sums of each gather.
    """
    variant, traces = strip.variant, tables.shape[0]
    group = _TABLES_IN_CACHE // variant.gathers
    places = [[(gather, each, 0) for each in range(sums)] for gather in range(variant.gathers)]

    def cross(trace: Value) -> Crossing:
        return Crossing.of(strip, row, trace)

    def prepare(crossing: Crossing) -> tuple[Value, Stencil]:
        return crossing.trace, stencil_of(Term(strip, row, crossing))

    for first in loop(0, traces, group):
        for row, stop in strip.rows(first, minimum(first + group, traces)):
            stored = totals.part(row)
            running = [[Variable(stored.load(at, variant.lanes)) for at in each] for each in places]
            for trace, stencil in pipeline(first, stop, cross, prepare):
                add(trace, stencil, running)
            for variables, each in zip(running, places, strict=True):
                for variable, at in zip(variables, each, strict=True):
                    stored[at] = variable.value


def store_within(row: Array, start: Value, values: Value, step: Operand = 1) -> None:
    """Store the samples from `start` on that `row` has a place for. It keeps every `step`-th."""
    step = full(step, INT64)
    with usually(step.equals(1) & (start + values.lanes <= row.shape[0])) as (then, otherwise):
        with then:
            row.prefetch(start + 2 * values.lanes)
            row[start] = values
        with otherwise:
            spare = Array.holding(values)
            first, end = ((sample + step - 1) // step for sample in (start, start + values.lanes))
            for place in loop(first, minimum(end, row.shape[0])):
                row[place] = spare[place * step - start]


@staged
def _sum_kernel(
    variant: Variant, curves: Curves, tables: Array, totals: Array, panels: Array, gathers: Array
) -> None:
    def add(trace: Value, stencil: Stencil, running: list[list[Variable]]) -> None:
        values = read(
            variant, tables.part(trace), stencil, onto=[total.value for (total,) in running]
        )
        for (total,), value in zip(running, values, strict=True):
            total.set(value)

    for start in loop(curves.first, curves.samples, variant.lanes):
        sweep(Strip(variant, curves, start), tables, totals, 1, Term.stencil, add)
        for member in loop(0, gathers.shape[0]):
            for row in loop(0, totals.shape[0]):
                total, result = totals.part(row, member, 0), panels.part(gathers[member], row)
                store_within(result, start, total.load(0, variant.lanes))
                total[0] = full(0, variant.real, variant.lanes)
