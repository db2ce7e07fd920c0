"""Which doubts matter, and so where to check a velocity field first.

A doubtful sample's stake is the harm that its cause can do to a stack, times how reflective the
survey is at that time, times how full the fold is there. It is nothing above the first
reflection or beneath the last, where the stretch mute leaves too little to measure, at the record's
very end, and on the survey's tapering edges. It is little in the `blanks`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from velflow.figures.excerpts import Wanted, read_cmps
from velflow.figures.field_counts import FieldCounts, counts_of
from velflow.figures.patches import Patch, name_box, patches_of
from velflow.figures.places import find_cmp, fold_of
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.velocity.doubt import Doubt
from velflow.store.schema import places_of

# A wrong trend loses a reflection outright. Noise has little to lose, and a short spread stacks
# about as well at any velocity. NONE stands for a low confidence whose cause is not known.
_HARM = {
    Doubt.IMPOSSIBLE_EDIT: 1.0,
    Doubt.BETTER_VELOCITY: 1.0,
    Doubt.MULTIPLES: 1.0,
    Doubt.AT_LIMIT: 1.0,
    Doubt.RESIDUAL_MOVEOUT: 0.6,
    Doubt.NEAR_EDIT: 0.5,
    Doubt.NONE: 0.5,
    Doubt.NOISE: 0.3,
    Doubt.LOW_FOLD: 0.2,
    Doubt.SHORT_SPREAD: 0.05,
}
_WITHOUT_EVENTS = (
    *(Doubt.NONE, Doubt.NOISE, Doubt.LOW_FOLD, Doubt.SHORT_SPREAD, Doubt.ABOVE_REFLECTIONS),
)
_LEAST_REFLECTIVE = 0.1  # of the most reflective time
_END_SECONDS, _END_SHARE = 0.2, 0.1  # of the record, whichever is less: far offsets run off its end
_LEAST_LIVE_SPREAD = 1 / 3
_EDGE_FOLD, _FULL_FOLD = 0.5, 0.8  # of the usual fold
_LEAST_STAKE = 2e-4  # of the whole section's, were it all wrong
_NEARLY_WORST = 0.9
_LEAST_CORE = 1 / 3
# A time is blank if this share of the CMPs has no event. The rest is clear if as much is trusted.
_NEARLY_ALL = 0.9
_BLANK_FRINGE = 0.04  # seconds: trust fades over about a period
_BLANK_HARM = 0.1  # of that of other noise
_TRIED_AT_ONCE = 4096
_APART = 12.5  # half the default reach of an edit


class Check(NamedTuple):
    """A patch of one `doubt`, `where` it is in words, and its `share` of all samples.

    It is at its worst at the CMP at `position`, and at `time`.
    """

    doubt: Doubt
    where: str
    share: float
    position: int
    time: float


class Stakes:
    """Those of a `field` that has a `confidence`. It is read unless its `counts` are given."""

    def __init__(self, field: xr.Dataset, counts: FieldCounts | None = None) -> None:
        self._field, self._counts = field, counts or counts_of(field)
        *across, times = self._counts.axes
        sides, cell = [len(axis.starts) for axis in across], self._counts.cell
        cmps = np.bincount(cell, minlength=math.prod(sides))
        self._samples = np.multiply.outer(cmps.reshape(sides), np.bincount(times.cell))
        fullness = np.bincount(cell, _fullness(field), len(cmps)) / cmps.clip(1)
        first, last = times.first[0], times.last[-1]
        is_early = times.last <= last - min(_END_SECONDS, _END_SHARE * (last - first))
        is_measurable = is_early & (times.last >= self._first_measurable_time())
        self._inside = np.multiply.outer(fullness.reshape(sides), is_measurable)
        self._weight = self._inside * self._reflectivity()

    def core_share(self, doubt: Doubt | None = None) -> float:
        """The share that is trusted, or has a `doubt`, of all that lies beneath the first
        reflection, and off the survey's edges and the record's end."""
        return self._share(self._inside > 0, doubt)

    @cached_property
    def blanks(self) -> list[tuple[float, float]]:
        """The spans of time in which no event stands out anywhere, the longest first.

        There are none unless nearly all else is trusted or edited: noisy surveys have such times.
        """
        times = self._counts.axes[-1]
        runs = scipy.ndimage.find_objects(scipy.ndimage.label(self._is_blank)[0])
        spans = [(float(times.first[x.start]), float(times.last[x.stop - 1])) for (x,) in runs]
        return sorted(spans, key=lambda span: span[0] - span[1])

    @cached_property
    def _is_blank(self) -> NDArray[np.bool_]:
        counts, is_inside = self._counts.causes_by_cell, self._inside > 0
        inside, noise, above = (
            (is_inside * cells).reshape(-1, is_inside.shape[-1]).sum(axis=0)
            for cells in (
                self._samples,
                *(counts.get(x, 0) for x in (Doubt.NOISE, Doubt.ABOVE_REFLECTIONS)),
            )
        )
        is_blank = (noise > above) & (noise + above >= _NEARLY_ALL * inside)
        clear = sum(self._share(is_inside & ~is_blank, each) for each in (None, Doubt.EDITED))
        return np.asarray(is_blank & (clear >= _NEARLY_ALL))

    def _share(self, is_inside: NDArray[np.bool_], doubt: Doubt | None = None) -> float:
        counts = self._counts.causes_by_cell
        inside = self._samples[is_inside].sum()
        inner = {each: cells[is_inside].sum() for each, cells in counts.items()}
        # A survey that shows next to no reflections must not pass for a good one.
        core = max(inside - inner.get(Doubt.ABOVE_REFLECTIONS, 0), _LEAST_CORE * inside, 1)
        return float(
            (inside - sum(inner.values()) if doubt is None else inner.get(doubt, 0)) / core
        )

    @cached_property
    def checks(self) -> list[Check]:
        """The patches of doubt that matter, the one with the most at stake first."""
        least = _LEAST_STAKE * (self._weight * self._samples).sum()
        found = [
            (stake, self._check(doubt, patch))
            for doubt, stakes in self._by_cause.items()
            for patch in patches_of(stakes)
            if (stake := patch.values.sum()) > least
        ]
        return [check for _, check in sorted(found, key=lambda pair: -pair[0])]

    def to_check(self, most: int, apart: float = _APART) -> list[int]:
        """The positions of up to `most` CMPs, none within `apart` numbers of another.

        Those of the `checks` come first, and then any others by what is at stake there.
        """
        by_cell = sum(self._by_cause.values(), 0 * self._weight).sum(axis=-1)
        stake = (by_cell / self._samples.sum(axis=-1).clip(1)).ravel()[self._counts.cell]
        rest = np.lexsort((self._counts.mean_confidence, -stake))[: np.count_nonzero(stake)]
        order = np.array([*(check.position for check in self.checks), *rest], np.int64)
        return _spread_out(order, places_of(self._field), most, apart)

    @cached_property
    def _by_cause(self) -> dict[Doubt, NDArray[np.float64]]:
        counts, times = self._counts.causes_by_cell, self._counts.axes[-1]
        stakes = {x: harm * self._weight * counts[x] for x, harm in _HARM.items() if x in counts}
        is_near = np.zeros(len(times.starts), bool)
        for first, last in self.blanks:
            is_near |= (times.last >= first - _BLANK_FRINGE) & (times.first <= last + _BLANK_FRINGE)
        if is_near.any():
            stakes[Doubt.NOISE][..., is_near] *= _BLANK_HARM
        return stakes

    def _first_measurable_time(self) -> float:
        """That at which the stretch mute leaves enough of the spread, or trust begins if sooner."""
        field, time = self._field, self._field["time"].values
        if "max_offset" not in field.coords:
            return float(time[0])
        (one,) = read_cmps(Wanted(field, [find_cmp(field)], ["stacking_velocity"]))
        live = one["stacking_velocity"].values[0] * time * math.sqrt(DEFAULT_STRETCH**2 - 1)
        is_live = live >= _LEAST_LIVE_SPREAD * np.median(field["max_offset"].values)
        is_trusted = self._counts.trusted_by_time >= _LEAST_REFLECTIVE * field.sizes["cmp"]
        return float(time[np.argmax(is_live | is_trusted)])

    def _reflectivity(self) -> NDArray[np.float64]:
        """For each cell of time, how many CMPs have an event then, against the most that do."""
        counts, sides = self._counts.causes_by_cell, tuple(range(self._samples.ndim - 1))
        events = self._samples - sum(counts.get(doubt, 0) for doubt in _WITHOUT_EVENTS)
        share = (self._inside * events).sum(axis=sides) / self._samples.sum(axis=sides)
        if not share.any():
            return np.ones(len(share))
        share /= share.max()
        first, last = np.flatnonzero(share >= _LEAST_REFLECTIVE)[[0, -1]]
        reflective = np.zeros(len(share))
        reflective[first : last + 1] = share[first : last + 1].clip(_LEAST_REFLECTIVE)
        return reflective

    def _check(self, doubt: Doubt, patch: Patch) -> Check:
        counts, (box, values) = self._counts, patch
        worst = _middle_of_worst(values.sum(axis=-1))
        cell = [cells.start + at for cells, at in zip(box, worst, strict=False)]
        members = np.flatnonzero(counts.cell == np.ravel_multi_index(cell, self._weight.shape[:-1]))
        position = int(members[counts.mean_confidence[members].argmin()])
        doubtful = counts.causes_by_cell[doubt][box] * (values > 0)
        time = counts.axes[-1].first[box[-1].start + _middle_of_worst(doubtful[worst])[0]]
        share = doubtful.sum() / self._samples.sum()
        where = name_box(self._field, counts.axes, box)
        return Check(doubt, where, float(share), position, float(time))


def _spread_out(order: NDArray[Any], places: NDArray[Any], most: int, apart: float) -> list[int]:
    """Up to `most` of the positions in `order`, no two of whose `places` are within `apart`.

    `places` are (cmp, 1) CMP numbers or (cmp, 2) inlines and crosslines.
    """

    def apart_from(position: int, others: NDArray[Any]) -> NDArray[Any]:
        return others[np.linalg.norm(places[others] - places[position], axis=1) > apart]

    found: list[int] = []
    for first in range(0, len(order), _TRIED_AT_ONCE):
        left = order[first : first + _TRIED_AT_ONCE]
        for position in found:
            left = apart_from(position, left)
        while len(left) and len(found) < most:
            found.append(int(left[0]))
            left = apart_from(found[-1], left)
        if len(found) == most:
            break
    return found


def _fullness(field: xr.Dataset) -> NDArray[np.float64]:
    """For each CMP, from 0 on a tapering edge to 1 at full fold."""
    fold = fold_of(field)
    if fold is None or not (usual := np.quantile(np.nan_to_num(fold), 0.75)) > 0:
        return np.ones(field.sizes["cmp"])
    return np.interp(np.nan_to_num(fold) / usual, (_EDGE_FOLD, _FULL_FOLD), (0, 1))


def _middle_of_worst(values: NDArray[Any]) -> tuple[int, ...]:
    """The index, among those of nearly the largest value, that is nearest to their middle."""
    worst = np.argwhere(values >= _NEARLY_WORST * values.max())
    return tuple(worst[np.linalg.norm(worst - worst.mean(axis=0), axis=1).argmin()].tolist())
