"""Checking the picks against the data: how far to trust them, and if not, why not."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.cues import NEARBY, USUAL_RISE, CuedPeaks
from velflow.operators.autopick.model import Weights, weighted_sum
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.peaks import CLEAR, FEWEST_TRACES, distinct_step
from velflow.operators.autopick.posterior import STEP, Posterior, VelocityGrid
from velflow.operators.velocity.doubt import TOLERANCE, TRUSTED, Doubt

Floats = NDArray[np.float64]

#: A velocity is trusted if it has this chance of being within `TOLERANCE`.
TRUSTED_CHANCE = 0.88
_SUREST = 1e-3  # no posterior is taken to leave less chance than this, for or against
_FAINT = 0.1  # in flatness: less than this is noise
# In periods: the error of moveout that statics and overlapping events leave at all times alike.
_MOVEOUT_ERROR = 0.06
# A velocity that falls by this share is more often a multiple's than an inversion's.
_SUSPECT_FALL = 0.05
_CLEARLY_BETTER = math.log1p(1.5)  # a rival, against the picks
_BENT = 0.2  # so much of the power, coherent but not stacking, is more than noise


class Flatness(NamedTuple):
    """How well each velocity flattens the gather at each time of a grid, whatever the model says.

    The first is from all the peaks of semblance, and the second from those that are unlikely to be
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
        # Where the predicted multiples abound, so do others.
        cues = semblance.cues
        chances = cues["peg_leg"], 2 * cues["ringing"], cues["no_rise"] / (2 * USUAL_RISE)
        is_multiple = np.maximum.reduce(chances)
        np.maximum.at(grids[1], place, height * (1 - is_multiple))
        return cls._make(grids)


def signs_of(
    velocity: Floats, posterior: Posterior, flatness: Flatness, geometry: PanelGeometry
) -> dict[str, Floats]:
    """What bears on the trust in `velocity`, at each time of the posterior's grid.

    docs/picking.md defines each sign.
    """
    grid = posterior.grid
    chance = posterior.chance_below(velocity / (1 - TOLERANCE))
    chance -= posterior.chance_below(velocity / (1 + TOLERANCE))
    resolution, widest = (
        geometry.resolution(grid.time, velocity),
        geometry.widest(grid.time, velocity),
    )
    # Rivals are the picks times a constant ratio.
    middle = grid.shape[1] // 2
    ratio, apart = STEP * np.arange(-middle, middle), TOLERANCE + distinct_step(resolution)[:, None]
    columns = grid.column(np.log(velocity)[:, None] + ratio)
    sheared = [np.take_along_axis(each, columns, axis=1) for each in flatness]
    every, primaries = map(_averaged, sheared)
    own = every[:, middle] + _FAINT
    rise = np.log(velocity / velocity[np.arange(len(velocity)) // 2]).clip(0)
    return {
        "constant": np.ones_like(own),
        "log_odds": scipy.special.logit(chance.clip(_SUREST, 1 - _SUREST)),
        "event": 1.0 * (sheared[0] * (np.abs(ratio) < apart)).any(axis=1),
        "flatness": np.log(own / _FAINT),
        "faster_rival": np.log1p((every * (ratio > apart)).max(axis=1) / own),
        "slower_rival": np.log1p((primaries * (ratio < -apart)).max(axis=1) / own),
        "slower_events": np.log1p((every * (ratio < -apart)).max(axis=1) / own),
        "on_multiples": (every - primaries)[:, middle] / own * np.exp(-rise / USUAL_RISE),
        "fall": 1 - velocity / np.maximum.accumulate(velocity),
        "resolution": np.log(resolution),
        "near_gap": (geometry.offset[0] / np.maximum(widest, geometry.offset[1])) ** 2,
        "fold": np.log1p(geometry.fold(grid.time, velocity)),
    }


def _averaged(sheared: NDArray[np.float32]) -> Floats:
    """(time, ratio to the picks): the mean flatness over nearby times, within the tolerance."""
    widened = scipy.ndimage.maximum_filter1d(sheared, round(2 * TOLERANCE / STEP) | 1, axis=1)
    return scipy.ndimage.gaussian_filter1d(widened.astype(np.float64), NEARBY / 2, axis=0)


def confidence_from(signs: dict[str, Floats], weights: Weights) -> Floats:
    """From 0 to 1: the fitted chance of being right, bent so that `TRUSTED_CHANCE` is `TRUSTED`."""
    chance = scipy.special.expit(weighted_sum(signs, weights)) * _chance_by_spread(signs)
    confidence = chance ** (math.log(TRUSTED) / math.log(TRUSTED_CHANCE))
    confidence /= 1 + (signs["fall"] / _SUSPECT_FALL) ** 4
    return np.where(_has_better(signs), confidence * TRUSTED, confidence)


def doubt_from(signs: dict[str, Floats], is_above: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The likeliest `Doubt` at each time, were the velocity not trusted.

    A time `is_above` the first event that was found.
    """
    is_thin = signs["fold"] < math.log(3 * FEWEST_TRACES)
    multiples = np.maximum(signs["slower_events"] - signs["slower_rival"], signs["on_multiples"])
    causes = {
        # A gather that is thin at all times may well hide earlier events.
        Doubt.ABOVE_REFLECTIONS: is_above & ~is_thin.all(),
        Doubt.BETTER_VELOCITY: _has_better(signs),
        Doubt.LOW_FOLD: is_thin,
        Doubt.SHORT_SPREAD: _chance_by_spread(signs) < 0.9,
        Doubt.MULTIPLES: (multiples > 1 / 3) | (signs["fall"] > _SUSPECT_FALL),
        Doubt.RESIDUAL_MOVEOUT: signs["unstacked"] > _BENT,
    }
    return np.select(list(causes.values()), list(causes), Doubt.NOISE)


def _has_better(signs: dict[str, Floats]) -> NDArray[np.bool_]:
    return np.maximum(signs["faster_rival"], signs["slower_rival"]) > _CLEARLY_BETTER


def _chance_by_spread(signs: dict[str, Floats]) -> Floats:
    """What the offsets allow, however many events agree. Far ones alone hide the multiples."""
    error = _MOVEOUT_ERROR * np.exp(signs["resolution"])
    return scipy.special.erf(TOLERANCE / (math.sqrt(2) * error)) * (1 - signs["near_gap"] ** 2)
