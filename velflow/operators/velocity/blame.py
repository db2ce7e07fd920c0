"""Which edited picks make a CMP's interval velocity impossible."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from velflow.operators.velocity.edits import Action, Edit, Floats, Mask, Reach, changes_by_pick

# A pick is blamed if it does this share of what the worst one does. Two may clash as equals.
_SHARE_OF_THE_WORST = 0.5


def blamed_times(
    automatic: Floats,
    impossible: Mask,
    time: Floats,
    edits: Sequence[Edit],
    distances: Floats,
    reach: Reach,
    dix_window: float,
) -> list[Floats]:
    """For each of the `edits`, which lie at `distances` from one CMP, its times that are to blame.

    An interval velocity follows the change in stacking velocity across the window above its time.
    So each `impossible` sample is blamed on the picks that add most to that change.
    """
    changes = changes_by_pick(automatic, time, edits, distances, reach)
    bottom = np.flatnonzero(impossible)
    top = np.minimum(time.searchsorted(time[bottom] - dix_window), bottom - 1).clip(0)
    # The first sample's window lies beneath it.
    harm = [np.abs(each[:, bottom.clip(1)] - each[:, top]) for each in changes]
    least = _SHARE_OF_THE_WORST * np.concatenate(harm).max(axis=0)
    guilty = [x.rows((own >= least).any(axis=1)) for x, own in zip(edits, harm, strict=True)]
    # A deletion leaves no pick to move, so it is named only if it acted alone.
    return [x.time[~x.asks(Action.DELETE) | x.asks(Action.DELETE).all()] for x in guilty]
