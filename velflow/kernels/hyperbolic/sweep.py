"""The pass over the curves that the adjoints and the coherence measures share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, pipeline
from velflow.kernels.codegen.values import Value, minimum
from velflow.kernels.hyperbolic import tables as table_layouts
from velflow.kernels.hyperbolic.curves import Curves, Variant
from velflow.kernels.hyperbolic.footprints import Crossing, Strip, Term
from velflow.kernels.workspace import scratch

# Tables are read in groups of this size, whose windows stay in the cache from row to row. Smaller
# groups would spend more time moving the totals in and out of registers.
_TABLES_IN_CACHE = 320


def batches(variant: Variant, count: int, size: int) -> Iterator[tuple[Variant, list[int]]]:
    """Split gathers that share offsets into batches of `size`, a power of two, and smaller ones.

    A batch shares its square roots and weights, which pays from three gathers on, even if it is
    padded up to a power of two.
    """
    for first in range(0, count, size):
        members = list(range(first, min(first + size, count)))
        if len(members) >= min(3, size):
            yield variant._replace(gathers=1 << (len(members) - 1).bit_length()), members
        else:
            yield from ((variant, [member]) for member in members)


def filled_tables(
    variant: Variant, curves: Curves, gathers: Iterable[tuple[NDArray[np.float32], float]]
) -> NDArray[Any]:
    """The tables of each gather's traces times its scale, as (trace, gather, entry)."""
    shape = len(curves.distance), variant.gathers, curves.layout.width
    tables = scratch("tables", shape, variant.dtype)
    for member, (traces, scale) in enumerate(gathers):
        table_layouts.fill(tables, member, traces, scale, curves.layout)
    tables[:, member + 1 :] = 0  # The padding of a short batch.
    return tables


def sweep(
    strip: Strip,
    tables: Array,
    totals: Array,
    places: Sequence[Sequence[tuple[int, int]]],
    stencil_of: Callable[[Term], Any],
    add: Callable[[Value, Any, list[list[Variable]], Array], None],
) -> None:
    """Add every term of a strip to `totals`, through registers, always in the traces' order.

    `places` lists the totals of a row to hold in registers, as groups of (gather, sum) indices.
    `add(trace, stencil, running, totals)` adds one trace: `running` holds those registers, in the
    same groups, and `totals` is the row's array, for any others.
    """
    variant, traces = strip.variant, tables.shape[0]
    group = _TABLES_IN_CACHE // variant.gathers
    starts = [[(*place, 0) for place in each] for each in places]

    def cross(trace: Value) -> Crossing:
        return Crossing.of(strip, row, trace)

    def prepare(crossing: Crossing) -> tuple[Value, Any]:
        return crossing.trace, stencil_of(Term(strip, row, crossing))

    for first in loop(0, traces, group):
        for row, stop in strip.rows(first, minimum(first + group, traces)):
            stored = totals.part(row)
            running = [[Variable(stored.load(at, variant.lanes)) for at in each] for each in starts]
            for trace, stencil in pipeline(first, stop, cross, prepare):
                add(trace, stencil, running, stored)
            for variables, each in zip(running, starts, strict=True):
                for variable, at in zip(variables, each, strict=True):
                    stored[at] = variable.value
