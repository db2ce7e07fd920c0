"""The evidence for velocities at one analysis location, and the picks that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.balance import balanced, decimated
from velflow.operators.autopick.confidence import Flatness, confidence_from, doubt_from, signs_of
from velflow.operators.autopick.cues import cues_of, first_time_of, peg_legs
from velflow.operators.autopick.fitted_model import MODEL
from velflow.operators.autopick.likelihood import PeakModel, log_likelihood
from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.panels import SparsePanel
from velflow.operators.autopick.peaks import FEWEST_TRACES, Peaks, radon_peaks, semblance_peaks
from velflow.operators.autopick.posterior import STEP, Posterior, VelocityGrid
from velflow.operators.velocity.doubt import TOLERANCE, Doubt

Floats = NDArray[np.float64]
Samples = NDArray[np.float32]

# The demultiple cut lies below this quantile of the posterior, by this share of the resolution.
_SURELY_SLOWER, _CUT_MARGIN = 0.05, 0.3
# The weight of a neighbouring location's evidence, and how far its ln(velocity) may differ.
_NEIGHBOUR_WEIGHT, _NEIGHBOUR_DEVIATION = 0.4, 0.01


class Findings(NamedTuple):
    """The peaks of a supergather's three panels."""

    semblance: Peaks
    sparse: Peaks
    demultipled: Peaks
    geometry: PanelGeometry


class Evidence(NamedTuple):
    """All that is kept of a supergather. The first three are on a `VelocityGrid`.

    `first_time` is that of the first reflection, in seconds: NaN if there is none. `spread` holds
    the nearest and farthest offset, and the count of traces.
    """

    log_likelihood: Samples
    flatness_of_all: Samples
    flatness_of_primaries: Samples
    first_time: float
    spread: Floats


class LocationPicks(NamedTuple):
    """At each time. `deviation` is that of ln(velocity), and `doubt` holds values of `Doubt`."""

    velocity: Floats
    confidence: Floats
    deviation: Floats
    doubt: Floats


@dataclass(frozen=True)
class SupergatherPicker:
    """`time` is the traces', and `window` that of semblance; both are in seconds.

    A `corridor` is (2, grid time), and bounds the velocity.
    """

    time: Floats
    grid: VelocityGrid
    window: float
    stretch: float
    model: PickerModel = MODEL

    def prepared(self, traces: Samples, offset: Floats) -> tuple[Samples, PanelGeometry] | None:
        """The traces, decimated and balanced, and their panels' geometry."""
        if len(offset) < FEWEST_TRACES or not traces.any() or not offset.any():
            return None
        traces, geometry = decimated(traces, self._geometry(offset))
        return balanced(traces, geometry), geometry

    def findings(
        self, traces: Samples, offset: Floats, corridor: Floats | None = None
    ) -> Findings | None:
        """None if the supergather shows no reflection."""
        if (prepared := self.prepared(traces, offset)) is None:
            return None
        traces, geometry = prepared
        semblance = self._inside(semblance_peaks(traces, geometry, self.window), corridor)
        if math.isnan(first_time_of(semblance)):
            return None
        panel = SparsePanel(traces, geometry)
        sparse = radon_peaks(panel.power(), panel.traces_without(np.ones(1)), traces, geometry)
        found = Findings(
            semblance, self._inside(sparse, corridor), semblance.chosen(np.zeros(0, int)), geometry
        )
        first = self._posterior(
            self.log_likelihood(found), first_time_of(semblance, found.sparse), corridor
        )
        slowest = np.interp(geometry.time, self.grid.time, first.quantile(_SURELY_SLOWER))
        cut = slowest / (1 + _CUT_MARGIN * geometry.resolution(geometry.time, slowest).clip(0, 1))
        beneath = (1 - 1 / (geometry.slowness[:, None] * cut)) / TOLERANCE
        rest = balanced(panel.traces_without(np.clip(beneath + 1 / 2, 0, 1)), geometry)
        peaks = self._inside(semblance_peaks(rest, geometry, self.window), corridor)
        # The subtraction leaves a false ridge along the cut.
        excess = np.log(peaks.velocity / np.interp(peaks.time, geometry.time, cut))
        return found._replace(demultipled=peaks.chosen(excess > _CUT_MARGIN / 2 * peaks.resolution))

    def peak_models(self) -> tuple[PeakModel, ...]:
        """One for each of the panels of `Findings`."""
        model = self.model
        return model.semblance, model.sparse, model.semblance._replace(power=model.demultipled_power)

    def log_likelihood(self, found: Findings) -> Samples:
        total = np.zeros(self.grid.shape, np.float32)
        for peaks, model in zip(found[:-1], self.peak_models(), strict=True):
            total += log_likelihood(peaks, cues_of(peaks, found.sparse, self.grid), model, self.grid)
        return total

    def evidence(self, found: Findings | None) -> Evidence:
        if found is None:
            nothing = np.zeros(self.grid.shape, np.float32)
            return Evidence(nothing, nothing, nothing, math.nan, np.zeros(3))
        is_multiple = peg_legs(found.semblance, found.sparse, self.grid.period)
        offset = found.geometry.offset
        return Evidence(
            self.log_likelihood(found),
            *Flatness.of(found.semblance, is_multiple, self.grid),
            first_time_of(found.semblance, found.sparse),
            np.array([offset[0], offset[-1], len(offset)]),
        )

    def picks(
        self, own: Evidence, neighbours: list[Evidence], corridor: Floats | None = None
    ) -> LocationPicks | None:
        """The picks at the grid's times; None if nothing was found."""
        neighbours = [each for each in neighbours if math.isfinite(each.first_time)]
        if math.isnan(own.first_time) and not neighbours:
            return None
        first_time = own.first_time
        if math.isnan(first_time):
            first_time = float(np.median([each.first_time for each in neighbours]))
        pooled, weight = own.log_likelihood, _NEIGHBOUR_WEIGHT * min(len(neighbours), 2)
        if neighbours:
            theirs = np.mean([each.log_likelihood for each in neighbours], axis=0)
            width = _NEIGHBOUR_DEVIATION / STEP
            pooled = pooled + weight * scipy.ndimage.gaussian_filter1d(theirs, width, axis=1)
        found = self._posterior(pooled, first_time, corridor)
        velocity, deviation = found.quantile(), found.deviation()
        if math.isnan(own.first_time):
            return LocationPicks(velocity, 0 * velocity, deviation, 0 * velocity + Doubt.NOISE)
        if neighbours:
            # They have the same multiples, so their agreement adds nothing to the confidence.
            found = self._posterior(pooled / (1 + weight), first_time, corridor)
        signs = self.signs(velocity, found, own)
        is_above = self.grid.time < first_time - self.grid.period
        return LocationPicks(
            velocity,
            confidence_from(signs, self.model.confidence) * ~is_above,
            deviation,
            np.where(is_above, Doubt.ABOVE_REFLECTIONS, doubt_from(signs)).astype(np.float64),
        )

    def signs(self, velocity: Floats, posterior: Posterior, own: Evidence) -> dict[str, Floats]:
        nearest, farthest, count = own.spread
        geometry = self._geometry(np.linspace(nearest, farthest, round(count)))
        flatness = Flatness(own.flatness_of_all, own.flatness_of_primaries)
        return signs_of(velocity, posterior, flatness, geometry)

    def between(self, picks: NDArray[np.floating], weight: Floats) -> LocationPicks:
        """Interpolate `picks` (location, part of `LocationPicks`, time) to the traces' times.

        Weights that sum to under one, as beside a location that found nothing, cost confidence. So
        do locations that disagree, since the change between them need not be even.
        """
        each = LocationPicks._make(picks.swapaxes(0, 1))
        velocity = weight @ each.velocity / weight.sum()
        spread = weight @ np.abs(each.velocity / velocity - 1)
        parts = (
            velocity,
            weight @ each.confidence / (1 + (spread / TOLERANCE) ** 4),
            np.hypot(weight @ each.deviation, spread / 2),
        )
        weakest = (weight[:, None] * (1 - each.confidence)).argmax(axis=0)
        doubt = np.take_along_axis(each.doubt, weakest[None], axis=0)[0]
        return LocationPicks._make(
            [np.interp(self.time, self.grid.time, part) for part in parts]
            + [doubt[self.grid.row(self.time)]]
        )

    def _geometry(self, offset: Floats) -> PanelGeometry:
        grid = self.grid
        return PanelGeometry(
            self.time, offset, grid.period, self.stretch, grid.slowest, grid.fastest
        )

    def _inside(self, peaks: Peaks, corridor: Floats | None) -> Peaks:
        if corridor is None:
            return peaks
        slowest, fastest = corridor[:, self.grid.row(peaks.time)]
        return peaks.chosen((peaks.velocity >= slowest) & (peaks.velocity <= fastest))

    def _posterior(self, evidence: Samples, first_time: float, corridor: Floats | None) -> Posterior:
        if corridor is not None:
            slowest, fastest = np.log(corridor)[..., None]
            beyond = np.maximum(slowest - self.grid.log_velocity, self.grid.log_velocity - fastest)
            evidence = evidence - (beyond.clip(0) / STEP).astype(np.float32)
        return self.grid.posterior(evidence, first_time, self.model.earth)
