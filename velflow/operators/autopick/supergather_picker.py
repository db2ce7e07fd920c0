"""The evidence for velocities at one analysis location, and the picks that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick import posterior as models
from velflow.operators.autopick.panels import PanelGeometry
from velflow.operators.autopick.peaks import Peaks, radon_peaks, semblance_peaks
from velflow.operators.autopick.posterior import (
    PeakModel,
    VelocityGrid,
    first_reflection,
    peg_legs,
    widened,
)
from velflow.operators.conditioning.bandpass import band_pass
from velflow.operators.conditioning.gains import automatic_gain
from velflow.operators.gather_block import GatherBlock
from velflow.operators.tapers import cosine_ramp
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.inversion import Inversion
from velflow.operators.transforms.linear import LinearMethod
from velflow.operators.transforms.transform import VelocityTransform

Floats = NDArray[np.float64]
Traces = NDArray[np.float32]

#: A confidence of one half or more says that the velocity is within this fraction of the truth.
TOLERANCE = 0.03
# Confidence 0.5 means this probability under the model, which is overconfident on field data.
_TRUSTED_CHANCE = 0.95

#: The length of AGC's window, in periods.
AGC_PERIODS = 11

_RADON = LinearMethod("veltran", weighting="modeling", antialias=0, fast=True)
_ITERATIONS, _DAMPING = 18, 0.1
# Every ninth trace is withheld from the inversion. Their misfit has this weight in the noise level.
_WITHHELD, _WITHHELD_WEIGHT = 9, 0.6
_SAMPLES_PER_PERIOD = 8
_ADDED_NOISE = 0.1  # of the traces' RMS
_FEWEST_TRACES = 4
_CLEAR = 10  # the significance above which a Radon peak is taken as an event
# Refractions and wide-angle reflections would dominate the inversion, so they are muted. The mute
# allows this many times the usual stretch, since the rough picks may be too slow.
_MUTE_MARGIN = 1.13
# Demultiple and picking alternate until ln(velocity) changes by under `_SETTLED`.
_MOST_ROUNDS, _SETTLED = 3, 0.003
# The demultiple cut lies below this quantile of the posterior, by this share of the resolution.
_SURELY_SLOWER, _CUT_MARGIN = 0.05, 0.3
_CUT_RAMP = 0.03  # of the velocity
# To look for weak primaries, the cut lies `_PROBE` resolutions above the picks. Peaks within
# `_PROBE_CLEAR` resolutions of the cut are its artefacts.
_PROBE, _PROBE_CLEAR = 0.3, 0.4
# The weight of a neighbouring location's evidence, and how far its velocities may differ.
_NEIGHBOUR_WEIGHT, _NEIGHBOUR_DEVIATION = 0.4, 0.01
_DOUBTFUL_SMOOTHING = 3  # periods, over which picks of very low confidence are smoothed
_CORRIDOR_PENALTY = 50.0  # subtracted from the log-likelihood outside the corridor


class Evidence(NamedTuple):
    """Log-likelihoods on a `VelocityGrid`, and the first reflection's time: NaN if there is none.

    Subtracting all events slower than a cut leaves a false ridge along the cut. So the
    `demultipled` evidence may move the picks, but only the `recorded` counts for confidence.
    """

    recorded: NDArray[np.float32]
    demultipled: NDArray[np.float32]
    first_time: float


class LocationPicks(NamedTuple):
    """At each time. `deviation` is the standard deviation of ln(velocity)."""

    velocity: Floats
    confidence: Floats
    deviation: Floats


@dataclass(frozen=True)
class SupergatherPicker:
    """`time` is the traces', and `window` that of semblance; both are in seconds."""

    time: Floats
    grid: VelocityGrid
    window: float
    stretch: float

    def evidence(self, traces: Traces, offset: Floats, corridor: Floats | None = None) -> Evidence:
        """The likelihoods from one supergather. `corridor` (2, grid time) bounds the velocity."""
        grid, nothing = self.grid, np.zeros(self.grid.shape, np.float32)
        if (prepared := self.prepared(traces, offset)) is None:
            return Evidence(nothing, nothing, math.nan)
        traces, geometry = prepared
        peaks = _inside(semblance_peaks(traces, geometry, self.window), grid, corridor)
        if (first := first_reflection(peaks)) is None:
            return Evidence(nothing, nothing, math.nan)
        first_time = float(peaks.time[first])
        rough = grid.posterior(grid.log_likelihood(peaks, models.ROUGH), first_time).quantile()
        traces = traces * self._mute(geometry, rough)

        # The panel can fit noise too, so the noise is measured on traces that it has not seen.
        is_withheld = np.arange(len(offset)) % _WITHHELD == min(_WITHHELD, len(offset)) // 2
        block = GatherBlock.single(traces * ~is_withheld[:, None], offset)
        axis = geometry.slowness**2
        inversion = Inversion(
            geometry.time, axis, _RADON, True, _ITERATIONS, _DAMPING, 0, 1 / grid.period
        )
        panel = inversion.solve(block, np.zeros(1, np.float32))[0][0]
        transform = VelocityTransform(
            geometry.time,
            offset,
            slowness_squared=axis,
            weighting="modeling",
            antialias=0,
            fast=True,
        )
        noise = _noise_power(traces, transform.forward(panel), is_withheld, geometry)
        sharp = _inside(radon_peaks(panel, noise, geometry), grid, corridor)
        is_clear = (sharp.significance > _CLEAR) & (sharp.fold >= _FEWEST_TRACES)
        first_time = float(sharp.time[is_clear].min(initial=first_time))
        recorded = grid.log_likelihood(sharp, models.RADON, peg_legs(sharp, sharp, grid.period))
        recorded += grid.log_likelihood(
            peaks, models.SEMBLANCE, peg_legs(peaks, sharp, grid.period)
        )

        def faster_than(cut: Floats, clearance: float, model: PeakModel) -> NDArray[np.float32]:
            """The log-likelihood from the traces after events slower than `cut` are subtracted."""
            slower = np.clip((1 - 1 / (geometry.slowness[:, None] * cut)) / _CUT_RAMP, 0, 1)
            rest = (traces - transform.forward(panel * slower.astype(np.float32))) * (traces != 0)
            left = semblance_peaks(_balanced(rest, geometry), geometry, self.window)
            excess = np.log(left.velocity / np.interp(left.time, geometry.time, cut))
            left = _inside(left.chosen(excess > clearance * left.resolution), grid, corridor)
            return grid.log_likelihood(left, model, peg_legs(left, sharp, grid.period))

        # The picks may be on multiples. Subtracting those too reveals any weak, faster primary.
        picks = grid.posterior(recorded, first_time).quantile()
        beyond = faster_than(
            self._cut(geometry, picks, _PROBE), _PROBE_CLEAR, models.WEAK_PRIMARIES
        )
        demultipled, found = beyond, grid.posterior(recorded + beyond, first_time)
        for _ in range(_MOST_ROUNDS):
            cut = self._cut(geometry, found.quantile(_SURELY_SLOWER), -_CUT_MARGIN)
            demultipled = beyond + faster_than(cut, _CUT_MARGIN / 2, models.DEMULTIPLED)
            before, found = found.quantile(), grid.posterior(recorded + demultipled, first_time)
            if np.abs(np.log(found.quantile() / before)).mean() < _SETTLED:
                break
        return Evidence(recorded, demultipled, first_time)

    def picks(
        self, own: Evidence, neighbours: list[Evidence], corridor: Floats | None = None
    ) -> LocationPicks | None:
        """The picks at the grid's times; None if nothing was found."""
        grid = self.grid
        neighbours = [each for each in neighbours if math.isfinite(each.first_time)]
        if math.isnan(own.first_time) and not neighbours:
            return None
        recorded, demultipled = own.recorded.copy(), own.demultipled.copy()
        weight = np.float32(_NEIGHBOUR_WEIGHT * min(2 / max(len(neighbours), 1), 1))
        if neighbours:
            recorded += weight * widened(
                np.sum([x.recorded for x in neighbours], 0), _NEIGHBOUR_DEVIATION
            )
            demultipled += weight * widened(
                np.sum([x.demultipled for x in neighbours], 0), _NEIGHBOUR_DEVIATION
            )
        if corridor is not None:
            slowest, fastest = np.log(corridor)[..., None]
            outside = (grid.log_velocity < slowest) | (grid.log_velocity > fastest)
            recorded[outside] -= _CORRIDOR_PENALTY
        if math.isnan(first_time := own.first_time):
            first_time = float(np.median([each.first_time for each in neighbours]))
        found = grid.posterior(recorded + demultipled, first_time)
        velocity = found.quantile()
        deviation = np.log(found.quantile(0.84) / found.quantile(0.16)) / 2
        # The neighbours have the same multiples, so their agreement adds nothing to the confidence.
        alone = recorded / np.float32(1 + weight * len(neighbours))
        chance = grid.posterior(alone, first_time).chance_within(velocity, TOLERANCE)
        confidence = chance.clip(0, 1) ** (math.log(0.5) / math.log(_TRUSTED_CHANCE))
        # A velocity that falls with time is more often a multiple's than an inversion's.
        fall = 1 - velocity / np.maximum.accumulate(velocity * (confidence > 0.1) + 1e-30)
        confidence /= 1 + (np.clip(fall, 0, 1) / (2 * TOLERANCE)) ** 4
        # Nothing was measured above the first reflection, nor in a supergather without one.
        confidence *= np.clip((grid.time - first_time) / grid.period / 2 + 1.5, 0, 1)
        # Where the picks are uncertain, so is the time of any jump in them: smooth it.
        smooth = scipy.ndimage.gaussian_filter1d(velocity, _DOUBTFUL_SMOOTHING, mode="nearest")
        is_beneath = grid.time > first_time + 2 * _DOUBTFUL_SMOOTHING * grid.period
        velocity += (smooth - velocity) * np.clip(1 - 100 * confidence, 0, 1) * is_beneath
        return LocationPicks(velocity, confidence * math.isfinite(own.first_time), deviation)

    def between(self, picks: NDArray[np.floating], weight: Floats) -> LocationPicks:
        """Interpolate `picks` (location, part of `LocationPicks`, time) to the traces' times.

        Weights that sum to under one, as beside a location that found nothing, cost confidence. So
        do locations that disagree, since the change between them need not be even.
        """
        velocity, confidence, deviation = np.einsum("l,lpt->pt", weight, picks)
        velocity /= weight.sum()
        spread = np.einsum("l,lt->t", weight, np.abs(picks[:, 0] / velocity - 1))
        parts = (
            velocity,
            confidence / (1 + (spread / TOLERANCE) ** 4),
            np.hypot(deviation, spread / 2),
        )
        return LocationPicks._make(np.interp(self.time, self.grid.time, part) for part in parts)

    def prepared(self, traces: Traces, offset: Floats) -> tuple[Traces, PanelGeometry] | None:
        """The traces, decimated and balanced, and their panels' geometry."""
        if len(offset) < _FEWEST_TRACES or not traces.any():
            return None
        grid, interval = self.grid, TimeAxis.of(self.time).step
        step = max(int(grid.period / interval / _SAMPLES_PER_PERIOD), 1)
        if step > 1:
            highest = 0.5 / (step * interval)
            traces = band_pass(traces, interval, (0, 0, 0.7 * highest, highest))[:, ::step]
        geometry = PanelGeometry(
            self.time[::step], offset, grid.period, self.stretch, grid.slowest, grid.fastest
        )
        return _balanced(traces, geometry), geometry

    def _mute(self, geometry: PanelGeometry, velocity: Floats) -> Traces:
        """(trace, time): weights that take out what NMO with `velocity` would stretch too much."""
        time = geometry.time
        fastest = np.maximum.accumulate(np.interp(time, self.grid.time, velocity))
        stretch = _MUTE_MARGIN * self.stretch
        widest = np.maximum(time, 0) * fastest * math.sqrt(stretch**2 - 1)
        edge = stretch * np.interp(geometry.offset, widest, np.maximum(time, 0))
        return cosine_ramp((time - edge[:, None]) / (3 * self.grid.period) + 0.5).astype(np.float32)

    def _cut(self, geometry: PanelGeometry, picks: Floats, shift: float) -> Floats:
        """`picks` at the traces' times, made faster by `shift` times the resolution."""
        velocity = np.interp(geometry.time, self.grid.time, picks)
        change = np.clip(shift * geometry.resolution(geometry.time, velocity), -0.2, 0.2)
        return velocity * (1 + change + _CUT_RAMP / 2)


def _balanced(traces: Traces, geometry: PanelGeometry) -> Traces:
    """The traces after AGC, with a little noise.

    Without that, the tails of clean wavelets, or the few traces outside a mute, would be as
    coherent as any event.
    """
    block = GatherBlock.single(traces, geometry.offset)
    half_window = round(AGC_PERIODS / 2 * geometry.period / geometry.interval)
    noise = np.random.default_rng(0).random(traces.shape, np.float32) - np.float32(0.5)
    return automatic_gain(block, half_window).amplitude + _ADDED_NOISE * math.sqrt(12) * noise


def _inside(peaks: Peaks, grid: VelocityGrid, corridor: Floats | None) -> Peaks:
    if corridor is None:
        return peaks
    slowest, fastest = corridor[:, grid.row(peaks.time)]
    return peaks.chosen((peaks.velocity >= slowest) & (peaks.velocity <= fastest))


def _noise_power(
    traces: Traces, modelled: Traces, is_withheld: NDArray[np.bool_], geometry: PanelGeometry
) -> Floats:
    """The noise's mean square at each time.

    The misfit of the fitted traces is less than that, and that of the withheld ones is more.
    """
    live, width = traces != 0, 2.5 * geometry.period / geometry.interval
    squares = np.square(traces - modelled) * live
    sums = [
        values[rows].sum(axis=0, dtype=np.float64)
        for values in (squares, live)
        for rows in (is_withheld, ~is_withheld)
    ]
    # The added constant makes the noise power 1, as after AGC, where no trace is live.
    misfit, count = np.split(scipy.ndimage.gaussian_filter1d(sums, width) + 0.1, 2)
    withheld, fitted = misfit / count
    return withheld**_WITHHELD_WEIGHT * fitted ** (1 - _WITHHELD_WEIGHT)
