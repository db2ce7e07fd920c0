"""How probable each stacking velocity is at each time, given a likelihood on a grid.

The function follows Dix's (1955) equation through layers whose velocities change as real ones do,
and now and then drops, as it does beneath a dip. Times count in periods and velocities in ratios,
so nothing here depends on the survey's scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

#: The step of the grid in ln(velocity).
STEP = 0.004
# The kinds of layer, as ln(interval velocity / stacking velocity).
_LAYERS = np.arange(-0.4, 1.2, 0.1)
_USUAL_DROP = 0.05  # in ln(velocity), which is that from a dip of 18° to none
_MOST_EVIDENCE = 25  # at one time, in the log-likelihood


class EarthModel(NamedTuple):
    """The prior on layers, in terms of q = ln(interval velocity / stacking velocity).

    Attributes
    ----------
    usual, above, below
        The most likely q, and the scales of its Laplace distribution on either side.
    change
        The chance, in a period, that a new layer begins.
    drop
        The chance, in a period, that the velocity drops against Dix's equation.
    """

    usual: float
    above: float
    below: float
    change: float
    drop: float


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

    def column(self, log_velocity: Floats) -> NDArray[np.int64]:
        steps = np.rint((log_velocity - self.log_velocity[0]) / STEP)
        return np.clip(steps, 0, len(self.log_velocity) - 1).astype(np.int64)

    def posterior(
        self,
        log_likelihood: NDArray[np.floating],
        first_time: float,
        earth: EarthModel,
        corridor: Floats | None = None,
    ) -> Posterior:
        """Above `first_time`, in seconds, the velocity is constant. `corridor` is (2, time)."""
        from velflow.kernels.posterior import forward_backward

        if corridor is not None:
            slowest, fastest = np.log(corridor)[..., None]
            beyond = np.maximum(slowest - self.log_velocity, self.log_velocity - fastest)
            log_likelihood = log_likelihood - beyond.clip(0) / STEP
        first = int(self.row(np.array(first_time)))
        relative = log_likelihood[first:] - log_likelihood[first:].max(axis=1, keepdims=True)
        likelihood = np.exp(np.maximum(relative, -_MOST_EVIDENCE), dtype=np.float32)
        # Dix's equation, for a layer one period thick beneath `periods` others.
        periods = np.maximum(np.arange(first, len(self.time)), 1)[:, None]
        shift = np.log((periods + np.exp(2 * _LAYERS)) / (periods + 1)) / 2 / STEP
        excess = _LAYERS - earth.usual
        start = np.exp(-np.maximum(excess / earth.above, -excess / earth.below), dtype=np.float32)
        chances = float(earth.change), float(earth.drop), _USUAL_DROP / STEP
        found = forward_backward(likelihood, shift, start / start.sum(), chances)
        return Posterior(self, np.pad(found, ((first, 0), (0, 0)), "edge"))


@dataclass(frozen=True)
class Posterior:
    """The `probability` (time, velocity) of each of the grid's velocities."""

    grid: VelocityGrid
    probability: Floats

    @cached_property
    def _cumulative(self) -> Floats:
        return self.probability.cumsum(axis=1)

    def quantile(self, share: float = 1 / 2) -> Floats:
        """The velocity at each of the grid's times that has this chance of being too high."""
        edges = self.grid.log_velocity + STEP / 2
        return np.exp([np.interp(share, row, edges) for row in self._cumulative])

    def deviation(self) -> Floats:
        """The interquartile range of ln(velocity), which is near its standard deviation."""
        return np.log(self.quantile(3 / 4) / self.quantile(1 / 4))

    def chance_below(self, velocity: Floats) -> Floats:
        """The chance that the truth is slower than `velocity`, at each of the grid's times."""
        edges = np.exp(self.grid.log_velocity + STEP / 2)
        pairs = zip(velocity, self._cumulative, strict=True)
        return np.array([np.interp(each, edges, row, left=0) for each, row in pairs])
