"""Spraying panels along the curves: the transpose of the sum.

Neighbouring τ often land on the same sample, so a vector cannot run along time here. It runs
across the gathers of a batch instead, and across a tap's two entries: a cell holds, for each
gather, what has landed on one entry and on the next.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels import tables as table_layouts
from velflow.kernels.adjoint import batches
from velflow.kernels.curves import Curves, Plan, Variant
from velflow.kernels.footprints import Strip, Term
from velflow.kernels.staging import Array, loop, staged
from velflow.kernels.values import INT32, Value, full, minimum, multiply_add, shuffle
from velflow.kernels.workspace import read_only, scratch

_CELL_BYTES = 16 << 20
_TABLES_IN_CACHE = 64
_MOST_TAPS = 3


def forward(
    plan: Plan,
    panels: NDArray[np.float32],
    gathers: NDArray[np.int64],
    deliver: Callable[[int, slice, NDArray[np.float32]], None],
) -> None:
    """Spray each `panels[gathers[n]]`, and `deliver(n, which traces, their samples)`."""
    layout, panels = plan.curves.layout, read_only(panels)
    for variant, members in batches(plan.variant, len(gathers), most=plan.variant.lanes // 2):
        cell = 2 * variant.gathers
        step = max(1, _CELL_BYTES // (layout.width * cell * variant.dtype.itemsize))
        for first in range(0, len(plan.curves.distance), step):
            part = slice(first, first + step)
            curves = plan.curves.of_traces(part)
            count = len(curves.distance)
            cells = scratch("cells", (count, layout.width + 1, cell), variant.dtype)
            strip = scratch("totals", (len(curves.curvature), variant.lanes, cell), variant.dtype)
            tables = scratch("tables", (count, variant.gathers, layout.width), variant.dtype)
            cells[:] = 0
            _spray_kernel(variant, curves, panels, gathers[members], strip, cells, tables)
            traces = scratch("traces", (count, curves.samples), np.float32)
            for position, member in enumerate(members):
                table_layouts.empty(tables, position, traces, layout)
                deliver(member, part, traces)


@staged
def _spray_kernel(
    variant: Variant,
    curves: Curves,
    panels: Array,
    gathers: Array,
    amplitudes: Array,
    cells: Array,
    tables: Array,
) -> None:
    lanes, cell, traces = variant.lanes, 2 * variant.gathers, cells.shape[0]
    group = _TABLES_IN_CACHE // variant.gathers
    entries = Array.on_stack(INT32, group, _MOST_TAPS, lanes)
    weights = Array.on_stack(variant.real, group, _MOST_TAPS, 2 * lanes)
    zero = full(0, variant.real, lanes)
    for start in loop(curves.first, curves.samples, lanes):
        strip = Strip(variant, curves, start)
        for row in loop(0, panels.shape[1]):
            for lane in range(lanes):
                amplitudes[row, lane, 0] = full(0, variant.real, cell)
            for member in loop(0, gathers.shape[0]):
                panel = panels.part(gathers[member], row)
                panel.prefetch(start + 2 * lanes)
                for sample in loop(start, minimum(start + lanes, curves.samples)):
                    amplitudes[row, sample - start, 2 * member] = full(
                        panel[sample], variant.real, 2
                    )
        for first in loop(0, traces, group):
            for row in loop(0, panels.shape[1]):
                end = strip.last_trace(row, first, minimum(first + group, traces))
                for trace in loop(first, end):
                    taps = Term(strip, row, trace).taps()
                    for number, tap in enumerate(taps):
                        lower, upper = (*tap.weights, zero)[:2]
                        entries[trace - first, number, 0] = tap.entry
                        order = [lane + side * lanes for lane in range(lanes) for side in (0, 1)]
                        weights[trace - first, number, 0] = shuffle(order, lower, upper)
                values = [amplitudes.load((row, lane, 0), cell) for lane in range(lanes)]
                for trace in loop(first, end):
                    for number in range(len(taps)):
                        for lane in range(lanes):
                            at = trace, entries[trace - first, number, lane], 0
                            pair = weights.load((trace - first, number, 2 * lane), 2)
                            pair = shuffle([0, 1] * variant.gathers, pair)
                            cells[at] = multiply_add(values[lane], pair, cells.load(at, cell))
    for trace in loop(0, traces):
        for member in loop(0, gathers.shape[0]):
            tables[trace, member, 0] = cells[trace, 0, 2 * member]
            for entry in loop(1, tables.shape[2]):
                tables[trace, member, entry] = (
                    cells[trace, entry, 2 * member] + cells[trace, entry - 1, 2 * member + 1]
                )
