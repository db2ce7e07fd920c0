"""Checking the picks against the data: how far to trust them, and if not, why not."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.cues import NEARBY, CuedPeaks
from velflow.operators.autopick.model import Weights, weighted_sum
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.peaks import CLEAR, FEWEST_TRACES, distinct_step
from velflow.operators.autopick.posterior import STEP, Posterior, VelocityGrid
from velflow.operators.velocity.doubt import TOLERANCE, TRUSTED, Doubt

Floats = NDArray[np.float64]

#: A velocity is trusted if it has this chance of being within `TOLERANCE`.
TRUSTED_CHANCE = 0.9
_SUREST = 1e-3  # no posterior is taken to leave less chance than this, for or against
_FAINT = 0.1  # in flatness: less than this is noise


class Flatness(NamedTuple):
    """How well each velocity flattens the gather at each time of a grid, whatever the model says.

    The first is from all the peaks of semblance, and the second from those that are not predicted
    multiples.
    """

    of_all: NDArray[np.float32]
    of_primaries: NDArray[np.float32]

    @classmethod
    def of(cls, semblance: CuedPeaks, grid: VelocityGrid) -> Flatness:
        peaks, grids = semblance.peaks, np.zeros((2, *grid.shape), np.float32)
        place = grid.row(peaks.time), grid.column(np.log(peaks.velocity))
        height = np.log(peaks.significance / CLEAR * 2).clip(0) * peaks.evenness**2
        np.maximum.at(grids[0], place, height)
        np.maximum.at(grids[1], place, height * (1 - semblance.cues["peg_leg"]))
        return cls._make(grids)


def signs_of(
    velocity: Floats, posterior: Posterior, flatness: Flatness, geometry: PanelGeometry
) -> dict[str, Floats]:
    """What bears on the trust in `velocity`, by name, at each time of the posterior's grid."""
    grid = posterior.grid
    chance = posterior.chance_below(velocity / (1 - TOLERANCE))
    chance -= posterior.chance_below(velocity / (1 + TOLERANCE))
    resolution = geometry.resolution(grid.time, velocity)
    ratio = STEP * np.arange(-grid.shape[1] // 2, grid.shape[1] // 2)
    columns = grid.column(np.log(velocity)[:, None] + ratio)
    sheared = [np.take_along_axis(each, columns, axis=1) for each in flatness]
    every, primaries = map(_averaged, sheared)
    apart = TOLERANCE + distinct_step(resolution)[:, None]
    own = every[:, np.abs(ratio).argmin()]
    return {
        "constant": np.ones_like(own),
        "log_odds": scipy.special.logit(chance.clip(_SUREST, 1 - _SUREST)),
        "event": 1.0 * (sheared[0] * (np.abs(ratio) < apart)).any(axis=1),
        "flatness": np.sqrt(own),
        "faster_rival": (primaries * (ratio > apart)).max(axis=1) / (own + _FAINT),
        "slower_rival": (primaries * (ratio < -apart)).max(axis=1) / (own + _FAINT),
        "slower_events": (every * (ratio < -apart)).max(axis=1) / (own + _FAINT),
        "resolution": np.log(resolution),
        "fold": np.log1p(geometry.fold(grid.time, velocity)),
        "fall": 1 - velocity / np.maximum.accumulate(velocity),
    }


def _averaged(sheared: NDArray[np.float32]) -> Floats:
    """(time, ratio to the picks): the mean flatness over nearby times, within the tolerance."""
    widened = scipy.ndimage.maximum_filter1d(sheared, round(2 * TOLERANCE / STEP) | 1, axis=1)
    return scipy.ndimage.gaussian_filter1d(widened.astype(np.float64), NEARBY / 2, axis=0)


def confidence_from(signs: dict[str, Floats], weights: Weights) -> Floats:
    """From 0 to 1: the fitted chance of being right, bent so that `TRUSTED_CHANCE` is `TRUSTED`."""
    chance = scipy.special.expit(weighted_sum(signs, weights))
    return chance ** (math.log(TRUSTED) / math.log(TRUSTED_CHANCE))


def doubt_from(signs: dict[str, Floats]) -> NDArray[np.int64]:
    """The likeliest `Doubt` at each time, were the velocity not trusted."""
    causes = {
        Doubt.LOW_FOLD: signs["fold"] < math.log1p(2 * FEWEST_TRACES),
        Doubt.BETTER_VELOCITY: signs["faster_rival"] > 2,
        Doubt.MULTIPLES: signs["slower_events"] > 1,
        Doubt.SHORT_SPREAD: signs["resolution"] > 0,
        Doubt.NOISE: signs["flatness"] ** 2 < _FAINT,
    }
    return np.select(list(causes.values()), list(causes), Doubt.RESIDUAL_MOVEOUT)
