"""Following the ridge of the primaries down one coherence panel, by dynamic programming.

Durations are counted in periods of the data, so the result is the same at any scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.transforms.coherence import semblance_of_significance

_CELL_PERIODS = 0.4  # the search's time step: well under the window of coherence
_SPREAD_ENTRIES = 512
# A peak's weight grows from 0 to 1 between these two values of its `significance`.
_SIGNIFICANCE = (2.5, 10.0)
# The cost of changing ln(velocity) by one, in periods of the panel's typical evidence.
_RISE_COST, _FALL_COST = 0.5, 12.5
# An event may be a peg-leg if one that is 2% faster lies within about 50 periods above it.
_FASTER_RATIO, _PEG_LEG_PERIODS = 1.02, 50
# A multiple has the velocity of an event at half its time or less.
_MULTIPLE_TIME_RATIO = 0.56
# A faster event is preferred to a likely multiple if its evidence is `_CLEAR_EVENT` or more, and it
# has `_WEAKEST_POWER` of the best event's power. That event's semblance counts up to `_CLEANEST`.
_CLEAR_EVENT, _WEAKEST_POWER, _CLEANEST = 0.12, 0.01, 0.998
_PHASE_PERIODS = 0.3  # a shift that takes a trace out of phase
_BALANCE_PERIODS = 20
_GOLDEN = (5**0.5 - 1) / 2


class Ridge(NamedTuple):
    """At each time: ln(velocity), its inverse variance, and the evidence, from 0 to 1."""

    log_velocity: NDArray[np.floating]
    precision: NDArray[np.floating]
    evidence: NDArray[np.floating]


@dataclass(frozen=True)
class RidgeSearch:
    """The axes of the panels, and the limits on a path.

    `velocity` ascends. `interval_range` bounds the Dix velocity of any step. `stretch` is the
    scan's mute, and `last_time` the end of its traces, in seconds: they say which traces are live.
    `period` is the data's dominant one, in seconds.
    """

    velocity: NDArray[np.float64]
    panel_time: NDArray[np.float64]
    interval_range: tuple[float, float]
    stretch: float
    last_time: float
    period: float

    @cached_property
    def samples(self) -> slice:
        """The times of a panel that the search looks at: at least two."""
        time = self.panel_time
        step = (time[-1] - time[0]) / (len(time) - 1)
        stride = int(_CELL_PERIODS * self.period / step + 1e-6)
        return slice(None, None, min(max(stride, 1), len(time) - 1))

    @cached_property
    def time(self) -> NDArray[np.float64]:
        return self.panel_time[self.samples]

    def ridge(
        self,
        panel: NDArray[np.floating],
        offset: NDArray[np.floating] | None,
        weight: float = 1,
        corridor: NDArray[np.floating] | None = None,
    ) -> Ridge:
        """The ridge of a (velocity, time) panel of coherence, given at its `samples` only.

        Each of the `offset`s counts as `weight` traces; without them, the fold is judged by the
        panel's own level. `corridor` holds the least and the greatest velocity at each `time`.
        """
        from velflow.kernels import paths

        coherence = np.ascontiguousarray(panel.T, np.float32)
        if not 0 <= coherence.min() <= coherence.max() <= 1:
            coherence = np.nan_to_num(coherence).clip(0, 1)
        fold = self._fold(coherence, offset, weight)
        evidence, mean = paths.weigh_evidence(coherence, self._spread, *_weights_by_fold(fold))
        if corridor is not None:
            slowest, fastest = corridor[..., None]
            evidence[(self.velocity < slowest) | (self.velocity > fastest)] = 0
        # In clean data even weak events have a high semblance, and lower peaks are side lobes.
        cleanest = min(coherence.flat[evidence.argmax()], _CLEANEST)
        clear = max(_CLEAR_EVENT, cleanest / (cleanest + (1 - cleanest) / _WEAKEST_POWER))
        memory = np.exp(-self._step / (_PEG_LEG_PERIODS * self.period))
        score = paths.dim_multiples(evidence, self._faster, self._earlier, memory, float(clear))

        place, best = np.log(self.velocity), score.max(axis=1).astype(np.float64)
        typical = (best**2).sum() / (best.sum() + 1e-30)
        cost = (typical * self.period / self._step * (place - place[0])).astype(np.float32)
        path = paths.best_path(score, *self._sources, _RISE_COST * cost, _FALL_COST * cost)
        crest, chosen = paths.climb_ridge(coherence, score, path, place)

        on_crest, centre = (np.arange(len(path)), crest), _crest_position(coherence, crest, place)
        peak, traces = coherence[on_crest], np.maximum(fold[self._spread[on_crest]], 1)
        # Lower the confidence for a likely multiple, but not merely for lying under a faster event.
        found = np.minimum(evidence[on_crest], 4 * chosen) * np.isfinite(centre)
        found /= np.sqrt(traces / max(fold[-1], 1))
        belief = found / np.maximum(peak - mean, 1e-6)
        precision = belief * traces * peak**2 / (1.2 - peak) / self._width(on_crest, offset) ** 2
        return Ridge(np.nan_to_num(centre), precision, found)

    def _width(
        self, cells: tuple[NDArray[np.int64], ...], offset: NDArray[np.floating] | None
    ) -> NDArray[np.float64]:
        """The change in ln(velocity) that takes the widest live trace out of phase."""
        time, velocity = np.maximum(self.time, self._step), self.velocity[cells[1]]
        widest = velocity * time if offset is None else np.abs(offset).max(initial=0)
        moveout = np.minimum(self._live_offset[cells], widest) / velocity / self.period
        return _PHASE_PERIODS * np.hypot(time / self.period, moveout) / (moveout**2 + 1e-12)

    def _fold(
        self, coherence: NDArray[np.float32], offset: NDArray[np.floating] | None, weight: float
    ) -> NDArray[np.float64]:
        """The number of traces within each entry of `_reaches`."""
        if offset is not None:
            traces = np.searchsorted(np.sort(np.abs(offset)), self._reaches, side="right")
            return weight * traces.astype(np.float64)
        # The geometric mean of noise's semblance is about 0.7/N, and events raise it little.
        live = coherence > 0
        cells = np.bincount(self._spread[live], minlength=_SPREAD_ENTRIES)
        total = np.bincount(self._spread[live], np.log(coherence[live]), _SPREAD_ENTRIES)
        return np.maximum.accumulate(np.minimum(0.7 * np.exp(-total / (cells + 2)), 1000))

    @cached_property
    def _live_offset(self) -> NDArray[np.float64]:
        """(time, velocity): the offset at which the mute, or the end of the traces, sets in."""
        time = np.maximum(self.time, 0)
        squares = np.minimum((self.stretch**2 - 1) * time**2, self.last_time**2 - time**2)
        return np.sqrt(np.maximum(squares, 0))[:, None] * self.velocity

    @cached_property
    def _reaches(self) -> NDArray[np.float64]:
        return self._live_offset.max() * np.linspace(0, 1, _SPREAD_ENTRIES) ** 2

    @cached_property
    def _spread(self) -> NDArray[np.int32]:
        return (np.searchsorted(self._reaches, self._live_offset, side="right") - 1).astype(
            np.int32
        )

    @cached_property
    def _faster(self) -> NDArray[np.int32]:
        return np.searchsorted(self.velocity, _FASTER_RATIO * self.velocity).astype(np.int32)

    @cached_property
    def _earlier(self) -> NDArray[np.int32]:
        time = np.maximum(self.time, 0)
        return np.searchsorted(time, _MULTIPLE_TIME_RATIO * time).astype(np.int32)

    @cached_property
    def _step(self) -> float:
        return float(self.panel_time[1] - self.panel_time[0]) * self.samples.step

    @cached_property
    def _sources(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The least and the greatest index from which each cell is within `interval_range`."""
        time = np.maximum(self.time, 2.5e-5 * self.period)[:, None]
        earlier, index = np.vstack([time[:1], time[:-1]]), np.arange(len(self.velocity))
        slowest, fastest = (
            (time * self.velocity**2 - (time - earlier) * interval**2) / earlier
            for interval in self.interval_range[::-1]
        )
        # Where a move is a fraction of the axis step, that fraction of the times allows a step.
        dither = (_GOLDEN * np.arange(len(time)) % 1)[:, None]
        lowest = np.ceil(np.interp(slowest, self.velocity**2, index) - dither)
        highest = np.floor(np.interp(fastest, self.velocity**2, index) + dither)
        return np.minimum(lowest, index).astype(np.int32), np.maximum(highest, index).astype(
            np.int32
        )


def as_coherence(
    panel: NDArray[np.floating], time: NDArray[np.float64], period: float
) -> NDArray[np.float32]:
    """The power of a linear transform's panel, as a share of the most at about that time."""
    step = (time[-1] - time[0]) / (len(time) - 1) / period
    panel = np.nan_to_num(panel.astype(np.float64), posinf=0, neginf=0)
    power = np.square(panel / (np.abs(panel).max() or 1))
    power = scipy.ndimage.gaussian_filter1d(power, _CELL_PERIODS / step, axis=1)
    most = scipy.ndimage.maximum_filter1d(power.max(axis=0), math.ceil(_BALANCE_PERIODS / step))
    return (0.9 * power / np.maximum(most, 1e-4 * most.max() + 1e-30)).astype(np.float32)


def _crest_position(
    coherence: NDArray[np.float32], crest: NDArray[np.int64], place: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The top of a parabola through each crest; NaN where it is flat, or at the axis's ends."""
    near = np.clip(crest + np.array([[-1], [0], [1]]), 0, len(place) - 1)
    before, after = np.diff(place[near], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rise, fall = np.diff(coherence[np.arange(len(crest)), near], axis=0) / [before, -after]
        shift = (rise * after - fall * before) / (2 * (rise + fall))
    return np.where((rise >= 0) & (fall >= 0), place[crest] + shift, np.nan)


def _weights_by_fold(fold: NDArray[np.float64]) -> tuple[NDArray[np.float32], ...]:
    """The coherence at which a peak starts to count, and its weight's slope and upper limit."""
    onset, certain = (semblance_of_significance(each, fold) for each in _SIGNIFICANCE)
    # The few near traces in a panel's corners look alike at any velocity.
    trust = np.sqrt(fold / max(fold[-1], 1)) * np.clip((fold - 1) / 5, 0, 1)
    slope = 1 / np.maximum(certain - onset, 1e-6)
    return tuple(values.astype(np.float32) for values in (onset, slope, trust))
