"""What can be measured of each peak that tells a primary from a multiple, and both from noise."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.peaks import Peaks
from velflow.operators.autopick.posterior import STEP, VelocityGrid

Floats = NDArray[np.float64]

#: The significance at which a peak is as likely to be an event as noise.
CLEAR = 10
NEARBY = 5  # periods, on either side of a peak
_SAME_VELOCITY = 0.03  # in ln(velocity)


def cues_of(peaks: Peaks, events: Peaks, grid: VelocityGrid) -> dict[str, Floats]:
    """The cues of `peaks`, by name. `events` are the peaks of the sparse panel."""
    strength = np.log(peaks.significance / CLEAR)
    floor = first_reflection(events)
    predicted = peg_legs(peaks, events, grid.period)
    row, column = grid.row(peaks.time), grid.column(np.log(peaks.velocity))
    apart = np.rint((_SAME_VELOCITY + peaks.resolution / 4) / STEP).astype(np.int64)
    weight = event_weight(events)
    around = _BoxSums(events, weight, grid)
    is_multiple = peg_legs(events, events, grid.period)
    primaries = _BoxSums(events, weight * (1 - is_multiple), grid)
    before, after, last = row - NEARBY, row + NEARBY, grid.shape[1]
    floor_time = events.time[floor] if floor is not None else math.inf
    bounced = events.time > 2 * floor_time - grid.period
    ringing = (weight * is_multiple).sum() / ((weight * bounced).sum() + 1)
    is_late = peaks.time > 2 * floor_time - grid.period
    return {
        "constant": np.ones(len(row)),
        "strength": np.minimum(strength, 1),
        "excess_strength": np.maximum(strength - 1, 0),
        "share": np.log(peaks.share).clip(-3),
        "evenness": 4 * (peaks.evenness - 0.75),
        "resolution": np.log(peaks.resolution * 5),
        "coarseness": np.log(peaks.resolution * 2).clip(0),
        "fold": np.log(peaks.fold / 30),
        "peg_leg": 2 * predicted,
        "slower": np.log1p(around(before, after, 0, column - apart)),
        "far_slower": np.log1p(primaries(before - NEARBY, after + NEARBY, 0, column - apart - 50)),
        "near_slower": np.log1p(around(before - NEARBY, after + NEARBY, column - apart - 50, column - apart)),
        "lead": np.log1p(primaries(row // 2, row - 1, column - apart - 25, column + apart)),
        "faster": np.log1p(around(before, after, column + apart, last)),
        "faster_above": np.log1p(primaries(row // 2, row, column + apart, last)),
        "slower_below": np.log1p(primaries(row, 3 * row // 2 + NEARBY, 0, column - apart)),
        "slower_multiples": np.log1p(around(before, after, 0, column - apart))
        - np.log1p(primaries(before, after, 0, column - apart)),
        "support": np.log1p(primaries(before, after, column - apart, column + apart)),
        "ringing": 4 * ringing * is_late,
        "late": 1.0 * is_late,
        "above_floor": 1.0 * (peaks.time < floor_time - grid.period),
        "over_floor": np.log(peaks.velocity / (events.velocity[floor] if floor is not None else peaks.velocity)).clip(-0.5, 0.1) * 5,
    }


def event_weight(peaks: Peaks) -> Floats:
    """From 0 for noise and side lobes to 1 for a clear event that is the strongest at its time."""
    return peaks.share**0.5 * peaks.evenness**2 / (1 + (CLEAR / peaks.significance) ** 2)


def first_reflection(peaks: Peaks) -> int | None:
    """The index of the earliest peak that is clearly a reflection, if there is one."""
    clear = np.flatnonzero((event_weight(peaks) > 1 / 2) & (peaks.resolution < 2))
    return int(clear[0]) if len(clear) else None


def first_time_of(*panels: Peaks) -> float:
    """The time of the earliest peak that may well be a reflection; NaN if there is none."""
    times = [peaks.time[event_weight(peaks) > 1 / 4] for peaks in panels]
    return float(min(np.concatenate(times), default=math.nan))


def peg_legs(peaks: Peaks, sources: Peaks, period: float) -> Floats:
    """From 0 to 1, how well each peak matches a `sources` event bounced once more in the top layer.

    Both the time and time × velocity² of a multiple are sums over its legs.
    """
    if (floor := first_reflection(sources)) is None:
        return np.zeros(len(peaks.time))
    square = sources.time * sources.velocity**2
    time = sources.time + sources.time[floor]
    velocity = np.sqrt((square + square[floor]) / time)
    late = 2 * (peaks.time[:, None] - time) / period
    peak, source = np.nonzero(np.abs(late) < 3)
    fast = np.log(peaks.velocity[peak] / velocity[source]) / (0.1 * peaks.resolution[peak] + STEP)
    # A weak source cannot account for a much stronger peak.
    enough = np.minimum(2 * event_weight(sources)[source] / (event_weight(peaks)[peak] + 1e-9), 1)
    surely = np.zeros(len(peaks.time))
    np.maximum.at(surely, peak, enough * np.exp(-(late[peak, source] ** 2 + fast**2) / 2))
    return surely


class _BoxSums:
    """Sums of the peaks' weights over boxes of the grid, whose ends are included."""

    def __init__(self, peaks: Peaks, weight: Floats, grid: VelocityGrid) -> None:
        table = np.zeros(np.add(grid.shape, 1))
        np.add.at(table[1:, 1:], (grid.row(peaks.time), grid.column(np.log(peaks.velocity))), weight)
        self._table = table.cumsum(axis=0).cumsum(axis=1)

    def __call__(self, *ends: NDArray[np.int64] | int) -> Floats:
        """The first and last row, and the first and last column."""
        rows, columns = np.subtract(self._table.shape, 1)
        top, bottom = np.clip(ends[0], 0, rows), np.clip(ends[1] + 1, 0, rows)
        left, right = np.clip(ends[2], 0, columns), np.clip(ends[3] + 1, 0, columns)
        table = self._table
        return (table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]).clip(0)
