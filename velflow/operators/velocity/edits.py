"""Making automatic velocities pass through the picks that someone has edited."""

from __future__ import annotations

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.velocity.doubt import TOLERANCE

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_TINY = 1e-12
_FILE_ROUNDING = 0.0051  # m/s or ft/s: a pick file has two decimals


class Action(StrEnum):
    """What a row of an edits file asks for. The words are written in files, so none may change."""

    #: The function passes through it.
    PICK = "pick"
    #: The same, and this CMP's function is straight lines through its picks alone.
    ONLY = "only"
    #: The automatic pick here gives way to a straight line between the rows above and below.
    DELETE = "delete"
    #: The function passes through it, as the end of such a line, but nobody vouches for it.
    KEEP = "keep"


class Edit(NamedTuple):
    """The rows of one CMP: times in seconds, ascending, and their velocities.

    `place` is a CMP number, or an inline and a crossline. If it is empty, they hold everywhere.
    Without an `action` for each row, all are picks. `automatic` is the function that was edited,
    on the field's times, if the field has that place.
    """

    place: tuple[int, ...]
    time: Floats
    velocity: Floats
    action: tuple[Action, ...] = ()
    automatic: NDArray[np.floating] | None = None

    def asks(self, *actions: Action) -> Mask:
        """Which rows have one of these `actions`."""
        return np.array([x in actions for x in self.action or [Action.PICK] * len(self.time)], bool)

    def rows(self, chosen: Mask) -> Edit:
        """Just the `chosen` rows."""
        action = tuple(x for x, is_chosen in zip(self.action, chosen, strict=False) if is_chosen)
        return self._replace(time=self.time[chosen], velocity=self.velocity[chosen], action=action)

    @property
    def picks(self) -> Edit:
        """The rows that someone vouches for."""
        return self.rows(self.asks(Action.PICK, Action.ONLY))

    @property
    def knots(self) -> Edit:
        """The rows that the function passes through."""
        return self.picks if Action.ONLY in self.action else self.rows(~self.asks(Action.DELETE))


class Reach(NamedTuple):
    """How far an edit has effect: in CMP (or inline and crossline) numbers, and in seconds."""

    cmps: float
    seconds: float


class Revision(NamedTuple):
    """The `rows` of a block that edits reach, each (row, time).

    `support`, from 0 to 1, is how far the `revised` velocity rests on someone's picks.
    """

    rows: NDArray[np.int64]
    automatic: Floats
    revised: Floats
    support: Floats


def reaching(edits: Sequence[Edit], places: NDArray[np.number], reach: Reach) -> list[Edit]:
    """Those of `edits` that affect any of `places`, which is (cmp, 1) or (cmp, 2)."""
    return [edit for edit in edits if np.any(distance_to(edit, places) < reach.cmps)]


def is_reached(edits: Sequence[Edit], places: NDArray[np.number], reach: Reach) -> Mask:
    """For each of `places`, whether any of `edits` affects it."""
    reached = np.zeros(len(places), bool)
    for edit in edits:
        reached |= distance_to(edit, places) < reach.cmps
    return reached


def distance_to(edit: Edit, places: NDArray[np.number]) -> Floats:
    """From each of `places`, in CMP (or inline and crossline) numbers."""
    if not edit.place:
        return np.zeros(len(places))
    return np.sqrt(np.square(places - np.array(edit.place, float)).sum(axis=1))


def revised(
    velocity: NDArray[np.floating],
    places: NDArray[np.number],
    time: Floats,
    edits: Sequence[Edit],
    reach: Reach,
) -> NDArray[np.float32]:
    """The `velocity` (cmp, time) at `places`, once it follows the `edits`."""
    result, change = velocity.astype(np.float32), revision(velocity, places, time, edits, reach)
    result[change.rows] = change.revised
    return result


def revision(
    velocity: NDArray[np.floating],
    places: NDArray[np.number],
    time: Floats,
    edits: Sequence[Edit],
    reach: Reach,
) -> Revision:
    """What the `edits` make of the `velocity` (cmp, time) at `places`.

    Each edited CMP has a nearness `n` to every sample, which falls linearly from 1 at its picks,
    and between close ones, to 0 at the `reach`. The changes that the edited CMPs ask for are
    averaged with the weights `n / (1 − n)`, an inverse-distance mean that is exact at the picks.
    The sample takes the share `3s² − 2s³` of that mean, where `s = min(Σn, 1)`.

    A CMP is drawn toward the edited velocities, not shifted by the edited CMP's own error, so a
    neighbour that was right stays right. And it is drawn no further than `_allowed_change`.
    """
    edits = reaching(edits, places, reach)
    affected = np.flatnonzero(is_reached(edits, places, reach))
    automatic = _bridged(velocity[affected], time)
    distances = [distance_to(edit, places[affected]) for edit in edits]
    nearness, to_picks, weights, wanted, allowed = np.zeros((5, *automatic.shape))
    for edit, distance in zip(edits, distances, strict=True):
        rows, knots, replaced = distance < reach.cmps, edit.knots, _replaced(time, edit)
        across = 1 - distance[rows, None] / reach.cmps
        joined = np.maximum(_joined(time, knots, reach.seconds), replaced)
        near, weight = _nearness_and_weight(time, edit, across, reach.seconds)
        change = _through(automatic[rows], time, knots, joined) - automatic[rows]
        own = automatic[rows] if not edit.place else _own_function(edit, time)
        most = automatic[rows] * _allowed_change(own, time, knots, replaced)
        nearness[rows] += near
        to_picks[rows] += across * _nearness(time, edit.picks, reach.seconds)
        weights[rows] += weight
        wanted[rows] += weight * change
        allowed[rows] += weight * np.clip(change, -most, most)

    weights = np.maximum(weights, _TINY**2)
    change = _smooth_step(nearness) * allowed / weights
    blended = automatic + change
    for edit, distance in zip(edits, distances, strict=True):
        for row in np.flatnonzero(distance == 0):
            blended[row] += _between_samples(automatic[row], blended[row], time, edit.knots)
    support = _smooth_step(to_picks) * agreement((wanted / weights - change) / automatic)
    return Revision(affected, automatic, blended, support)


def changes_by_pick(
    automatic: Floats, time: Floats, edits: Sequence[Edit], distances: Floats, reach: Reach
) -> list[Floats]:
    """For each edit, (row, time): about the fraction by which that row changes one CMP.

    The CMP has this `automatic` function, and lies at `distances`, all within the `reach`.
    """
    pairs = zip(edits, 1 - distances / reach.cmps, strict=True)
    near, weights = np.stack(
        [_nearness_and_weight(time, edit, across, reach.seconds) for edit, across in pairs], axis=1
    )
    shares = _smooth_step(near.sum(axis=0)) * weights / np.maximum(weights.sum(axis=0), _TINY**2)
    changes = []
    for edit, share in zip(edits, shares, strict=True):
        own = _own_function(edit, time)
        before = np.interp(edit.time, time, automatic if own is None else own[0])
        after = np.interp(edit.time, edit.knots.time, edit.knots.velocity)
        before = np.where(before > 0, before, _TINY)  # an imported field may hold zeros
        # Rows that did not move still count a little: the lines between them may be new.
        moved = np.abs(after - before) / before + _TINY
        changes.append(moved[:, None] * share * _interpolator(time, edit.time).T)
    return changes


def agreement(difference: Floats) -> Floats:
    """The share of a pick's confidence that holds for a velocity so far from it, as a fraction."""
    return 0.5 ** np.square(difference / TOLERANCE)


def corrections(functions: Floats, time: Floats, knots: Edit) -> Floats:
    """How far each knot lies from each of `functions`; 0 if that is only the file's rounding."""
    gap = knots.velocity - functions @ _interpolator(knots.time, time).T
    return np.where(np.abs(gap) <= _FILE_ROUNDING, 0, gap)


def _nearness_and_weight(
    time: Floats, edit: Edit, across: Floats, seconds: float
) -> tuple[Floats, Floats]:
    """An edit's `n` and `n / (1 − n)` of `revision`, at CMPs whose own nearness is `across`."""
    near = across * np.maximum(_nearness(time, edit.knots, seconds), _replaced(time, edit))
    return near, near / (1 - near + _TINY)


def _own_function(edit: Edit, time: Floats) -> Floats | None:
    if edit.automatic is None or not np.isfinite(edit.automatic).any():
        return None
    return _bridged(edit.automatic[None], time)


def _allowed_change(own: Floats | None, time: Floats, knots: Edit, replaced: Mask) -> Floats:
    """At each time, the fraction by which an edit may change any velocity.

    Picks that moved less than `TOLERANCE` from their `own` automatic function accept it, and move
    nothing further than they moved. From twice that they overrule it, and have no limit.
    """
    if own is None:
        return np.full(len(time), np.inf)
    moved = np.abs(corrections(own, time, knots)) @ _interpolator(time, knots.time).T
    to_line = np.abs(np.interp(time, knots.time, knots.velocity) - own)
    share = np.maximum(moved, replaced * to_line) / own
    return share / (1 - _smooth_step(share / TOLERANCE - 1) + _TINY)


def _smooth_step(value: Floats) -> Floats:
    value = np.clip(value, 0, 1)
    return value * value * (3 - 2 * value)


def _bridged(velocity: NDArray[np.floating], time: Floats) -> Floats:
    """`velocity` with its NaN interpolated in time, as `--picks` does."""
    velocity = velocity.astype(np.float64)
    known = np.isfinite(velocity)
    for row in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        velocity[row] = np.interp(time, time[known[row]], velocity[row, known[row]])
    return velocity


def _replaced(time: Floats, edit: Edit) -> Mask:
    """The times at which the user has thrown the automatic function away."""
    if Action.ONLY in edit.action:
        return np.ones(len(time), bool)
    ends = edit.knots.time
    gaps = np.searchsorted(ends, edit.time[edit.asks(Action.DELETE)])
    return np.isin(np.searchsorted(ends, time), gaps)


def _nearness(time: Floats, edit: Edit, seconds: float) -> Floats:
    """At each time: 1 at the rows and between close ones, falling to 0 at `seconds` from them."""
    if not len(edit.time):
        return np.zeros(len(time))
    to_nearest = np.abs(time - edit.time[:, None]).min(axis=0)
    return np.maximum(1 - to_nearest / seconds, _joined(time, edit, seconds))


def _joined(time: Floats, edit: Edit, seconds: float) -> Floats:
    """At each time: 1 between rows up to twice `seconds` apart, falling to 0 at three times."""
    gaps = np.clip(3 - np.diff(edit.time) / seconds, 0, 1)
    return np.r_[0, gaps, 0][np.searchsorted(edit.time, time)]


def _through(automatic: Floats, time: Floats, knots: Edit, joined: Floats) -> Floats:
    """Each function through the knots: straight where they are `joined`, and scaled elsewhere."""
    ratio = knots.velocity / (automatic @ _interpolator(knots.time, time).T)
    scaled = automatic * (ratio @ _interpolator(time, knots.time).T)
    straight = np.interp(time, knots.time, knots.velocity)
    return scaled + joined * (straight - scaled)


def _between_samples(automatic: Floats, blended: Floats, time: Floats, knots: Edit) -> Floats:
    """The least change that takes `blended` through knots that lie between its samples."""
    matrix = _interpolator(knots.time, time)
    missed = np.nan_to_num(corrections(automatic, time, knots) - matrix @ (blended - automatic))
    return matrix.T @ np.linalg.lstsq(matrix @ matrix.T, missed)[0]


def _interpolator(wanted: Floats, known: Floats) -> Floats:
    """The matrix (wanted, known) of linear interpolation, which holds the end values."""
    index = np.arange(len(known))
    return np.maximum(1 - np.abs(np.interp(wanted, known, index)[:, None] - index), 0)
