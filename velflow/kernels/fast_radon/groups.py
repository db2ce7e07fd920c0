"""Choosing the groups of traces to stack first, and the curvatures to stack them at.

Traces of nearby offsets differ little in moveout. So their partial stack is needed at only a few
of the panel's curvatures, and the others are interpolated between those. A group's own traces are
grouped in turn, which brings the cost below that of every trace times every curvature.
"""

from __future__ import annotations

from typing import NamedTuple

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, when, while_
from velflow.kernels.codegen.values import (
    FLOAT64,
    INT64,
    Value,
    full,
    maximum,
    minimum,
    sqrt,
    where,
)
from velflow.kernels.fast_radon.bands import Bands

#: A smaller group is not worth stacking.
MIN_GROUP_TRACES = 4
MAX_GROUPS = 16

# Between two curvatures at which a group is stacked, its outer traces may move by this many samples
# relative to its centre. The error grows as the square of this.
_TOLERANCE = 1.2
#: How deeply partial stacks may be nested. Each level adds its error.
MAX_LEVELS = 2
# The cost model: making a row costs as much as so many terms, and starting a term so many samples.
_ROW_COST, _SETUP_COST = 5, 64


class Group(NamedTuple):
    """The traces `low:high`, whose sums are wanted in the rows `first:stop`."""

    low: Value
    high: Value
    first: Value
    stop: Value
    level: Value  # 0 for the whole gather.


def curvature_step(band: Bands, nearest: Value, farthest: Value, curvature: Value) -> Value:
    """The step from `curvature` to the next partial stack, for traces between two squares."""
    time = sqrt(maximum(band.earliest + curvature * nearest, band.step * band.step / 4))
    accurate = time * (4 * _TOLERANCE / (farthest - nearest))
    # A larger step would also make each stack much longer than the band, to cover its shifts.
    return minimum(accurate, 2 * band.length * band.step / (nearest + farthest))


def split_group(band: Bands, group: Group, squares: Array, curvature: Array, edges: Array) -> Value:
    """Set `edges` to the cheapest split of a group into subgroups, and return their count.

    That is 0 if it is cheapest to add the traces themselves. `curvature` is by row.
    """
    traces, rows = group.high - group.low, group.stop - group.first
    best_cost = Variable(full(traces * rows * (band.length + _SETUP_COST), FLOAT64))
    best, count = Variable(full(0, INT64)), Variable(full(1, INT64))
    max_count = Variable(where(group.level < MAX_LEVELS, traces // MIN_GROUP_TRACES, 0))
    for _ in while_(lambda: count.value <= minimum(max_count.value, MAX_GROUPS)):
        cost = _cost(band, group, squares, curvature, count.value)
        max_count.set(where((cost >= best_cost.value) & (best.value > 0), 0, max_count.value))
        best.set(where(cost < best_cost.value, count.value, best.value))
        best_cost.set(minimum(cost, best_cost.value))
        count.add(maximum(count.value // 2, 1))

    # Space the edges evenly in square^¾. Traces crowd at small squares, so groups narrow there.
    def warped(trace: Value) -> Value:
        return sqrt(squares[trace] * sqrt(squares[trace]))

    nearest, edge = warped(group.low), Variable(group.low)
    span = warped(group.high - 1) - nearest
    for n in loop(0, best.value):
        wanted = span * (n.to(FLOAT64) / best.value)
        for _ in while_(lambda wanted=wanted: warped(edge.value) - nearest < wanted):  # type: ignore[misc]
            edge.add(1)
        edges[n] = edge.value
    edges[best.value] = group.high
    return best.value


def _cost(band: Bands, group: Group, squares: Array, curvature: Array, count: Value) -> Value:
    """The estimated cost, in samples added, of summing a group as `count` subgroups."""
    nearest, farthest, rows = squares[group.low], squares[group.high - 1], group.stop - group.first
    half, centre = (farthest - nearest) / (2 * count), (nearest + farthest) / 2
    step = curvature_step(band, centre - half, centre + half, curvature[group.first + rows // 2])
    stacks, limit = Variable(minimum(rows, 2)), Variable(curvature[group.first] + step)
    for row in loop(group.first + 1, group.stop - 1):
        is_stack = curvature[row + 1] > limit.value
        stacks.set(where(is_stack, stacks.value + 1, stacks.value))
        limit.set(where(is_stack, curvature[row] + step, limit.value))
    terms = Variable((group.high - group.low).to(FLOAT64) / count)
    with when(group.level + 1 < MAX_LEVELS):
        terms.set(minimum(terms.value, 2 * sqrt(2 * terms.value) + _ROW_COST))
    length, margins = band.length + _SETUP_COST, 2 * minimum(step * centre / band.step, band.length)
    joining = (2 * rows - stacks.value) * length
    return count * (joining + stacks.value * (terms.value + _ROW_COST) * (length + margins))
