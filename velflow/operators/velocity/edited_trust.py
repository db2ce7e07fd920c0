"""The confidence and doubt of edited velocities, which keep measurements and edits apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.velocity import dix
from velflow.operators.velocity.blame import blamed_times
from velflow.operators.velocity.doubt import (
    TOLERANCE,
    TRUSTED,
    Doubt,
    doubt_where_untrusted,
    is_trusted,
)
from velflow.operators.velocity.edits import (
    Edit,
    Floats,
    Mask,
    Reach,
    agreement,
    corrections,
    distance_to,
    revision,
)


class RevisedField(NamedTuple):
    """Each is (cmp, time), but for the last two.

    Those are the time, and the place (cmp, 1 or 2), of the nearest edit that makes each CMP's
    interval velocity impossible; NaN if none does, or if it has no place.
    """

    velocity: NDArray[np.float32]
    confidence: NDArray[np.float32]
    doubt: NDArray[np.uint8]
    impossible_edit: NDArray[np.float64]
    impossible_place: NDArray[np.float64]


class Reviser(NamedTuple):
    """What holds for a whole field: its times and Dix window in seconds, and its unit of length."""

    time: Floats
    reach: Reach
    dix_window: float
    unit: str

    def __call__(
        self,
        velocity: NDArray[np.floating],
        confidence: NDArray[np.floating] | None,
        doubt: NDArray[Any] | None,
        places: NDArray[np.number],
        edits: Sequence[Edit],
    ) -> RevisedField:
        """The field at `places`, once it follows the `edits`.

        The measured confidence falls as a velocity leaves the automatic one, and is raised only
        at a pick that moved, to 1. What rests on the picks instead is `Doubt.EDITED`.
        """
        zero = np.zeros(velocity.shape, np.float32)
        measured = zero if confidence is None else confidence.astype(np.float32)
        field = RevisedField(
            velocity.astype(np.float32),
            measured,
            doubt_where_untrusted(zero if doubt is None else doubt, measured),
            np.full(len(places), np.nan),
            np.full(places.shape, np.nan),
        )
        rows, automatic, revised, support = revision(velocity, places, self.time, edits, self.reach)
        left = (measured[rows] * agreement(revised / automatic - 1)).astype(np.float32)
        is_unmeasured = ~(left >= TRUSTED)  # a confidence may be NaN
        was_trusted = is_trusted(measured[rows], field.doubt[rows])
        cause = np.where(was_trusted, Doubt.NEAR_EDIT, field.doubt[rows])
        cause = np.where((support >= TRUSTED) & is_unmeasured, Doubt.EDITED, cause)
        cause = doubt_where_untrusted(cause, left)
        impossible = self._made_impossible(automatic, revised)
        within_reach = 2 * round(self.reach.seconds / (self.time[1] - self.time[0])) + 1
        beside = scipy.ndimage.maximum_filter1d(impossible, within_reach, axis=1)
        spoiled = impossible | beside & (cause == Doubt.EDITED)
        distances = np.array([distance_to(edit, places[rows]) for edit in edits])
        for edit, distance in zip(edits, distances, strict=True):
            for row in np.flatnonzero(distance == 0):
                has_moved = corrections(automatic[row], self.time, edit) != 0
                at_picks = self._samples_at(edit.rows(has_moved).picks.time)
                at_picks &= np.isfinite(revised[row])  # a blank CMP stays blank
                left[row, at_picks] = 1
                cause[row, at_picks & is_unmeasured[row]] = Doubt.EDITED
        for row in np.flatnonzero(impossible.any(axis=1)):
            which, times = self._to_blame(edits, distances[:, row], automatic[row], impossible[row])
            field.impossible_edit[rows[row]] = times[0]
            field.impossible_place[rows[row]] = edits[which].place or np.nan
            if distances[which, row] == 0:
                spoiled[row, self._samples_at(times)] = True
        field.velocity[rows] = revised
        field.confidence[rows] = np.where(spoiled, 0, left)
        field.doubt[rows] = np.where(spoiled, Doubt.IMPOSSIBLE_EDIT, cause)
        return field

    def _made_impossible(self, automatic: Floats, revised: Floats) -> Mask:
        """An edit is not blamed for what was impossible already, unless it replaced that."""
        before, after = (
            dix.is_impossible(x, dix.interval_velocity(x, self.time, self.dix_window), self.unit)
            for x in (automatic, revised)
        )
        return after & (~before | (np.abs(revised / automatic - 1) > TOLERANCE))

    def _to_blame(
        self, edits: Sequence[Edit], distances: Floats, automatic: Floats, impossible: Mask
    ) -> tuple[int, Floats]:
        """The index of the nearest edit that makes a CMP `impossible`, and its guilty times."""
        near = [n for n in distances.argsort(kind="stable") if distances[n] < self.reach.cmps]
        found = blamed_times(
            automatic,
            impossible,
            self.time,
            [edits[n] for n in near],
            distances[near],
            self.reach,
            self.dix_window,
        )
        return next((int(n), x) for n, x in zip(near, found, strict=True) if len(x))

    def _samples_at(self, seconds: Floats) -> Mask:
        """The sample at each of these times, or the two about it."""
        step = self.time[1] - self.time[0]
        return np.any(np.abs(self.time[:, None] - seconds) < 0.999 * step, axis=1)
