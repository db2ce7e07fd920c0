"""Planning the sums: which rows are shifted by how much, and added to which.

Traces of nearby offsets are stacked first. Their moveouts differ little, so their partial stack is
needed at only a few of the panel's curvatures, and the others are interpolated between those.
A group's own traces are grouped in turn, which brings the cost below that of every trace times
every curvature.

Stretched traces, partial stacks and stretched panel rows are all *rows* of one array, the
*memory*. A band numbers its rows in that order: traces, panel rows, partial stacks.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel
from velflow.kernels.stretched.bands import ALIGNMENT, Bands

#: The columns of `Stacks.rows`. Grid sample `n`, from FIRST up to STOP, is `memory[ADDRESS + n]`.
#: The row is the sum of the terms from FIRST_TERM up to STOP_TERM.
ADDRESS, FIRST, STOP, FIRST_TERM, STOP_TERM = range(5)
#: `Stacks.terms` has ADDRESS, FIRST and STOP too, for the row SOURCE as shifted.
SOURCE = 3
#: The columns of `Stacks.parts`: a band's first trace, panel row and partial stack, the end of its
#: rows, and the range of panel rows that it has any terms for.
TRACES, PANEL, PARTIAL, END, FIRST_USED, STOP_USED = range(6)
#: How many samples to either side the derivative reads.
REACH = 2
#: A vector that is mostly masked may read so far outside the rows.
GUARD = 256

# From one of a partial stack's curvatures to the next, its outer traces move by so many samples
# against its centre. The error grows as the square of this.
_TOLERANCE = 1.0
_MOST_LEVELS = 2  # Of partial stacks. Each adds its error.
_GROUP_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16)
_MOST_GROUPS = max(_GROUP_COUNTS)
_FEWEST_TRACES = 4
_ROW_COST = 6  # In terms.
_FAR = 1e9  # Beyond any grid, and within an int32.


class Stacks(NamedTuple):
    """The sums of all bands. A term's `weights` are of its source's value and of its slope."""

    parts: Any  # (band, 6)
    rows: Any  # (row, 5)
    terms: Any  # (term, 4)
    weights: Any  # (term, 2)
    memory: Any  # How many samples the rows of a band take, at most.
    longest: Any  # The samples in the longest row.


class _Band(NamedTuple):
    """One of `Bands`, with what planning it needs."""

    earliest: float
    origin: float
    step: float
    least_shift: float
    most_shift: float
    table_first: int
    table_stop: int
    mute: float  # A curve is live from `T = mute·shift` on.
    traces: int  # The row of its first trace.


def plan_stacks(
    bands: Bands,
    curvature: NDArray[np.float64],
    squares: NDArray[np.float64],
    stretch: float | None,
    lanes: int,
) -> Stacks:
    """The adjoint's sums. `curvature` and `squares` ascend; `lanes` rows are resampled at once."""
    mute = 1 / max(stretch**2 - 1, 1e-30) if stretch else 0.0
    count, sides = len(bands.step), len(curvature) + len(squares)
    room = count * (sides + 2 * lanes)
    while True:
        parts, rows = np.empty((count, 6), np.int64), np.empty((4 * room, 5), np.int32)
        terms, weights = np.empty((32 * room, 4), np.int32), np.empty((32 * room, 2), np.float32)
        row_count, term_count, *sizes = _plan(
            *bands[3:11], curvature, squares, mute, lanes, parts, rows, terms, weights
        )
        if row_count >= 0:
            return Stacks(parts, rows[:row_count], terms[:term_count], weights[:term_count], *sizes)
        room *= 4


def transposed(stacks: Stacks) -> Stacks:
    """The forward's sums: each row is the sum of the rows that it went into, shifted back."""
    rows, terms, weights = stacks.rows.copy(), *map(np.empty_like, (stacks.terms, stacks.weights))
    _transpose(stacks.rows, stacks.terms, stacks.weights, rows, terms, weights)
    return stacks._replace(rows=rows, terms=terms, weights=weights)


@kernel
def _plan(
    earliest: Any,
    origin: Any,
    step: Any,
    length: Any,
    least_shift: Any,
    most_shift: Any,
    table_first: Any,
    table_stop: Any,
    curvature: Any,
    squares: Any,
    mute: float,
    lanes: int,
    parts: Any,
    rows: Any,
    terms: Any,
    weights: Any,
) -> tuple[int, int, int, int]:
    """The counts of rows and terms, `Stacks.memory` and `longest`; or -1 for want of room."""
    row_curvature = np.empty(len(rows))
    groups = np.empty((2 + _MOST_GROUPS * (1 + _MOST_GROUPS), 5), np.int64)
    below = np.empty((_MOST_GROUPS, len(curvature)), np.int64)
    row = term = memory = longest = 0
    for n in range(len(step)):
        band = _Band(
            earliest[n], origin[n], step[n], least_shift[n], most_shift[n],
            table_first[n], table_stop[n], mute, row,
        )  # fmt: skip
        panel = row + len(squares)
        partial = row = panel + len(curvature)
        if row > len(rows):
            return -1, 0, 0, 0
        address = GUARD
        for trace in range(band.traces, panel):
            _set_row(rows, trace, address - band.table_first, band.table_stop, band.table_first)
            address += _room(band.table_stop - band.table_first)
        for each in range(panel, partial):
            _set_row(rows, each, address, 0, length[n])
            address += _room(length[n])
        row_curvature[panel:partial] = curvature

        groups[0] = 0, len(squares), panel, partial, 0
        done, count = 0, 1
        while done < count:
            low, high, first, stop, level = groups[done]
            done += 1
            own = row_curvature[first:stop]
            edges, is_cut = _group_edges(band, squares, low, high, own, length[n], level)
            below[: len(edges) - 1, : len(own)] = -1
            if row + len(edges) * (stop - first) > len(rows):
                return -1, 0, 0, 0
            for group in range(len(edges) - 1 if is_cut else 0):
                members, start = squares[edges[group] : edges[group + 1]], row
                row = _add_stacks(
                    band, members, rows, row_curvature, first, stop, row, below[group]
                )
                for each in range(start, row):
                    rows[each, ADDRESS] = address - rows[each, FIRST]
                    address += _room(rows[each, STOP] - rows[each, FIRST])
                if row > start:
                    groups[count] = edges[group], edges[group + 1], start, row, level + 1
                    count += 1
            for each in range(first, stop):
                if term + 2 * len(edges) + high - low > len(terms):
                    return -1, 0, 0, 0
                rows[each, FIRST_TERM] = term
                term = _add_terms(
                    band, squares, edges, below[:, each - first], each,
                    rows, row_curvature, terms, weights, term,
                )  # fmt: skip
                rows[each, STOP_TERM] = term

        _share_ranges(band, rows[band.traces : panel], lanes)
        first, stop = _used(rows[panel:partial])
        parts[n] = band.traces, panel, partial, row, first - first % lanes, stop
        memory = max(memory, address + GUARD)
        for each in range(band.traces, row):
            longest = max(longest, rows[each, STOP] - rows[each, FIRST])
    return row, term, memory, longest


@kernel
def _set_row(rows: Any, row: int, address: int, first: int, stop: int) -> None:
    rows[row, ADDRESS], rows[row, FIRST], rows[row, STOP] = address, first, stop
    rows[row, FIRST_TERM] = rows[row, STOP_TERM] = 0


@kernel
def _room(samples: int) -> int:
    """An odd number of cache lines, so that rows share no cache set."""
    return ((max(samples, 0) + ALIGNMENT - 1) // ALIGNMENT | 1) * ALIGNMENT


@kernel
def _curvature_step(
    band: _Band, nearest: float, farthest: float, curvature: float, length: int
) -> float:
    """How far from `curvature` the next partial stack of these squares may lie."""
    time = math.sqrt(max(band.earliest + curvature * nearest, band.step**2 / 4))
    accurate = 4 * _TOLERANCE * time / (farthest - nearest)
    # A stack must be longer than the band by the shifts that it is read at.
    return min(accurate, 2 * length * band.step / (nearest + farthest))


@kernel
def _group_edges(
    band: _Band, squares: Any, low: int, high: int, curvature: Any, length: int, level: int
) -> Any:
    """The cheapest cut of the traces `low:high` into groups, and whether to stack those at all."""
    traces, nearest, farthest = high - low, squares[low], squares[high - 1]
    best, least = 0, float(traces * len(curvature) * length)
    for count in _GROUP_COUNTS:
        if level == _MOST_LEVELS or traces < _FEWEST_TRACES * count:
            break
        width, centre = (farthest - nearest) / count, (nearest + farthest) / 2
        middle = curvature[len(curvature) // 2]
        step = _curvature_step(band, centre - width / 2, centre + width / 2, middle, length)
        stacks, last = 1, curvature[0]
        for row in range(1, len(curvature) - 1):
            if curvature[row + 1] > last + step:
                stacks, last = stacks + 1, curvature[row]
        each = traces / count
        if level + 1 < _MOST_LEVELS:
            each = min(each, 2 * math.sqrt(2 * each) + _ROW_COST)
        longer = length + ALIGNMENT + 2 * min(step * centre / band.step, length)
        cost = count * ((2 * len(curvature) - stacks) * length)
        cost += count * (stacks + 1) * (each + _ROW_COST) * longer
        if cost >= least and best:
            break
        if cost < least:
            best, least = count, cost
    edges = np.full(max(best, 1) + 1, high)
    edges[0] = low
    for group in range(1, best):
        # Traces crowd at small squares, so near groups are narrower.
        edge = nearest**0.75 + (farthest**0.75 - nearest**0.75) * group / best
        edges[group] = low + np.searchsorted(squares[low:high], edge ** (1 / 0.75))
    return edges, best > 0


@kernel
def _add_stacks(
    band: _Band,
    squares: Any,
    rows: Any,
    curvature: Any,
    first: int,
    stop: int,
    new: int,
    below: Any,
) -> int:
    """Add a group's partial stacks for the rows `first:stop`, from row `new` on; return their end.

    `below` is set to each row's stack of the same or the next lower curvature, if it has one.
    """
    if len(squares) < _FEWEST_TRACES:
        return new
    nearest, farthest, base, start = squares[0], squares[-1], first, new
    while first < stop and not _takes(band, curvature[first], nearest, farthest):
        first += 1
    while first < stop and not _takes(band, curvature[stop - 1], nearest, farthest):
        stop -= 1
    limit = -math.inf
    for row in range(first, stop):
        if row in (first, stop - 1) or curvature[row + 1] > limit:
            length = rows[row, STOP] - rows[row, FIRST]
            curvature[new] = curvature[row]
            limit = curvature[row] + _curvature_step(
                band, nearest, farthest, curvature[row], length
            )
            _set_row(rows, new, 0, int(_FAR), -int(_FAR))
            new += 1
        below[row - base] = new - 1

    scale = (nearest + farthest) / (2 * band.step)
    for row in range(first, stop):
        lower = below[row - base]
        for stack in range(lower, lower + 1 + (curvature[row] > curvature[lower])):
            if rows[row, FIRST] < rows[row, STOP]:
                shift = _nearest((curvature[row] - curvature[stack]) * scale)
                rows[stack, FIRST] = min(rows[stack, FIRST], rows[row, FIRST] + shift - REACH)
                rows[stack, STOP] = max(rows[stack, STOP], rows[row, STOP] + shift + REACH)
    for stack in range(start, new):
        # Leave out what is muted, or past the traces' end, for the whole group.
        shift = min(curvature[stack] * nearest, curvature[stack] * farthest)
        rows[stack, FIRST] = max(rows[stack, FIRST], _first_live(band, shift) - 2 * REACH)
        end = band.table_stop - _nearest(shift / band.step) + 2 * REACH
        rows[stack, STOP] = max(min(rows[stack, STOP], end), rows[stack, FIRST])
    return new


@kernel
def _takes(band: _Band, curvature: float, nearest: float, farthest: float) -> bool:
    """Whether the band takes this curve on all the traces between two squares."""
    one, other = curvature * nearest, curvature * farthest
    return band.least_shift <= min(one, other) and max(one, other) < band.most_shift


@kernel
def _nearest(samples: float) -> int:
    return math.floor(min(max(samples, -_FAR), _FAR) + 0.5)


@kernel
def _first_live(band: _Band, shift: float) -> int:
    """The first grid sample that the stretch mute leaves on a curve."""
    if band.mute * shift < 1:
        return -int(_FAR)
    return math.ceil(min(max((band.mute * shift - band.origin) / band.step, -_FAR), _FAR))


@kernel
def _add_terms(
    band: _Band,
    squares: Any,
    edges: Any,
    below: Any,
    row: int,
    rows: Any,
    curvature: Any,
    terms: Any,
    weights: Any,
    term: int,
) -> int:
    """Add a row's terms from `term` on, and return their end."""
    first, stop, own = rows[row, FIRST] - REACH, rows[row, STOP] + REACH, curvature[row]
    if stop - first <= 2 * REACH:
        return term
    per_step = 1 / band.step
    for group in range(len(edges) - 1):
        low, high, lower = edges[group], edges[group + 1], below[group]
        if lower >= 0:
            scale = (squares[low] + squares[high - 1]) / (2 * band.step)
            between = own > curvature[lower]
            share = 0.0
            if between:
                share = (own - curvature[lower]) / (curvature[lower + 1] - curvature[lower])
            for stack in range(lower, lower + 1 + between):
                exact = (own - curvature[stack]) * scale
                shift, weight = _nearest(exact), share if stack > lower else 1 - share
                terms[term, ADDRESS], terms[term, SOURCE] = rows[stack, ADDRESS] + shift, stack
                terms[term, FIRST] = rows[stack, FIRST] - shift
                terms[term, STOP] = rows[stack, STOP] - shift
                weights[term, 0], weights[term, 1] = weight, weight * (exact - shift)
                term += max(terms[term, FIRST], first) < min(terms[term, STOP], stop)
            continue
        for trace in range(low, high):
            moveout = own * squares[trace]
            if not band.least_shift <= moveout < band.most_shift:
                continue
            shift, source = _nearest(moveout * per_step), band.traces + trace
            begin = max(band.table_first - shift, _first_live(band, moveout), first)
            end = min(band.table_stop - shift, stop)
            if begin < end:
                terms[term, ADDRESS], terms[term, SOURCE] = rows[source, ADDRESS] + shift, source
                terms[term, FIRST], terms[term, STOP] = begin, end
                weights[term, 0], weights[term, 1] = 1, moveout * per_step - shift
                rows[source, FIRST] = min(rows[source, FIRST], begin + shift)
                rows[source, STOP] = max(rows[source, STOP], end + shift)
                term += 1
    return term


@kernel
def _share_ranges(band: _Band, traces: Any, lanes: int) -> None:
    """Give the traces that are resampled together one aligned range, which holds all of theirs."""
    for top in range(0, len(traces), lanes):
        first, stop = band.table_stop, band.table_first
        for trace in traces[top : top + lanes]:
            first, stop = min(first, trace[FIRST]), max(stop, trace[STOP])
        first -= first % ALIGNMENT
        for trace in traces[top : top + lanes]:
            trace[FIRST], trace[STOP] = first, max(first, stop + -stop % ALIGNMENT)


@kernel
def _used(rows: Any) -> tuple[int, int]:
    first, stop = len(rows), 0
    for row in range(len(rows)):
        if rows[row, FIRST_TERM] < rows[row, STOP_TERM]:
            first, stop = min(first, row), row + 1
    return min(first, stop), stop


@kernel
def _transpose(
    rows: Any, terms: Any, weights: Any, new_rows: Any, new_terms: Any, new_weights: Any
) -> None:
    counts = np.zeros(len(rows), np.int64)
    for term in range(len(terms)):
        counts[terms[term, SOURCE]] += 1
    total = 0
    for row in range(len(rows)):
        new_rows[row, FIRST_TERM] = new_rows[row, STOP_TERM] = total
        total += counts[row]
    for row in range(len(rows)):
        for term in range(rows[row, FIRST_TERM], rows[row, STOP_TERM]):
            source = terms[term, SOURCE]
            shift, new = terms[term, ADDRESS] - rows[source, ADDRESS], new_rows[source, STOP_TERM]
            new_rows[source, STOP_TERM] += 1
            new_terms[new, ADDRESS], new_terms[new, SOURCE] = rows[row, ADDRESS] - shift, row
            new_terms[new, FIRST] = rows[row, FIRST] + shift
            new_terms[new, STOP] = rows[row, STOP] + shift
            new_weights[new, 0], new_weights[new, 1] = weights[term, 0], -weights[term, 1]
