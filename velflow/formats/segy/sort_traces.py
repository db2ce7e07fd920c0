"""Sorting a survey's traces into gathers, in few enough bytes a trace to do it on the driver."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.trace_table import TraceTable

_STEP = 2**16  # rows at a time, to keep temporaries small


@dataclass(frozen=True)
class Gathers:
    """Gather `i` is rows ``start[i]:start[i + 1]`` of `trace` and `offset`.

    `trace` counts through the survey's files from 0. Within a gather, absolute offsets ascend.
    `keys` holds the gathers' numbers, or their inline and crossline numbers, in ascending order.
    `centre` is their x and y, NaN where unknown, and `scatter` the traces' RMS distance from it.
    """

    keys: list[NDArray[np.int64]]
    start: NDArray[np.int64]
    trace: NDArray[np.int64]
    offset: NDArray[np.float32]
    centre: NDArray[np.float64] | None
    scatter: float
    duplicates: int

    @property
    def fold(self) -> NDArray[np.int64]:
        return np.diff(self.start)

    def shared(self, column: NDArray[Any]) -> NDArray[np.int64] | None:
        """Each gather's value in a column of the survey's traces, if none has two."""
        values = column[self.trace]
        least, most = (way.reduceat(values, self.start[:-1]) for way in (np.minimum, np.maximum))
        return least.astype(np.int64) if np.array_equal(least, most) else None


def sort_into_gathers(
    keys: list[NDArray[Any]],
    table: TraceTable,
    live: NDArray[np.bool_],
    offset: NDArray[np.float32],
    keep_duplicates: bool,
) -> Gathers:
    """Sort the live traces. The result does not depend on their order in the files."""
    gather, labels = _number_gathers(keys, live)
    count = len(labels[0])
    centre, scatter = _centres(gather, count, table.columns.pop("x"), table.columns.pop("y"))

    # One integer sorts by gather, absolute offset and sign: a float's bits order as its size does.
    rank = gather.astype(np.uint64)
    del gather
    rank <<= np.uint64(32)
    bits = offset.view(np.uint32)
    rank |= bits << np.uint32(1) | (offset > 0)
    trace = np.argsort(rank, kind="stable")[: np.count_nonzero(live)]
    rank.sort()
    rank = rank[: len(trace)]
    start = np.searchsorted(rank, np.arange(count + 1, dtype=np.uint64) << np.uint64(32))

    copies = _order_ties(trace, rank, start, table.columns.pop("fingerprint"))
    del rank
    if len(copies) and not keep_duplicates:
        trace, start = np.delete(trace, copies), start - np.searchsorted(copies, start)
    return Gathers(labels, start, trace, offset[trace], centre, scatter, len(copies))


def _number_gathers(
    keys: list[NDArray[Any]], live: NDArray[np.bool_]
) -> tuple[NDArray[np.uint32], list[NDArray[np.int64]]]:
    """Each trace's gather, from 0, with one past the last for no gather; and the gathers' keys."""
    steps = [slice(first, first + _STEP) for first in range(0, len(live), _STEP)]

    def distinct(values_in: Any) -> NDArray[np.int64]:
        parts = [np.unique(values_in(rows)[live[rows]]) for rows in steps]
        return np.unique(np.concatenate(parts)).astype(np.int64)

    axes = [distinct(key.__getitem__) for key in keys]
    shape = [len(axis) for axis in axes]

    def cell(rows: slice) -> Any:
        places = [np.searchsorted(axis, key[rows]) for axis, key in zip(axes, keys, strict=True)]
        return np.ravel_multi_index(places, shape, mode="clip")

    occupied = distinct(cell)
    gather = np.empty(len(live), np.uint32)
    for rows in steps:
        gather[rows] = np.where(live[rows], np.searchsorted(occupied, cell(rows)), len(occupied))
    places = np.unravel_index(occupied, shape)
    return gather, [axis[place] for axis, place in zip(axes, places, strict=True)]


def _centres(
    gather: NDArray[np.uint32], count: int, x: NDArray[np.float64], y: NDArray[np.float64]
) -> tuple[NDArray[np.float64] | None, float]:
    """The mean position of each gather's traces, leaving out those that give none."""
    placed = ((x != 0) | (y != 0)) & (gather < count)
    if not placed.any():
        return None, 0.0
    steps = [slice(first, first + _STEP) for first in range(0, len(x), _STEP)]
    totals = np.zeros((3, count + 1))
    for rows in steps:
        for total, values in zip(totals, (x[rows], y[rows], placed[rows] * 1.0), strict=True):
            np.add.at(total, gather[rows], values)
    # Rounding hides the order of the sums.
    centre = np.round(totals[:2] / np.maximum(totals[2], 1), 4)
    squares = sum(
        np.sum((np.array([x[rows], y[rows]]) - centre[:, gather[rows]]) ** 2, where=placed[rows])
        for rows in steps
    )
    centre, unplaced = centre[:, :count], totals[2, :count] == 0
    if unplaced.any():
        # On a line measured from its own start, (0, 0) is a true position and not a missing one.
        distance = np.hypot(*centre[:, ~unplaced])
        if unplaced.sum() > 1 or distance.min() > 0.5 * distance.max():
            centre[:, unplaced] = np.nan
    return centre, float(np.sqrt(squares / np.count_nonzero(placed)))


def _order_ties(
    trace: NDArray[np.int64],
    rank: NDArray[np.uint64],
    start: NDArray[np.int64],
    fingerprint: NDArray[np.uint64],
) -> NDArray[np.int64]:
    """Order traces of one gather and offset by fingerprint; return the rows that are repeats."""
    edges = np.unique([*start[np.searchsorted(start, range(0, len(trace), _STEP))], len(trace)])
    copies = [np.empty(0, np.int64)]
    for first, end in pairwise(edges):
        tied = rank[first + 1 : end] == rank[first : end - 1]
        if tied.any():
            rows = trace[first:end]
            rows[:] = rows[np.lexsort((fingerprint[rows], rank[first:end]))]
            prints = fingerprint[rows]
            copies.append(first + 1 + np.flatnonzero(tied & (prints[1:] == prints[:-1])))
    return np.concatenate(copies)
