"""Planning the sums: which rows are shifted by how much, and added to which.

Traces of nearby offsets are stacked first. Their moveouts differ little, so their partial stack is
needed at only a few of the panel's curvatures, and the others are interpolated between those.
A group's own traces are grouped in turn, which brings the cost below that of every trace times
every curvature.

Stretched traces, stretched panel rows and partial stacks are all *rows* of one array, the
*memory*. A band numbers its rows in that order, and a partial stack after the rows that it is for.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import inner_kernel, kernel
from velflow.kernels.stretched.bands import ALIGNMENT, Bands
from velflow.kernels.stretched.groups import (
    FEWEST_TRACES,
    MOST_GROUPS,
    Band,
    curvature_step,
    cut_into_groups,
)
from velflow.kernels.workspace import scratch

#: The columns of `Stacks.rows`: grid sample `n`, from FIRST up to STOP, is `memory[ADDRESS + n]`.
#: `Stacks.terms` has the same three, for a shifted row.
ADDRESS, FIRST, STOP = range(3)
#: Where a row's terms begin: the traces, then each group's partial stack of the nearest curvature,
#: then those on the other side; and where they end.
TRACE_TERMS, NEAR_TERMS, FAR_TERMS, END_TERMS = range(3, 7)
#: The columns of `Stacks.parts`: a band's first trace, panel row and partial stack, the end of its
#: rows, and the range of panel rows that it has any terms for.
TRACES, PANEL, PARTIAL, END, FIRST_USED, STOP_USED = range(6)
#: How many samples to either side the derivative reads.
REACH = 2
#: A strip that is mostly masked may reach so far outside the rows.
GUARD = 256

_FAR = 1 << 29  # Beyond any grid, and well within an int32.


class Stacks(NamedTuple):
    """The sums of all bands. A term's `weights` are of its row's value and of its slope."""

    parts: Any  # (band, 6)
    rows: Any  # (row, 7)
    terms: Any  # (term, 3)
    weights: Any  # (term, 2)


class _Draft(NamedTuple):
    """`Stacks` in the making."""

    rows: Any
    terms: Any
    weights: Any
    curvature: Any  # By row.
    squares: Any
    edges: Any  # Of the groups of traces at hand.
    below: (
        Any  # (group, row at hand): its partial stack of that or the next lower curvature, or -1.
    )


def plan_stacks(
    bands: Bands,
    curvature: NDArray[np.float64],
    squares: NDArray[np.float64],
    stretch: float | None,
    lanes: int,
) -> tuple[Stacks, int]:
    """The sums, and the length of the memory that they need.

    They are in scratch arrays, which this thread's next plan overwrites.
    `curvature` and `squares` ascend. Traces are resampled `lanes` at a time.
    """
    mute = 1 / max(stretch**2 - 1, 1e-30) if stretch else 0.0
    count = len(bands.step)
    parts = np.empty((count, 6), np.int64)
    row_room = 4 * count * (len(curvature) + len(squares))
    term_room = 8 * row_room + len(curvature) * len(squares)
    while True:
        rows = scratch("plan_rows", (row_room, 7), np.int32)
        terms = scratch("plan_terms", (term_room, 3), np.int32)
        weights = scratch("plan_weights", (term_room, 2), np.float32)
        stacks = Stacks(parts, rows, terms, weights)
        used_rows, used_terms, memory = _plan(bands, curvature, squares, mute, lanes, stacks)
        if memory:
            return Stacks(parts, rows[:used_rows], terms[:used_terms], weights[:used_terms]), memory
        row_room, term_room = 3 * row_room, 3 * term_room


@kernel
def _plan(
    bands: Bands, curvature: Any, squares: Any, mute: float, lanes: int, stacks: Stacks
) -> tuple[int, int, int]:
    """The counts of rows and of terms, and the memory's length; or zeros for want of room."""
    parts, rows, terms, weights = stacks
    edges = np.empty(MOST_GROUPS + 1, np.int64)
    below = np.empty((MOST_GROUPS, len(curvature)), np.int64)
    draft = _Draft(rows, terms, weights, np.empty(len(rows)), squares, edges, below)
    queue = np.empty((1 + MOST_GROUPS * (1 + MOST_GROUPS), 5), np.int64)
    row = term = memory = 0
    for n in range(len(parts)):
        band = Band(
            bands.earliest[n],
            bands.origin[n],
            bands.step[n],
            bands.length[n],
            bands.least_shift[n],
            bands.most_shift[n],
            bands.table_first[n],
            bands.table_stop[n],
            mute,
            row,
        )
        panel = row + len(squares)
        partial = panel + len(curvature)
        if partial > len(rows):
            return 0, 0, 0
        draft.curvature[panel:partial] = curvature
        row, term, address = _plan_band(band, draft, queue, panel, partial, term)
        if not address:
            return 0, 0, 0
        _share_ranges(band, rows[band.traces : panel], lanes)
        first, stop = _used(rows[panel:partial])
        parts[n] = band.traces, panel, partial, row, first - first % lanes, stop
        memory = max(memory, address + GUARD)
    return row, term, memory


@inner_kernel
def _plan_band(
    band: Band, draft: _Draft, queue: Any, panel: int, row: int, term: int
) -> tuple[int, int, int]:
    """Plan the panel rows `panel:row`. Returns the next free row, term and address, or zeros."""
    rows, edges, address = draft.rows, draft.edges, GUARD
    for trace in range(band.traces, panel):
        # Its range starts empty, and grows to what is read.
        _set_row(rows, trace, address - band.table_first, band.table_stop, band.table_first)
        address += _room(band.table_stop - band.table_first)
    for each in range(panel, row):
        _set_row(rows, each, address + 2 * REACH, 0, band.length)
        address += _room(band.length)

    # Groups to plan: their range of traces, their range of rows, and their level.
    _put(queue[0], (0, len(draft.squares), panel, row, 0))
    done, count = 0, 1
    while done < count:
        job, done = queue[done], done + 1
        low, high, first, stop, level = job[0], job[1], job[2], job[3], job[4]
        curvature = draft.curvature[first:stop]
        groups = cut_into_groups(band, draft.squares, low, high, curvature, level, edges)
        if row + groups * (stop - first) > len(rows):
            return 0, 0, 0
        for group in range(groups):
            start, row = row, _add_stacks(band, draft, group, first, stop, row)
            for each in range(start, row):
                rows[each, ADDRESS] = address + 2 * REACH - rows[each, FIRST]
                address += _room(rows[each, STOP] - rows[each, FIRST])
            if row > start:
                _put(queue[count], (edges[group], edges[group + 1], start, row, level + 1))
                count += 1
        for each in range(first, stop):
            if term + 2 * groups + high - low > len(draft.terms):
                return 0, 0, 0
            rows[each, TRACE_TERMS] = term
            if not groups:
                term = _add_traces(band, draft, each, low, high, term)
            for group in range(groups):
                if draft.below[group, each - first] < 0:
                    term = _add_traces(band, draft, each, edges[group], edges[group + 1], term)
            term = _add_groups(band, draft, each, each - first, groups, term)
    return row, term, address


@inner_kernel
def _put(array: Any, values: tuple[int, int, int, int, int]) -> None:
    for n in range(len(values)):
        array[n] = values[n]


@inner_kernel
def _set_row(rows: Any, row: int, address: int, first: int, stop: int) -> None:
    rows[row, ADDRESS], rows[row, FIRST], rows[row, STOP] = address, first, stop
    for column in range(TRACE_TERMS, END_TERMS + 1):
        rows[row, column] = 0


@inner_kernel
def _room(samples: int) -> int:
    """For a row and what its last strip spills: odd in cache lines, so that rows share no set."""
    return ((max(samples, 0) + 4 * ALIGNMENT) // ALIGNMENT | 1) * ALIGNMENT


@inner_kernel
def _add_stacks(band: Band, draft: _Draft, group: int, first: int, stop: int, new: int) -> int:
    """Add a group's stacks for the rows `first:stop`, from row `new` on; return their end."""
    rows, curvature, below = draft.rows, draft.curvature, draft.below[group]
    low, high, base, start = draft.edges[group], draft.edges[group + 1], first, new
    for row in range(stop - first):
        below[row] = -1
    if high - low < FEWEST_TRACES:
        return new
    nearest, farthest = draft.squares[low], draft.squares[high - 1]
    while first < stop and not _takes(band, curvature[first], nearest, farthest):
        first += 1
    while first < stop and not _takes(band, curvature[stop - 1], nearest, farthest):
        stop -= 1
    limit = -math.inf
    for row in range(first, stop):
        if row == stop - 1 or curvature[row + 1] > limit:
            curvature[new] = curvature[row]
            limit = curvature[row] + curvature_step(band, nearest, farthest, curvature[row])
            _set_row(rows, new, 0, _FAR, -_FAR)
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


@inner_kernel
def _takes(band: Band, curvature: float, nearest: float, farthest: float) -> bool:
    """Whether the band takes this curve on all the traces between two squares."""
    one, other = curvature * nearest, curvature * farthest
    return band.least_shift <= min(one, other) and max(one, other) < band.most_shift


@inner_kernel
def _nearest(samples: float) -> int:
    return int(np.rint(min(max(samples, -_FAR), _FAR)))


@inner_kernel
def _first_live(band: Band, shift: float) -> int:
    """The first grid sample that the stretch mute leaves on a curve."""
    if band.mute * shift < 1:
        return -_FAR
    return _nearest((band.mute * shift - band.origin) * (1 / band.step) + 0.5)


@inner_kernel
def _add_traces(band: Band, draft: _Draft, row: int, low: int, high: int, term: int) -> int:
    """Add a row's terms of the traces `low:high` from `term` on, and return their end."""
    rows, own, per_step = draft.rows, draft.curvature[row], 1 / band.step
    first, stop = rows[row, FIRST] - REACH, rows[row, STOP] + REACH
    if stop - first <= 2 * REACH:
        return term
    squares, traces = draft.squares[low:high], rows[band.traces + low :]
    for n in range(len(squares)):
        moveout = own * squares[n]
        shift = _nearest(moveout * per_step)
        begin = max(band.table_first - shift, _first_live(band, moveout), first)
        end = min(band.table_stop - shift, stop)
        if begin < end and band.least_shift <= moveout < band.most_shift:
            trace, place = traces[n], (begin, end)
            _set_term(draft, term, trace[ADDRESS] + shift, place, 1.0, moveout * per_step - shift)
            trace[FIRST] = min(trace[FIRST], begin + shift)
            trace[STOP] = max(trace[STOP], end + shift)
            term += 1
        elif moveout > 0 and (begin >= stop or end <= first or moveout >= band.most_shift):
            break  # So it is on all farther traces.
    return term


@inner_kernel
def _add_groups(band: Band, draft: _Draft, row: int, place: int, groups: int, term: int) -> int:
    """Add a row's terms of partial stacks from `term` on, and return their end."""
    rows, curvature, own = draft.rows, draft.curvature, draft.curvature[row]
    first, stop = rows[row, FIRST] - REACH, rows[row, STOP] + REACH
    for column in range(NEAR_TERMS, END_TERMS):
        rows[row, column] = term
        for group in range(groups if stop - first > 2 * REACH else 0):
            lower = draft.below[group, place]
            if lower < 0 or (column == FAR_TERMS and own == curvature[lower]):
                continue
            stack, weight = lower, 1.0
            if own > curvature[lower]:
                share = (own - curvature[lower]) / (curvature[lower + 1] - curvature[lower])
                is_upper = (share > 0.5) == (column == NEAR_TERMS)
                stack, weight = lower + is_upper, share if is_upper else 1 - share
            centre = draft.squares[draft.edges[group]] + draft.squares[draft.edges[group + 1] - 1]
            exact = (own - curvature[stack]) * centre * (0.5 / band.step)
            shift = _nearest(exact)
            live = max(rows[stack, FIRST] - shift, first), min(rows[stack, STOP] - shift, stop)
            _set_term(draft, term, rows[stack, ADDRESS] + shift, live, weight, exact - shift)
            term += live[0] < live[1]
    rows[row, END_TERMS] = term
    return term


@inner_kernel
def _set_term(
    draft: _Draft, term: int, address: int, live: tuple[int, int], weight: float, fraction: float
) -> None:
    place, weights = draft.terms[np.uint64(term)], draft.weights[np.uint64(term)]
    place[ADDRESS], place[FIRST], place[STOP] = address, live[0], live[1]
    weights[0], weights[1] = weight, weight * fraction


@inner_kernel
def _share_ranges(band: Band, traces: Any, lanes: int) -> None:
    """Give the traces that are resampled together one aligned range, which holds all of theirs."""
    for top in range(0, len(traces), lanes):
        first, stop = band.table_stop, band.table_first
        for trace in traces[top : top + lanes]:
            first, stop = min(first, trace[FIRST]), max(stop, trace[STOP])
        first -= first % ALIGNMENT
        for trace in traces[top : top + lanes]:
            trace[FIRST], trace[STOP] = first, max(first, stop + -stop % ALIGNMENT)


@inner_kernel
def _used(rows: Any) -> tuple[int, int]:
    """The range of the rows that have terms."""
    first, stop = len(rows), 0
    for row in range(len(rows)):
        if rows[row, TRACE_TERMS] < rows[row, END_TERMS]:
            first, stop = min(first, row), row + 1
    return min(first, stop), stop
