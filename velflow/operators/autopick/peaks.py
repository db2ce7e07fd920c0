"""The peaks of a supergather's panels: every event that might be a reflection, and its strength."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.panels import NOISE_FLOOR, semblance_panel
from velflow.operators.transforms.coherence import significance
from velflow.operators.velocity.doubt import TOLERANCE

Floats = NDArray[np.float64]
Samples = NDArray[np.float32]

#: No velocity is measured from fewer traces. It is also the count of partial stacks in `evenness`.
FEWEST_TRACES = 4
#: The significance at which a peak is about as likely to be an event as noise.
CLEAR = 10
_LEAST_SIGNIFICANCE = CLEAR / 4
_FLANK = 0.6  # of the resolution: the weaker of two peaks this close is a ripple on the other


class Peaks(NamedTuple):
    """Each peak's zero-offset `time` in seconds, its `velocity`, and the measures of its quality.

    `resolution` and `fold` are as in `PanelGeometry`. `significance` is the peak's power over what
    noise gives on average, and `share` its power over that of the strongest peak at that time.
    `evenness` is the semblance of partial stacks from near to far: low for a side lobe, or for a
    straight event that touches the hyperbola.
    """

    time: Floats
    velocity: Floats
    resolution: Floats
    fold: NDArray[np.int64]
    significance: Floats
    share: Floats
    evenness: Floats

    def chosen(self, which: NDArray[Any]) -> Peaks:
        return Peaks._make(values[which] for values in self)

    def windows(self, traces: Samples, geometry: PanelGeometry, periods: float) -> Samples:
        """(peak, trace, lag): so many `periods` about each arrival; zeros beyond its fold."""
        from velflow.kernels.windows import read_windows

        arrival = np.hypot(self.time[:, None], geometry.offset / self.velocity[:, None])
        arrival[np.arange(len(traces)) >= self.fold[:, None]] = np.nan
        length = round(periods * geometry.period / geometry.interval) | 1
        return read_windows(traces, (arrival - geometry.time[0]) / geometry.interval, length)


def distinct_step(resolution: Floats) -> Floats:
    """How far apart two values of ln(velocity) must be to belong to different events."""
    return TOLERANCE + resolution / 4


def semblance_peaks(traces: Samples, geometry: PanelGeometry, window: float) -> Peaks:
    """The peaks of semblance over a `window` in seconds."""
    peaks = _maxima(semblance_panel(traces, geometry, window, geometry.slowness), geometry)
    found = significance(peaks.significance, peaks.fold)
    return _measured(peaks._replace(significance=found), traces, geometry)


def radon_peaks(power: Samples, misfit: Samples, traces: Samples, geometry: PanelGeometry) -> Peaks:
    """The peaks of a sparse panel's `power`. `misfit` is what it leaves of the `traces`."""
    peaks = _maxima(power, geometry)
    squares, live = (
        scipy.ndimage.gaussian_filter1d(
            each.sum(axis=0, dtype=np.float64), 2 * geometry.period / geometry.interval
        )
        for each in (misfit**2, traces != 0)
    )
    middle = np.hypot(peaks.time, geometry.offset[peaks.fold // 2] / peaks.velocity)
    noise = np.interp(middle, geometry.time, (squares + 1) / (live + 1)) + NOISE_FLOOR
    found = peaks.significance * peaks.fold / noise
    return _measured(peaks._replace(significance=found), traces, geometry)


def _maxima(panel: Samples, geometry: PanelGeometry) -> Peaks:
    """The local maxima, placed between samples by parabolas. `significance` holds their heights."""
    inner, most = panel[1:-1, 1:-1], np.maximum(np.maximum(panel[:-2], panel[1:-1]), panel[2:])
    most = np.maximum(np.maximum(most[:, :-2], most[:, 1:-1]), most[:, 2:])
    places = np.flatnonzero((inner == most) & (inner > 0))
    row, column = (index + 1 for index in np.divmod(places, max(inner.shape[1], 1)))
    height = panel[row, column].astype(np.float64)
    between = [
        _vertex(panel[row - down, column - along], height, panel[row + down, column + along])
        for down, along in ((1, 0), (0, 1))
    ]
    velocity = 1 / np.interp(row + between[0], np.arange(len(panel)), geometry.slowness)
    tau = geometry.time[0] + (column + between[1]) * geometry.time_step * geometry.interval
    nearby = round(2 * geometry.kept_per_period) | 1
    share = height / scipy.ndimage.maximum_filter1d(panel.max(axis=0), nearby)[column]
    resolution, fold = geometry.resolution(tau, velocity), geometry.fold(tau, velocity)
    return Peaks(tau, velocity, resolution, fold, height, share, share)


def _vertex(before: Samples, peak: Floats, after: Samples) -> Floats:
    bend = 2 * (before + after - 2 * peak)
    return np.divide(before - after, bend, out=np.zeros(len(peak)), where=bend < 0)


def _measured(peaks: Peaks, traces: Samples, geometry: PanelGeometry) -> Peaks:
    """The significant peaks in order of time, with their `evenness`."""
    peaks = peaks.chosen((peaks.significance > _LEAST_SIGNIFICANCE) & (peaks.fold >= FEWEST_TRACES))
    peaks = _without_ripples(peaks.chosen(np.argsort(peaks.time)), geometry.period)
    peaks = peaks.chosen(~_is_crossfeed(peaks, traces, geometry))
    part = np.arange(len(traces)) * FEWEST_TRACES // peaks.fold[:, None]
    members = (part[:, None] == np.arange(FEWEST_TRACES)[:, None]).astype(np.float32)
    stacks = members @ peaks.windows(traces, geometry, 1)
    whole = np.square(stacks.sum(axis=1)).sum(axis=1, dtype=np.float64) + NOISE_FLOOR
    parts = np.square(stacks).sum(axis=(1, 2)) + NOISE_FLOOR
    return peaks._replace(evenness=whole / (FEWEST_TRACES * parts))


def _is_crossfeed(peaks: Peaks, traces: Samples, geometry: PanelGeometry) -> NDArray[np.bool_]:
    """Which peaks are side lobes of noise that is the same on every channel."""
    is_near_flat = peaks.resolution > 1 / 2
    near = peaks.chosen(is_near_flat)
    middle = np.hypot(near.time, geometry.offset[near.fold // 2] / near.velocity)
    flat = near._replace(time=middle, velocity=np.inf * near.velocity)
    powers = (
        np.square(x.windows(traces, geometry, 1).sum(axis=1)).sum(axis=1) for x in (near, flat)
    )
    is_crossfeed = is_near_flat.copy()
    is_crossfeed[is_near_flat] = np.less(*powers)
    return is_crossfeed


def _without_ripples(peaks: Peaks, period: float) -> Peaks:
    place, kept = np.log(peaks.velocity), np.ones(len(peaks.time), bool)
    for lag in range(1, len(kept)):
        first = np.flatnonzero(peaks.time[lag:] - peaks.time[:-lag] < period / 2)
        if not len(first):
            break
        pair = np.array([first, first + lag])
        weaker = np.where(np.less(*peaks.significance[pair]), *pair)
        kept[weaker[np.abs(np.subtract(*place[pair])) < _FLANK * peaks.resolution[weaker]]] = False
    return peaks.chosen(kept)
