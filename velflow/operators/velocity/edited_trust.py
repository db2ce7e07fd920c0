"""The confidence and doubt of edited velocities, which keep measurements and edits apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.velocity import dix
from velflow.operators.velocity.doubt import (
    TOLERANCE,
    TRUSTED,
    Doubt,
    doubt_where_untrusted,
    is_trusted,
)
from velflow.operators.velocity.edits import (
    Action,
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
    """Each is (cmp, time), but for `impossible_edit`: each CMP's first such time, or NaN."""

    velocity: NDArray[np.float32]
    confidence: NDArray[np.float32]
    doubt: NDArray[np.uint8]
    impossible_edit: NDArray[np.float64]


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
                left[row, at_picks] = 1
                cause[row, at_picks & is_unmeasured[row]] = Doubt.EDITED
        for row in np.flatnonzero(impossible.any(axis=1)):
            own, others = self._to_blame(edits, distances[:, row], automatic[row], impossible[row])
            spoiled[row, self._samples_at(own)] = True
            field.impossible_edit[rows[row]] = min([*own, *others], default=np.nan)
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
    ) -> tuple[Floats, Floats]:
        """The times of a CMP's own edits that make it `impossible`, or else of its neighbours'.

        A CMP that was not edited has neither, unless the field lacks the nearest one that was.
        """
        own, near, nearest = (
            list(compress(edits, chosen))
            for chosen in (distances == 0, distances < self.reach.cmps, distances == min(distances))
        )
        none = np.empty(0)
        if not own and all(edit.automatic is not None for edit in nearest):
            return none, none

        def blamed(times: Iterable[Floats]) -> Floats:
            return self._blamed(np.concatenate([none, *times]), impossible)

        if len(times := blamed(self._impossible_alone(edit, automatic) for edit in own)):
            return times, none
        if len(times := blamed(self._impossible_alone(edit, automatic) for edit in near)):
            return none, times
        # The edits are impossible only together.
        times = blamed(self._changed_times(edit, automatic) for edit in own)
        return times, none if len(times) else blamed(edit.time for edit in near)

    def _impossible_alone(self, edit: Edit, nearby: Floats) -> Floats:
        """Its times that would be blamed if no other CMP were edited.

        A `nearby` function stands in for an automatic one that the field lacks.
        """
        has_own = edit.automatic is not None and np.isfinite(edit.automatic).any()
        function = np.atleast_2d(np.asarray(edit.automatic if has_own else nearby))
        alone = revision(function, np.array([edit.place]), self.time, [edit], self.reach)
        (impossible,) = self._made_impossible(alone.automatic, alone.revised)
        return self._blamed(self._changed_times(edit, alone.automatic[0]), impossible)

    def _changed_times(self, edit: Edit, automatic: Floats) -> Floats:
        has_moved = corrections(automatic, self.time, edit) != 0
        return edit.rows(has_moved | edit.asks(Action.DELETE)).time

    def _blamed(self, edited: Floats, impossible: Mask) -> Floats:
        """Those of the `edited` times that are the nearest to an `impossible` sample."""
        if not len(edited):
            return edited
        # An interval velocity is that of the window above its time.
        middle = self.time[impossible] - self.dix_window / 2
        return np.unique(edited[np.abs(middle[:, None] - edited).argmin(axis=1)])

    def _samples_at(self, seconds: Floats) -> Mask:
        """The sample at each of these times, or the two about it."""
        step = self.time[1] - self.time[0]
        return np.any(np.abs(self.time[:, None] - seconds) < 0.999 * step, axis=1)
