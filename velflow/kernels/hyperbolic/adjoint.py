"""The adjoint transform: sum each gather along the hyperbolas, into a panel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, staged
from velflow.kernels.codegen.values import Value, full
from velflow.kernels.hyperbolic.curves import CurvePlan, Curves, Variant
from velflow.kernels.hyperbolic.footprints import Stencil, Strip, Term
from velflow.kernels.hyperbolic.read_taps import read
from velflow.kernels.hyperbolic.sweep import batches, filled_tables, sweep
from velflow.kernels.workspace import zeros


def adjoint(
    plan: CurvePlan,
    traces: Iterator[NDArray[np.float32]],
    panels: NDArray[np.float32],
    gathers: NDArray[np.int64],
) -> None:
    """For each of `gathers` in turn, set its panel to the sum of the next `traces`."""
    panels[gathers, :, : plan.curves.first] = 0
    registers, layout = plan.variant.instructions.registers, plan.curves.layout
    # Footprints with several taps need more registers and cache, so their batches are smaller.
    batch_size = 8 if layout.running_sums else registers // 2
    for variant, members in batches(plan.variant, len(gathers), batch_size):
        tables = filled_tables(variant, plan.curves, ((next(traces), 1) for _ in members))
        shape = panels.shape[1], variant.gathers, 1, variant.lanes
        totals = zeros("totals", shape, variant.dtype)
        _sum_kernel(variant, plan.curves, tables, totals, panels, gathers[members])


@staged
def _sum_kernel(
    variant: Variant, curves: Curves, tables: Array, totals: Array, panels: Array, gathers: Array
) -> None:
    def add(trace: Value, stencil: Stencil, running: list[list[Variable]], _: Array) -> None:
        so_far = [total.value for (total,) in running]
        values = read(variant, tables.part(trace), stencil, onto=so_far)
        for (total,), value in zip(running, values, strict=True):
            total.set(value)

    places = [[(gather, 0)] for gather in range(variant.gathers)]
    for start in loop(curves.first, curves.samples, variant.lanes):
        sweep(Strip(variant, curves, start), tables, totals, places, Term.stencil, add)
        for member in loop(0, gathers.shape[0]):
            for row in loop(0, totals.shape[0]):
                total, result = totals.part(row, member, 0), panels.part(gathers[member], row)
                result.store_within(start, total.load(0, variant.lanes))
                total[0] = full(0, variant.real, variant.lanes)
