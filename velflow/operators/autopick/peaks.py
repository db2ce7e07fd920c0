"""The peaks of a supergather's panels: every event that might be a reflection, and its strength."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.panels import PanelGeometry
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.coherence import coherence_block, significance

Floats = NDArray[np.float64]

#: Higher semblance is taken as this, so that a noise-free event is not infinitely significant.
MOST_SEMBLANCE = 0.99
_FEWEST_TRACES = 3
_LEAST_SIGNIFICANCE = 2.5
_STRONG = 0.3  # the semblance above which a peak has side lobes worth predicting
_FLANK = 0.6  # of the resolution: the weaker of two peaks this close is a ripple on the other
# A sparse panel smears an event over this share of the resolution. It is summed back with a blend
# of Gaussians of these widths, in axis steps.
_SMEAR, _SMEAR_STEPS = 0.15, (0.7, 2.0, 5.6)


class Peaks(NamedTuple):
    """Each peak's zero-offset `time` in seconds, its `velocity`, and the measures of its quality.

    `resolution` and `fold` are as in `PanelGeometry`. `significance` is the peak's power over what
    noise gives on average, and `share` its power over that of the strongest peak at that time.
    """

    time: Floats
    velocity: Floats
    resolution: Floats
    fold: NDArray[np.int64]
    significance: Floats
    share: Floats

    def chosen(self, which: NDArray[Any]) -> Peaks:
        return Peaks._make(values[which] for values in self)


def semblance_peaks(traces: NDArray[np.float32], geometry: PanelGeometry, window: float) -> Peaks:
    """The peaks of semblance (Neidell and Taner, 1971), over a `window` in seconds."""
    block = GatherBlock.single(traces, geometry.offset)
    panel = coherence_block(
        block,
        geometry.time,
        geometry.slowness**2,
        window=window,
        stretch=geometry.stretch,
        min_fold=_FEWEST_TRACES,
        time_step=geometry.time_step,
        fast=True,
    )[0]
    per_period = geometry.period / geometry.interval / geometry.time_step
    panel = scipy.ndimage.gaussian_filter1d(panel, per_period / 6, axis=1, truncate=3)
    peaks, height = _peaks(panel, geometry, (5, _odd(per_period)), _odd(per_period))
    height = np.maximum(height - _side_lobes(peaks, height, geometry), 0)
    found = significance(np.minimum(height, MOST_SEMBLANCE), peaks.fold)
    return _significant(peaks._replace(significance=found), geometry.period)


def radon_peaks(panel: NDArray[np.float32], noise_power: Floats, geometry: PanelGeometry) -> Peaks:
    """The peaks of a sparse `veltran` panel (Thorson and Claerbout, 1985).

    It separates weak primaries from strong multiples, which swamp their semblance. `noise_power` is
    the mean square, at each recorded time, of what the panel leaves unexplained.
    """
    time, step, per_period = geometry.time, geometry.time_step, geometry.period / geometry.interval
    # The amplitude on the traces: `veltran` divides by √t, and takes a half derivative.
    gain = np.sqrt(2 * math.sin(math.pi / per_period) / np.maximum(time, 1.5 * geometry.period))
    amplitude = (panel * gain.astype(np.float32))[:, ::step]
    rows = geometry.resolution(time[::step], 1 / geometry.slowness[:, None])
    rows /= np.abs(np.gradient(np.log(geometry.slowness)))[:, None]
    place = np.interp(_SMEAR * rows, _SMEAR_STEPS, range(len(_SMEAR_STEPS))).astype(np.float32)
    gathered = np.zeros_like(amplitude)
    for index, width in enumerate(_SMEAR_STEPS):
        smooth = scipy.ndimage.gaussian_filter1d(amplitude, width, 0, mode="constant", truncate=3)
        gathered += (
            np.maximum(1 - np.abs(place - index), 0) * smooth * (width * math.sqrt(math.tau))
        )
    per_period /= step
    power = scipy.ndimage.gaussian_filter1d(gathered**2, per_period / 3, axis=1, truncate=3)
    peaks, height = _peaks(power, geometry, (3, 3), _odd(3 * per_period))
    middle = 0.6 * geometry.widest(peaks.time, peaks.velocity) / peaks.velocity
    noise = np.interp(np.hypot(peaks.time, middle), time, noise_power)
    return _significant(peaks._replace(significance=height * peaks.fold / noise), geometry.period)


def _peaks(
    panel: NDArray[np.float32], geometry: PanelGeometry, apart: tuple[int, int], nearby: int
) -> tuple[Peaks, Floats]:
    """The local maxima, placed between samples by parabolas, and their heights."""
    is_peak = (panel == scipy.ndimage.maximum_filter(panel, apart)) & (panel > 1e-6 * panel.max())
    is_peak[:, geometry.time[:: geometry.time_step] <= geometry.period / 2] = False
    row, column = (index + 1 for index in np.nonzero(is_peak[1:-1, 1:-1]))
    height = panel[row, column].astype(np.float64)
    between = [
        _vertex(panel[row - down, column - along], height, panel[row + down, column + along])
        for down, along in ((1, 0), (0, 1))
    ]
    velocity = 1 / np.interp(row + between[0], np.arange(len(panel)), geometry.slowness)
    tau = geometry.time[0] + (column + between[1]) * geometry.time_step * geometry.interval
    strongest = scipy.ndimage.maximum_filter1d(panel.max(axis=0), nearby)[column]
    resolution, fold = geometry.resolution(tau, velocity), geometry.fold(tau, velocity)
    return Peaks(tau, velocity, resolution, fold, height, height / strongest), height


def _side_lobes(peaks: Peaks, height: Floats, geometry: PanelGeometry) -> Floats:
    """The semblance that a stronger event at the same time would give at each peak.

    Any hyperbola stays in phase with an event over the near offsets: their Fresnel zone.
    """
    strong = np.flatnonzero(height > _STRONG)
    is_near = np.abs(peaks.time[:, None] - peaks.time[strong]) < 1.5 * geometry.period
    peak, source = np.nonzero(is_near & (peaks.fold[strong] * height[strong] > 10))
    source = strong[source]
    time, velocity, level = peaks.time[peak], peaks.velocity[peak], height[source]
    curvature = np.abs(velocity**-2 - peaks.velocity[source] ** -2)
    cycles = curvature * geometry.widest(time, velocity) ** 2 / (2 * time * geometry.period)
    in_phase = np.minimum(0.9 / np.sqrt(cycles + 1e-9), 1)
    lobe = (level * in_phase) ** 2 / (level * in_phase + 1 - level)
    lobes = np.zeros(len(height))
    np.maximum.at(lobes, peak, lobe * (level > height[peak]) * (cycles > 0.5))
    return lobes


def _vertex(before: NDArray[Any], peak: Floats, after: NDArray[Any]) -> Floats:
    before, peak, after = (np.log(np.maximum(each, 1e-2 * peak)) for each in (before, peak, after))
    return (before - after) / np.minimum(2 * (before + after - 2 * peak), -1e-9)


def _significant(peaks: Peaks, period: float) -> Peaks:
    """The significant peaks, without the ripples on the flanks of a broad peak."""
    peaks = peaks.chosen(
        (peaks.significance > _LEAST_SIGNIFICANCE) & (peaks.fold >= _FEWEST_TRACES)
    )
    peaks = peaks.chosen(np.argsort(peaks.time))
    place, kept = np.log(peaks.velocity), np.ones(len(peaks.time), bool)
    for lag in range(1, len(kept)):
        first = np.flatnonzero(peaks.time[lag:] - peaks.time[:-lag] < period / 2)
        if not len(first):
            break
        pair = np.array([first, first + lag])
        weaker = np.where(np.less(*peaks.significance[pair]), *pair)
        kept[weaker[np.abs(np.subtract(*place[pair])) < _FLANK * peaks.resolution[weaker]]] = False
    return peaks.chosen(kept)


def _odd(samples: float) -> int:
    return max(int(samples) | 1, 3)
