"""Semblance by the fast transform: the stack and the energy are shifted and added.

One gather's ratio is taken as its sums are resampled to `τ`, so that they never leave the cache.
Supergathers and AB semblance get the sums themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, staged, when, while_
from velflow.kernels.codegen.values import FLOAT32, Value, maximum, minimum, where
from velflow.kernels.fast_radon.bands import ALIGNMENT, Timing
from velflow.kernels.fast_radon.fold import fold_changes, fold_planes, live_runs
from velflow.kernels.fast_radon.resampling import store_transposed
from velflow.kernels.fast_radon.shifts import StackVariant
from velflow.kernels.fast_radon.transform import (
    Column,
    StretchedTransform,
    Work,
    rows_from,
    sum_bands,
)
from velflow.kernels.semblance import COVARIANCE, FOLD, MEAN, RUN, Measure, Series, shares
from velflow.kernels.workspace import read_only, scratch, zeros

Floats = NDArray[np.float32]

# Distances are rounded to this many steps, since running sums of integers do not drift.
_DISTANCE_STEPS = 1 << 15
_LONGEST_RING = 256  # samples; a longer one would not stay in the cache
_RING_LINES = 5  # two `Series`, and the fold
_TIMES_AT_ONCE = 4


def takes_ratio(measure: Measure) -> bool:
    """Whether `CoherenceSums.semblance` suits this window and time step."""
    return _ring_length(measure) <= _LONGEST_RING


def _ring_length(measure: Measure) -> int:
    """A power of two that holds all the sums that a vector of kept times needs."""
    needed = (ALIGNMENT - 1) * measure.time_step + 2 * measure.half_window + RUN + 2
    return 1 << (needed - 1).bit_length()


class CoherenceSums:
    """Sums along `t² = τ² + curvature·distance²`, with `distance` ascending to 1.

    It uses this thread's scratch memory, so it is valid only until the thread makes another.
    """

    def __init__(
        self, timing: Timing, curvature: NDArray[np.float64], distance: NDArray[np.float64]
    ) -> None:
        self._timing, self._curvature, self._distance = timing, curvature, distance
        self._transform = StretchedTransform(timing, curvature, distance**2, keep_plan=False)

    def semblance(self, traces: Floats, scale: float, measure: Measure, panel: Floats) -> None:
        """Set `panel` to the plain semblance of `traces` times `scale`."""
        variant, work, early = self._transform.begin_adjoint(traces, scale, energy=True)
        lanes, runs = variant.lanes, live_runs(traces, self._timing, self._distance)
        counter = np.int16 if len(traces) <= np.iinfo(np.int16).max else np.int32
        changes = scratch("fold_changes", (len(early), self._timing.samples + 2, lanes), counter)
        fold_changes(lanes, runs, self._curvature[work.order], changes)
        shape = len(early), _ring_length(measure), _RING_LINES, lanes
        ratio = measure, changes, zeros("rings", shape, np.float32)
        _semblance_kernel(variant, work, early, read_only(traces), ratio, panel)

    def fill(self, traces: Floats, scale: float, sums: Floats) -> None:
        """Set `sums`, (plane, row, time), from `traces` times `scale`.

        For plain semblance, the FOLD plane gets the change in fold from each sample to the next.
        """
        nearest, has_moments = self._distance[0], len(sums) > MEAN
        self._transform.adjoint(traces, scale, sums[:FOLD])
        tick = (self._distance[-1] - nearest) / _DISTANCE_STEPS or 1.0
        if has_moments:
            # Measure distances from the nearest trace, so the variance loses less precision.
            gain = scale * tick * np.rint((self._distance - nearest) / tick)
            self._transform.adjoint(traces, gain, sums[COVARIANCE:])
        runs = live_runs(traces, self._timing, self._distance)
        moments = np.zeros((has_moments * (sums.shape[2] + 1), 2), np.int64)
        fold_planes(has_moments, runs, self._curvature, (nearest, tick), moments, sums)


class _RingLine(NamedTuple):
    """One line of a `ring`, (sample, line, lane), which keeps the latest samples. It is `ahead`."""

    ring: Array
    line: int
    ahead: Value | int = 0

    def load(self, index: Value, lanes: int) -> Value:
        return self._lanes(index, lanes).load(0, lanes)

    def __setitem__(self, index: Value, value: Value) -> None:
        self._lanes(index, value.lanes)[0] = value

    def _lanes(self, index: Value, lanes: int) -> Array:
        place = (index + self.ahead) & (self.ring.shape[0] - 1)
        return self.ring.with_shape(_RING_LINES, lanes).part(place, self.line)


def _lines(ring: Array, ahead: Value | int = 0) -> tuple[Series, Series, _RingLine]:
    lines = [_RingLine(ring, line, ahead) for line in range(_RING_LINES)]
    return Series(*lines[:2]), Series(*lines[2:4]), lines[4]


@staged
def _semblance_kernel(
    variant: StackVariant,
    work: Work,
    early: Array,
    traces: Array,
    ratio: tuple[Measure, Array, Array],
    panel: Array,
) -> None:
    """A *tile* is a vector of rows by a vector of kept times. Its ratio waits for all its sums."""
    (measure, changes, rings), lanes, bands = ratio, variant.lanes, work.bands
    step, reach = measure.time_step, measure.half_window + RUN + 1
    tile = Array.on_stack(FLOAT32, lanes, lanes)

    def needed(kept: Value) -> Value:
        """How many samples of sums the tile from that kept time on needs."""
        return (kept + lanes - 1) * step + reach

    end = needed((panel.shape[1] - 1) & -lanes)
    for band, top, column in sum_bands(variant, work, early, traces):
        ring, own_changes = rings.part(top // lanes), changes.part(top // lanes)
        # The last band goes on past the traces' end, where the fold is zero.
        stop = where(bands.stop[band] < traces.shape[1], minimum(bands.stop[band], end), end)
        done = Variable(bands.first[band])
        for _ in while_(lambda done=done, stop=stop: done.value < stop):  # type: ignore[misc]
            kept = maximum(done.value - reach + step, 0) // (lanes * step) * lanes
            samples = done.value, minimum(needed(kept), stop)
            _keep_sums(column, own_changes, ring, samples, bands.stop[band] - 1, lanes)
            done.set(samples[1])
            with when(done.value.equals(needed(kept))):
                for first in loop(0, lanes, _TIMES_AT_ONCE):
                    lines = [_lines(ring, n * step) for n in range(_TIMES_AT_ONCE)]
                    found = shares(lines, (kept + first) * step, measure, lanes, fast=True)
                    for n, share in enumerate(found):
                        tile[first + n, 0] = share
                values = [tile.load((n, 0), lanes) for n in range(lanes)]
                store_transposed(rows_from(panel, top, work.order), kept, values)


def _keep_sums(
    column: Column,
    changes: Array,
    ring: Array,
    samples: tuple[Value, Value],
    last: Value,
    lanes: int,
) -> None:
    """Put a range of `samples` into the `ring`. The band has none after its `last`."""
    *both, folds = _lines(ring)
    fold = Variable(folds.load(samples[0] - 1, lanes))
    before = [
        [Variable(series.values.load(samples[0] - lag, lanes)) for lag in range(1, RUN)]
        for series in both
    ]
    for sample in loop(*samples):
        stack, energy = column(minimum(sample, last))
        fold.add(changes.load((minimum(sample, changes.shape[0] - 1), 0), lanes))
        folds[sample] = count = fold.value
        sums = where(count > 0, stack * stack, 0), count * energy
        for series, held, value in zip(both, before, sums, strict=True):
            run = [value, *(each.value for each in held)]
            series.values[sample] = value
            series.runs[sample] = (run[0] + run[1]) + (run[2] + run[3])
            for variable, later in zip(held, run, strict=False):
                variable.set(later)
