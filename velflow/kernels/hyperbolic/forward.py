"""The forward transform: spray each panel along the hyperbolas, into a gather."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import Array, loop, pipeline, staged
from velflow.kernels.codegen.values import Value, minimum
from velflow.kernels.hyperbolic import tables as table_layouts
from velflow.kernels.hyperbolic.curves import CurvePlan, Curves, Variant
from velflow.kernels.hyperbolic.footprints import Crossing, Strip, Term
from velflow.kernels.hyperbolic.spray_taps import choose_scatter
from velflow.kernels.hyperbolic.sweep import batches
from velflow.kernels.workspace import read_only, scratch, zeros

_SUMS_BYTES = 16 << 20  # A gather that needs more is sprayed a few traces at a time.
_TABLES_IN_CACHE = 128


def forward(
    plan: CurvePlan,
    panels: NDArray[np.float32],
    gathers: NDArray[np.int64],
    deliver: Callable[[int, slice, NDArray[np.float32]], None],
) -> None:
    """Spray each `panels[gathers[n]]`, and `deliver(n, which traces, their samples)`."""
    layout, panels = plan.curves.layout, read_only(panels)
    for variant, members in batches(plan.variant, len(gathers), size=plan.variant.lanes // 2):
        width = 2 * variant.gathers * (layout.width + variant.lanes)
        step = max(1, _SUMS_BYTES // (width * variant.dtype.itemsize))
        shape = panels.shape[1], 2 * variant.gathers * variant.lanes
        amplitudes = scratch("totals", shape, variant.dtype)
        for first in range(0, len(plan.curves.distance), step):
            part = slice(first, first + step)
            curves = plan.curves.of_traces(part)
            count = len(curves.distance)
            sums = zeros("sums", (count, width), variant.dtype)
            tables = scratch("tables", (count, variant.gathers, layout.width), variant.dtype)
            _spray_kernel(variant, curves, panels, gathers[members], amplitudes, sums, tables)
            traces = scratch("traces", (count, curves.samples), np.float32)
            for position, member in enumerate(members):
                table_layouts.fill_transposed(tables, position, traces, layout)
                deliver(member, part, traces)


@staged
def _spray_kernel(
    variant: Variant,
    curves: Curves,
    panels: Array,
    gathers: Array,
    amplitudes: Array,
    sums: Array,
    tables: Array,
) -> None:
    lanes, traces, onto = variant.lanes, tables.shape[0], choose_scatter(variant, sums)
    group = _TABLES_IN_CACHE // variant.gathers
    # Fill a short batch by repeating its last gather.
    members = [gathers[minimum(gathers.shape[0] - 1, n)] for n in range(variant.gathers)]

    def cross(trace: Value) -> Crossing:
        return Crossing.of(strip, row, trace)

    def locate(crossing: Crossing) -> Any:
        taps, gain, _ = Term(strip, row, crossing).stencil()
        return prepare(crossing.trace, [tap.times(gain) for tap in taps])

    for start in loop(curves.first, curves.samples, lanes):
        strip = Strip(variant, curves, start)
        for row in loop(0, panels.shape[1]):
            strips = [panels.part(member, row).load_within(start, lanes) for member in members]
            onto.arrange([each.to(variant.real) for each in strips], amplitudes.part(row))
        for first in loop(0, traces, group):
            for row, stop in strip.rows(first, minimum(first + group, traces)):
                prepare, add = onto.sprayer(amplitudes.part(row))
                for prepared in pipeline(first, stop, cross, locate):
                    add(*prepared)
    for trace in loop(0, traces):
        for entry in loop(0, tables.shape[2], lanes):
            for member, total in enumerate(onto.totals(trace, entry)):
                tables[trace, member, entry] = total
