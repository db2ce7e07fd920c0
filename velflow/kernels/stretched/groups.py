"""Choosing the groups of traces to stack first, and the curvatures to stack them at."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from velflow.kernels.codegen.compiler import inner_kernel

#: A smaller group is not worth stacking.
FEWEST_TRACES = 4
MOST_GROUPS = 16

# From one of a group's curvatures to the next, its outer traces move by so many samples against
# its centre. The error grows as the square of this.
_TOLERANCE = 1.2
_MOST_LEVELS = 2  # Of partial stacks. Each adds its error.
_GROUP_COUNTS = (1, 2, 3, 4, 6, 8, 12, MOST_GROUPS)
_ROW_COST = 5  # In terms.
_SETUP_COST = 64  # Of a term, in samples.


class Band(NamedTuple):
    """One of `Bands`, with what planning it needs."""

    earliest: float
    origin: float
    step: float
    length: int
    least_shift: float
    most_shift: float
    table_first: int
    table_stop: int
    mute: float  # A curve is live from `T = mute·shift` on.
    traces: int  # The row of its first trace.


@inner_kernel
def curvature_step(band: Band, nearest: float, farthest: float, curvature: float) -> float:
    """How far from `curvature` the next partial stack of the traces between two squares may lie."""
    time = math.sqrt(max(band.earliest + curvature * nearest, band.step**2 / 4))
    accurate = 4 * _TOLERANCE * time / (farthest - nearest)
    # A stack is longer than the band by the shifts that it is read at, so those are limited too.
    return min(accurate, 2 * band.length * band.step / (nearest + farthest))


@inner_kernel
def cut_into_groups(
    band: Band, squares: Any, low: int, high: int, curvature: Any, level: int, edges: Any
) -> int:
    """Set `edges` to the cheapest cut of the traces `low:high`, and return the count of groups.

    That is 0 if it is cheapest to add the traces themselves.
    """
    best, least = 0, float((high - low) * len(curvature) * (band.length + _SETUP_COST))
    for count in _GROUP_COUNTS:
        if level == _MOST_LEVELS or high - low < FEWEST_TRACES * count:
            break
        cost = _cost(band, squares[low:high], curvature, count, level + 1 < _MOST_LEVELS)
        if cost < least:
            best, least = count, cost
        elif best:
            break
    # Traces crowd at small squares, so near groups are narrower.
    nearest, farthest = _warped(squares[low]), _warped(squares[high - 1])
    edges[0] = edge = low
    for group in range(1, best):
        while _warped(squares[edge]) - nearest < (farthest - nearest) * (group / best):
            edge += 1
        edges[group] = edge
    edges[best] = high
    return best


@inner_kernel
def _warped(square: float) -> float:
    return math.sqrt(square * math.sqrt(square))


@inner_kernel
def _cost(band: Band, squares: Any, curvature: Any, count: int, may_cut_again: bool) -> float:
    """About how many samples of terms it takes to sum these traces in `count` groups."""
    width, centre = (squares[-1] - squares[0]) / count, (squares[0] + squares[-1]) / 2
    middle = curvature[len(curvature) // 2]
    step = curvature_step(band, centre - width / 2, centre + width / 2, middle)
    stacks, last = min(2, len(curvature)), curvature[0]
    for row in range(1, len(curvature) - 1):
        if curvature[row + 1] > last + step:
            stacks, last = stacks + 1, curvature[row]
    terms = len(squares) / count
    if may_cut_again:
        terms = min(terms, 2 * math.sqrt(2 * terms) + _ROW_COST)
    length, margins = band.length + _SETUP_COST, 2 * min(step * centre / band.step, band.length)
    joining = (2 * len(curvature) - stacks) * length
    return count * (joining + stacks * (terms + _ROW_COST) * (length + margins))
