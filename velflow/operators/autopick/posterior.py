"""How probable each stacking velocity is at each time, given the peaks of a supergather.

A peak is a primary, and lies on the velocity function; or a multiple, and is slower; or noise. So a
strong peak attracts the function, and makes a slower function very unlikely. Between peaks, the
function follows Dix's (1955) equation through layers whose velocities change as real ones do.
Times count in periods and velocities in ratios, so nothing here depends on the survey's scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.peaks import Peaks

Floats = NDArray[np.float64]

#: The step of the grid in ln(velocity).
STEP = 0.003
# The kinds of layer, as their interval velocity over the stacking velocity above them.
_LAYERS = (
    np.array([60, 75, 87, 95, 100, 106, 113, 120, 128, 137, 148, 162, 185, 220, 270, 340]) / 100
)


class PeakModel(NamedTuple):
    """The likelihood model for the peaks of one kind of panel, fitted on synthetic lines.

    Attributes
    ----------
    threshold, steepness, share_power, best_odds
        The odds that a peak is an event and not noise are
        ``(significance / threshold)**steepness * share**share_power``, up to `best_odds`.
    primary
        The prior weight of an event's being a primary, against its being a multiple.
    blur, jitter
        The error of a peak's velocity, in shares of the resolution: `blur` from interfering
        events, and ``jitter / sqrt(significance)`` from noise.
    weight
        Scales the log-likelihood, since peaks are not independent.
    coarsest
        Peaks whose resolution is coarser than this are faded out.
    """

    threshold: float
    steepness: float
    share_power: float
    best_odds: float
    primary: float
    blur: float
    jitter: float
    weight: float
    coarsest: float = math.inf


class EarthModel(NamedTuple):
    """The prior on layers, in terms of q = ln(interval velocity / stacking velocity).

    Attributes
    ----------
    usual, above, below
        The most likely q, and its standard deviations on either side.
    rare
        A floor on the density of q, which allows for chalk and salt.
    wander, jump
        From one period to the next, q changes with the deviation `wander`, or is drawn afresh
        with the probability `jump`.
    reach
        Most multiples are within this distance of the primaries, in ln(velocity).
    """

    usual: float = 0.18
    above: float = 0.16
    below: float = 0.12
    rare: float = 0.013
    wander: float = 0.06
    jump: float = 0.08
    reach: float = 0.5


RADON = PeakModel(
    threshold=8, steepness=4, share_power=0.2, best_odds=100,
    primary=5, blur=0.06, jitter=0.3, weight=0.8,
)  # fmt: skip
SEMBLANCE = PeakModel(
    threshold=8, steepness=3, share_power=0.4, best_odds=30,
    primary=25, blur=0.08, jitter=0.6, weight=0.5,
)  # fmt: skip
#: For semblance after the multiples have been subtracted.
DEMULTIPLED = SEMBLANCE._replace(
    share_power=0.5, primary=1.7, jitter=0.4, weight=0.7, coarsest=0.24
)
#: For semblance after the picked events have been subtracted too.
WEAK_PRIMARIES = DEMULTIPLED._replace(threshold=14, steepness=4, primary=3, weight=0.45)
#: For a rough pick from semblance alone, which follows the strongest peaks.
ROUGH = SEMBLANCE._replace(share_power=2, best_odds=100, primary=20, jitter=0.5)
EARTH = EarthModel()

# Bounds on a peak's error in ln(velocity), from non-hyperbolic moveout and interfering events.
_LEAST_BLUR, _MOST_BLUR = 0.004, 0.012
_PREDICTED_DISCOUNT = 0.9  # of the odds of a primary, for a peak where a peg-leg is predicted
# The odds of a primary are halved by `_CROWD` slower events per period, over `_CROWD_PERIODS`.
_CROWD, _CROWD_PERIODS = 1.0, 9
# No layer is faster than this many times the fastest velocity searched.
_FASTEST_LAYER = 1.25
_RARE_SLOW = 0.03  # an unusually slow layer is this much less likely than an unusually fast one


@dataclass(frozen=True)
class VelocityGrid:
    """One row for each `period` (s) up to `last_time`, and velocities `STEP` apart."""

    period: float
    last_time: float
    slowest: float
    fastest: float

    @cached_property
    def time(self) -> Floats:
        return self.period * np.arange(
            1.0, max(math.ceil(self.last_time / self.period), 1) + 1, dtype=np.float64
        )

    @cached_property
    def log_velocity(self) -> Floats:
        return np.arange(math.log(self.slowest), math.log(self.fastest) + STEP, STEP)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.time), len(self.log_velocity)

    def row(self, time: Floats) -> NDArray[np.int64]:
        return np.clip(np.rint(time / self.period).astype(np.int64) - 1, 0, len(self.time) - 1)

    def log_likelihood(
        self, peaks: Peaks, model: PeakModel, predicted: Floats | float = 0
    ) -> NDArray[np.float32]:
        """(time, velocity). `predicted` is, for each peak, its match to a predicted multiple."""
        from velflow.kernels.posterior import add_peaks

        odds = (peaks.significance / model.threshold) ** model.steepness
        odds = 1 / (1 / (odds * peaks.share**model.share_power) + 1 / model.best_odds)
        # The few near traces in a panel's corners look alike at any velocity.
        odds *= np.clip((peaks.fold - 3) / 8, 0.01, 1)
        odds /= 1 + (peaks.resolution / model.coarsest) ** 4
        blur = np.hypot(np.minimum(model.blur * peaks.resolution, _MOST_BLUR), _LEAST_BLUR)
        deviation = np.hypot(blur, model.jitter * peaks.resolution / np.sqrt(peaks.significance))
        primary = model.primary * (1 - _PREDICTED_DISCOUNT * predicted)
        primary *= np.minimum(peaks.resolution, 0.5) / deviation / self._crowding(peaks, odds)
        table = np.column_stack([np.log(peaks.velocity), deviation, odds * primary, odds])
        total = np.zeros(self.shape, np.float32)
        grid, rows = self.log_velocity.astype(np.float32), self.row(peaks.time)
        add_peaks(total, grid, rows, table.astype(np.float32), EARTH.reach)
        return total * np.float32(model.weight)

    def _crowding(self, peaks: Peaks, odds: Floats) -> Floats:
        """Where many events lie just slower than a peak, it is likelier to be one more multiple."""
        count = np.zeros(self.shape, np.float32)
        rows = self.row(peaks.time)
        columns = (
            np.searchsorted(self.log_velocity, np.log(peaks.velocity)).clip(1, self.shape[1]) - 1
        )
        np.add.at(count, (rows, columns), odds / (1 + odds))
        slower = scipy.ndimage.uniform_filter1d(count, _CROWD_PERIODS, axis=0).cumsum(axis=1)
        clear_of_it = np.maximum(columns - (peaks.resolution / 2 / STEP).astype(np.int64), 0)
        return 1 + slower[rows, clear_of_it] / _CROWD

    def posterior(self, log_likelihood: NDArray[np.floating], first_time: float) -> Posterior:
        """Above `first_time`, that of the first reflection, the velocity is constant."""
        from velflow.kernels.posterior import forward_backward

        first = int(self.row(np.array(first_time)))
        relative = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
        likelihood = np.exp(np.maximum(relative[first:], -25), dtype=np.float32)
        # Dix's equation, for a layer one period thick beneath `periods` others.
        periods = np.maximum(np.arange(first, len(self.time)), 1)[:, None]
        shift = np.log((periods + _LAYERS**2) / (periods + 1)) / 2 / STEP
        reach = np.searchsorted(self.log_velocity, np.log(_FASTEST_LAYER * self.fastest / _LAYERS))
        found = forward_backward(likelihood, shift, reach, *_layer_chances(EARTH))
        return Posterior(self, np.pad(found.cumsum(axis=1), ((first, 0), (0, 0)), "edge"))


@dataclass(frozen=True)
class Posterior:
    """`cumulative` (time, velocity) is the chance that the velocity is no greater."""

    grid: VelocityGrid
    cumulative: Floats

    def quantile(self, share: float = 0.5) -> Floats:
        """The velocity at each of the grid's times that has this chance of being too high."""
        edges = self.grid.log_velocity + STEP / 2
        return np.exp([np.interp(share, row, edges) for row in self.cumulative])

    def chance_within(self, velocity: Floats, tolerance: float) -> Floats:
        """The chance that `velocity`, at each of the grid's times, errs by under `tolerance`."""
        edges = np.exp(self.grid.log_velocity + STEP / 2)
        ends = np.outer(velocity, [1 / (1 + tolerance), 1 / (1 - tolerance)])
        pairs = [
            np.interp(x, edges, row, left=0) for x, row in zip(ends, self.cumulative, strict=True)
        ]
        return np.diff(pairs)[:, 0]


def _layer_chances(earth: EarthModel) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The chance of each kind of layer after each other, and at the start."""
    layers = np.log(_LAYERS)
    excess = layers - earth.usual
    deviation = np.where(excess > 0, earth.above, earth.below)
    density = np.exp(-((excess / deviation) ** 2) / 2) + earth.rare * np.where(
        excess > 0, 1, _RARE_SLOW
    )
    start = density * np.gradient(layers)
    start /= start.sum()
    wander = np.exp(-(((layers[:, None] - layers) / earth.wander) ** 2) / 2) * start
    jump = np.where(_LAYERS > 2, 3 * earth.jump, earth.jump)[:, None]  # the fastest are thin
    transition = (1 - jump) * wander / wander.sum(axis=1, keepdims=True) + jump * start
    return transition.astype(np.float32), start.astype(np.float32)


def first_reflection(peaks: Peaks) -> int | None:
    """The index of the earliest peak that is clearly an event, if there is one."""
    if not len(peaks.time):
        return None
    enough = np.clip(0.3 * peaks.significance.max(), 12, 40)
    clear = np.flatnonzero(
        (peaks.significance > enough) & (peaks.fold >= 4) & (peaks.resolution < 2)
    )
    return int(clear[peaks.time[clear].argmin()]) if len(clear) else None


def peg_legs(peaks: Peaks, sources: Peaks, period: float) -> Floats:
    """From 0 to 1, how well each peak matches a `sources` event bounced once more in the top layer.

    Both the time and time × velocity² of a multiple are sums over its legs.
    """
    if (floor := first_reflection(sources)) is None or not len(peaks.time):
        return np.zeros(len(peaks.time))
    square = sources.time * sources.velocity**2
    strong = sources.significance > 5
    time = sources.time[strong] + sources.time[floor]
    velocity = np.sqrt((square[strong] + square[floor]) / time)
    late = (peaks.time[:, None] - time) / (period / 2)
    peak, source = np.nonzero(np.abs(late) < 3)
    fast = np.log(peaks.velocity[peak] / velocity[source]) / (0.1 * peaks.resolution[peak] + 0.005)
    # A weak source cannot account for a much stronger peak.
    enough = np.minimum(3 * sources.significance[strong][source] / peaks.significance[peak], 1)
    surely = np.zeros(len(peaks.time))
    np.maximum.at(surely, peak, enough * np.exp(-(late[peak, source] ** 2 + fast**2) / 2))
    return surely


def widened(log_likelihood: NDArray[np.float32], deviation: float) -> NDArray[np.float32]:
    """The evidence from a nearby location, where ln(velocity) may differ by about `deviation`."""
    return scipy.ndimage.gaussian_filter1d(log_likelihood, deviation / STEP, axis=1, mode="nearest")
