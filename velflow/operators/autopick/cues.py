"""What can be measured of each peak that tells a primary from a multiple, and both from a stray."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.peaks import CLEAR, Peaks, distinct_step
from velflow.operators.autopick.posterior import STEP, VelocityGrid

Floats = NDArray[np.float64]
Indices = NDArray[np.int64] | int

#: How many periods on either side of a time are near it.
NEARBY = 5
#: In ln(velocity): how much a primary has usually risen since half its time. A multiple has not.
USUAL_RISE = 0.1
_OUTLIERS = 0.2  # the share of earlier events that may lie outside their range, at either end
_FLOORS_TRIED = 4
_WATER_ERROR = 0.07  # in ln(velocity), from the dip of a sea floor
_FULL_RINGING = 0.35  # the share of events that match a predicted multiple beneath any hard floor
_PREDICTION_ERROR = 0.1  # of the resolution, in the velocity of a predicted multiple


class CuedPeaks(NamedTuple):
    """The `peaks` of one panel, and their `cues` by name. docs/picking.md defines each."""

    peaks: Peaks
    cues: dict[str, Floats]


class Events:
    """The peaks of the sparse panel, as the surroundings in which any other peak is judged.

    `water` is the speed of sound in water, in the unit of the peaks.
    """

    def __init__(self, peaks: Peaks, grid: VelocityGrid, water: float) -> None:
        self._peaks, self._grid, self._weight = peaks, grid, event_weight(peaks)
        floors = [(self._explained_by(floor), floor) for floor in self._possible_floors()]
        explained, self._floor = max(floors, key=lambda pair: pair[0])
        late = self._weight @ self._may_have_bounced(peaks, self._floor)
        # Evenly spaced beds match as multiples do, but only water rings for long.
        self._ringing = np.clip(explained / (late + 1), 0, _FULL_RINGING)
        self._ringing *= _wetness(self._floor, water)
        self._first = first = floors[0][1]
        depth = first.time.sum() / grid.period
        self._sea = _wetness(first, water) * min(depth / (2 * NEARBY), 1)
        multiples = self._weight * self._peg_legs(peaks, self._floor)
        self._all = _BoxSums(peaks, self._weight, grid)
        self._primaries = _BoxSums(peaks, self._weight - multiples, grid)

    def cued(self, peaks: Peaks, **known: Floats | float) -> CuedPeaks:
        """`known` are further cues, such as the kind of panel."""
        grid, primaries = self._grid, self._primaries
        place, row = np.log(peaks.velocity), grid.row(peaks.time)
        column, apart = grid.column(place), np.rint(distinct_step(peaks.resolution) / STEP)
        slower, faster = column - apart.astype(np.int64), column + apart.astype(np.int64)
        nearby, above = (row - NEARBY, row + NEARBY), (row // 2, row - 1)
        strength = np.log(peaks.significance / CLEAR)
        every = np.arange(grid.shape[0])
        top, top_support = self._all.quantile(every // 3, 2 * every // 3, 1 - _OUTLIERS)[:, row]
        bottom, bottom_support = self._all.quantile(0, every - NEARBY, _OUTLIERS)[:, row]
        cues = {
            "constant": 1,
            "strength": np.minimum(strength, 1),
            "excess_strength": np.maximum(strength - 1, 0),
            "share": np.log(peaks.share),
            "evenness": peaks.evenness,
            "resolution": np.log(peaks.resolution),
            "peg_leg": self._peg_legs(peaks, self._floor),
            "ringing": self._ringing * self._may_have_bounced(peaks, self._floor),
            "under_sea": self._sea * self._may_have_bounced(peaks, self._first),
            "slower_multiples": np.log1p(self._all(nearby, (0, slower)))
            - np.log1p(primaries(nearby, (0, slower))),
            "alike_nearby": np.log1p(primaries(nearby, (slower, faster))),
            "alike_above": np.log1p(primaries(above, (slower - round(USUAL_RISE / STEP), faster))),
            "no_rise": top_support * np.clip(top + USUAL_RISE - place, 0, 2 * USUAL_RISE),
            "too_slow": bottom_support * np.clip(bottom - USUAL_RISE - place, 0, 2 * USUAL_RISE),
        }
        zeros = np.zeros(len(row))
        return CuedPeaks(peaks, {name: zeros + cue for name, cue in (cues | known).items()})

    def _possible_floors(self) -> list[Peaks]:
        """The earliest events, each by itself. The first may be the multiple of a muted floor."""
        early = np.flatnonzero(self._weight > 1 / 4)[:_FLOORS_TRIED]
        first = self._peaks.chosen(early[:1])
        others = [self._peaks.chosen(index[None]) for index in early[1:]]
        return [first, *others, first._replace(time=first.time / 2)]

    def _may_have_bounced(self, peaks: Peaks, floor: Peaks) -> NDArray[np.bool_]:
        return peaks.time > 2 * floor.time.min(initial=math.inf) - self._grid.period

    def _explained_by(self, floor: Peaks) -> float:
        """The weight of the events that are peg-legs from this `floor`, beyond chance."""
        later = floor._replace(time=floor.time + 2 * self._grid.period)
        by_chance = self._peg_legs(self._peaks, later)
        return float(self._weight @ (self._peg_legs(self._peaks, floor) - by_chance))

    def _peg_legs(self, peaks: Peaks, floor: Peaks) -> Floats:
        """From 0 to 1, how well each peak matches an event that bounced once more off the `floor`.

        Both the time and time × velocity² of a multiple are sums over its legs.
        """
        sources, match = self._peaks, np.zeros(len(peaks.time))
        if not len(floor.time):
            return match
        time = sources.time + floor.time
        square = sources.time * sources.velocity**2 + floor.time * floor.velocity**2
        period = self._grid.period
        peak, source = np.nonzero(np.abs(peaks.time[:, None] - time) < period)
        late = 2 * (peaks.time[peak] - time[source]) / period
        fast = np.log(peaks.velocity[peak] / np.sqrt(square / time)[source])
        fast /= _PREDICTION_ERROR * peaks.resolution[peak] + STEP
        # A weak source cannot account for a much stronger peak.
        enough = np.minimum(2 * self._weight[source] / event_weight(peaks)[peak], 1)
        np.maximum.at(match, peak, enough * np.exp(-(late**2 + fast**2) / 2))
        return match


def _wetness(floor: Peaks, water: float) -> float:
    """From 0 to 1, how near the velocity of a `floor` is to that of `water`; 0 if there is none."""
    return float(np.sum(1 / (1 + (np.log(floor.velocity / water) / _WATER_ERROR) ** 4)))


def event_weight(peaks: Peaks) -> Floats:
    """From 0 for noise and side lobes to 1 for a clear event that is the strongest at its time."""
    return np.sqrt(peaks.share) * peaks.evenness**2 / (1 + (CLEAR / peaks.significance) ** 2)


def first_time_of(*panels: Peaks) -> float:
    """The time of the earliest peak that might be a reflection; NaN if there is none."""
    times = [peaks.time[event_weight(peaks) > 1 / CLEAR] for peaks in panels]
    return float(min(np.concatenate(times), default=math.nan))


class _BoxSums:
    """Sums of the peaks' weights over boxes of the grid."""

    def __init__(self, peaks: Peaks, weight: Floats, grid: VelocityGrid) -> None:
        table = np.zeros(np.add(grid.shape, 1))
        place = grid.row(peaks.time), grid.column(np.log(peaks.velocity))
        np.add.at(table[1:, 1:], place, weight)
        self._table, self._grid = table.cumsum(axis=0).cumsum(axis=1), grid

    def quantile(self, first: Indices, last: NDArray[np.int64], share: float) -> Floats:
        """For each run of rows: a quantile of its ln(velocity), and from 0 to 1 its support."""
        sums = (self._table[last.clip(-1) + 1] - self._table[first])[:, 1:]
        total = sums[:, -1]
        column = (sums >= share * total[:, None]).argmax(axis=1)
        return np.array([self._grid.log_velocity[column], total / (total + 1 / 2)])

    def __call__(self, rows: tuple[Indices, Indices], columns: tuple[Indices, Indices]) -> Floats:
        """Each box runs from the first of its `rows` and `columns` to the second, inclusive."""
        table = self._table
        (top, bottom), (left, right) = (
            (np.clip(first, 0, size - 1), np.clip(last + 1, 0, size - 1))
            for (first, last), size in zip((rows, columns), table.shape, strict=True)
        )
        sums = table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]
        return np.maximum(sums, 0)
