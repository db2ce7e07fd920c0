"""Making automatic velocities pass through the picks that someone has edited."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.velocity.doubt import TOLERANCE, TRUSTED, Doubt, doubt_where_untrusted

_TINY = 1e-12


class Edit(NamedTuple):
    """The edited picks of one CMP: times in seconds, ascending, and their velocities.

    `place` is a CMP number, or an inline and a crossline. If it is empty, they hold everywhere.
    """

    place: tuple[int, ...]
    time: NDArray[np.float64]
    velocity: NDArray[np.float64]


class Reach(NamedTuple):
    """How far an edit has effect: in CMP (or inline and crossline) numbers, and in seconds."""

    cmps: float
    seconds: float


def reaching(edits: Sequence[Edit], places: NDArray[np.number], reach: Reach) -> list[Edit]:
    """Those of `edits` that affect any of `places`, which is (cmp, 1) or (cmp, 2)."""
    return [edit for edit in edits if np.any(_distance(edit, places) < reach.cmps)]


def is_reached(
    edits: Sequence[Edit], places: NDArray[np.number], reach: Reach
) -> NDArray[np.bool_]:
    """For each of `places`, whether any of `edits` affects it."""
    reached = np.zeros(len(places), bool)
    for edit in edits:
        reached |= _distance(edit, places) < reach.cmps
    return reached


def revised(
    velocity: NDArray[np.floating],
    confidence: NDArray[np.floating],
    places: NDArray[np.number],
    time: NDArray[np.float64],
    edits: Sequence[Edit],
    reach: Reach,
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The `velocity` and `confidence` (cmp, time) at `places`, once they follow the `edits`.

    Each edited CMP has a nearness `n` to every sample, which falls linearly from 1 at its picks,
    and between close ones, to 0 at the `reach`. The edited velocities are averaged with the weights
    `n / (1 − n)`, an inverse-distance mean that is exact at the picks. The sample moves toward that
    mean by the share `3s² − 2s³`, where `s = min(Σn, 1)`.

    A CMP is drawn toward the edited velocities, not shifted by the edited CMP's own error. So a
    neighbour that was right stays right, and no CMP depends on another's automatic picks.
    """
    result, trust = velocity.astype(np.float32), confidence.astype(np.float32)
    edits = reaching(edits, places, reach)
    if not edits:
        return result, trust
    distances = np.array([_distance(edit, places) for edit in edits])
    affected = np.flatnonzero(is_reached(edits, places, reach))
    automatic = _bridged(velocity[affected], time)
    nearness, weights, pulled = np.zeros((3, *automatic.shape))
    for edit, distance in zip(edits, distances[:, affected], strict=True):
        rows = distance < reach.cmps
        joined = _joined(time, edit, reach.seconds)
        in_time = 1 - np.abs(time - edit.time[:, None]).min(axis=0) / reach.seconds
        near = np.outer(1 - distance[rows] / reach.cmps, np.maximum(in_time, joined))
        weight = near / (1 - near + _TINY)
        nearness[rows] += near
        weights[rows] += weight
        pulled[rows] += weight * _through(automatic[rows], time, edit, joined)

    share = _smooth_step(nearness)
    gap = np.where(weights > 0, pulled / np.maximum(weights, _TINY**2) - automatic, 0)
    blended = automatic + share * gap
    for edit, distance in zip(edits, distances[:, affected], strict=True):
        for row in np.flatnonzero(distance == 0):
            blended[row] += _between_samples(blended[row], time, edit)
    result[affected] = blended
    # A velocity that is `TOLERANCE` from a pick keeps half of that pick's confidence. So halfway
    # between two picks that disagree, the velocity has the confidence of neither.
    disagreement = gap / (automatic * TOLERANCE)
    trust[affected] = np.fmax(
        trust[affected] * 0.5 ** np.square(share * disagreement),
        share * 0.5 ** np.square((1 - share) * disagreement),
    )
    return result, trust


def revised_doubt(
    doubt: NDArray[Any], before: NDArray[np.floating], after: NDArray[np.floating]
) -> NDArray[np.uint8]:
    """The `doubt` once edits have changed the confidence from `before` to `after`."""
    return doubt_where_untrusted(np.where(before >= TRUSTED, Doubt.NEAR_EDIT, doubt), after)


def _distance(edit: Edit, places: NDArray[np.number]) -> NDArray[np.float64]:
    if not edit.place:
        return np.zeros(len(places))
    return np.sqrt(np.square(places - np.array(edit.place, float)).sum(axis=1))


def _smooth_step(value: NDArray[np.float64]) -> NDArray[np.float64]:
    value = np.clip(value, 0, 1)
    return value * value * (3 - 2 * value)


def _bridged(velocity: NDArray[np.floating], time: NDArray[np.float64]) -> NDArray[np.float64]:
    """`velocity` with its NaN interpolated in time, as `--picks` does."""
    velocity = velocity.astype(np.float64)
    known = np.isfinite(velocity)
    for row in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        velocity[row] = np.interp(time, time[known[row]], velocity[row, known[row]])
    return velocity


def _joined(time: NDArray[np.float64], edit: Edit, seconds: float) -> NDArray[np.float64]:
    """At each time: 1 between picks up to twice `seconds` apart, falling to 0 at three times."""
    gaps = np.clip(3 - np.diff(edit.time) / seconds, 0, 1)
    return np.r_[0, gaps, 0][np.searchsorted(edit.time, time)]


def _through(
    automatic: NDArray[np.float64],
    time: NDArray[np.float64],
    edit: Edit,
    joined: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Each function through the picks: straight where they are `joined`, and scaled elsewhere."""
    ratio = edit.velocity / (automatic @ _interpolator(edit.time, time).T)
    scaled = automatic * (ratio @ _interpolator(time, edit.time).T)
    straight = np.interp(time, edit.time, edit.velocity)
    return scaled + joined * (straight - scaled)


def _between_samples(
    function: NDArray[np.float64], time: NDArray[np.float64], edit: Edit
) -> NDArray[np.float64]:
    """The least change that takes `function` through picks that lie between its samples."""
    matrix = _interpolator(edit.time, time)
    return matrix.T @ np.linalg.lstsq(matrix @ matrix.T, edit.velocity - matrix @ function)[0]


def _interpolator(wanted: NDArray[np.float64], known: NDArray[np.float64]) -> NDArray[np.float64]:
    """The matrix (wanted, known) of linear interpolation, which holds the end values."""
    index = np.arange(len(known))
    return np.maximum(1 - np.abs(np.interp(wanted, known, index)[:, None] - index), 0)
