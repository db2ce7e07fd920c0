"""What a few raw supergathers tell of a survey: the band and the velocities of its reflections.

The strongest part of a raw spectrum is often ground roll or swell. So the band is taken to be where
the traces agree along hyperbolas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.peaks import MOST_SEMBLANCE, semblance_peaks
from velflow.operators.autopick.posterior import ROUGH, VelocityGrid, first_reflection
from velflow.operators.autopick.supergather_picker import AGC_PERIODS, LocationPicker
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.conditioning.supergathers import supergather
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import DEFAULT_STRETCH, nmo_block
from velflow.operators.spectrum import usual_spectrum
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.coherence import semblance, significance

Floats = NDArray[np.float64]

# Over the dominant frequency: a trial band's corners, and the limits on a measured passband.
_TRIAL_BAND = np.array([0.3, 0.5, 2.0, 2.6])
_WIDE_BAND = np.array([0.25, 0.45, 3, 4])
_LOW_EDGE, _HIGH_EDGE = (0.5, 0.75), (1.6, 2.0)
_FEWEST_PERIODS, _ENOUGH_PERIODS = 8, 20  # in a trace
_CLEARLY_BETTER = 1.25  # than the middle of the spectrum
_GENTLE_STRETCH = 1.25
# Noise rarely gives a peak of this significance. Reflections give more than so many a gather.
_CLEAR, _FEWEST_EVENTS = 12, 1


class Neighbourhood(NamedTuple):
    """Some gathers, and each one's distance from their centre in inlines and crosslines."""

    block: GatherBlock
    shift: NDArray[np.int64]


class Reconnaissance(NamedTuple):
    """`frequency` and the four `corners` are in Hz.

    `velocities` are the slowest and fastest that a first look picked, or None if it found no
    reflection; `searched` is where it looked. `is_flat` says that the events have no moveout.
    """

    frequency: float
    corners: tuple[float, ...]
    velocities: tuple[float, float] | None
    searched: tuple[float, float]
    is_flat: bool = False


class _Look(NamedTuple):
    """A first pick of one supergather: its function, its clear events' velocities, and scores."""

    function: Floats
    clear: Floats
    score: float
    flat_excess: float


def reconnoitre(samples: Sequence[Neighbourhood], time: Floats) -> Reconnaissance:
    """Measure the reflections in `samples`, whose traces are at `time`, in seconds."""
    trials = {
        f: [_look(each, time, f) for each in samples] for f in _trial_frequencies(samples, time)
    }
    scores = {f: sum(look.score for look in looks) for f, looks in trials.items()}
    scores[next(iter(trials))] *= _CLEARLY_BETTER
    frequency = max(scores, key=scores.__getitem__)
    looks, offset = trials[frequency], np.concatenate([each.block.offset for each in samples])
    searched = _measurable(np.abs(offset), time, 1 / frequency)
    is_flat = sum(look.flat_excess for look in looks) > 0
    clear = np.concatenate([look.clear for look in looks])
    if len(clear) < _FEWEST_EVENTS * len(looks) + 1 and not is_flat:
        frequency = next(iter(trials))
        return Reconnaissance(frequency, tuple(frequency * _TRIAL_BAND), None, searched)
    frequency, corners = _coherent_band(samples, looks, time, frequency)
    velocities = None
    if len(clear):  # Ground roll and aliases give a few peaks that are far slower than the rest.
        velocities = float(clear[clear > 0.55 * np.median(clear)].min()), float(clear.max())
    return Reconnaissance(frequency, corners, velocities, searched, is_flat)


def _trial_frequencies(samples: Sequence[Neighbourhood], time: Floats) -> list[float]:
    """The middle of the usual trace's spectrum, and the octaves about it that hold some power."""
    frequency, power = usual_spectrum([each.block for each in samples], time)
    lowest, highest = _FEWEST_PERIODS * frequency[0], frequency[-1] / 2.5
    if power is None:
        return [highest / 2]
    middle = min(
        max(math.exp(np.average(np.log(frequency), weights=power + 1e-30)), lowest), highest
    )
    octaves = [middle * 2**step for step in (0, 1, -1, 2)]
    strength = [power[(frequency > f / 1.4) & (frequency < f * 1.4)].sum() / f for f in octaves]
    return [middle] + [
        f
        for f, each in zip(octaves[1:], strength[1:], strict=True)
        if lowest <= f <= highest and each > 1e-3 * strength[0]
    ]


def _measurable(distance: Floats, time: Floats, period: float) -> tuple[float, float]:
    """The velocities that this spread can tell apart.

    Slower hyperbolas have too few traces inside the mute, and faster ones too little moveout.
    """
    near = max(float(np.quantile(distance, 0.25)), float(distance.max()) / 20)
    slowest = near / (0.5 * time[-1])
    return slowest, max(float(distance.max()) / (3 * period), 4 * slowest)


def _look(sample: Neighbourhood, time: Floats, frequency: float) -> _Look:
    period, nothing = 1 / frequency, _Look(np.full(len(time), np.nan), np.empty(0), 0, 0)
    if not sample.block.offset.any():
        return nothing
    clean = Conditioning(time, tuple(frequency * _TRIAL_BAND), True, agc=AGC_PERIODS * period)
    limits = _measurable(np.abs(sample.block.offset), time, period)
    grid = VelocityGrid(period, time[-1], *limits)
    picker = LocationPicker(time, grid, period, DEFAULT_STRETCH)
    merged = _merged(clean(sample.block), sample.shift, time, period)
    if (prepared := picker.prepared(*merged)) is None:
        return nothing
    traces, geometry = prepared
    flat = semblance(traces, geometry.time, geometry.offset, slowness_squared=[0], window=period)[0]
    flat = significance(np.minimum(flat, MOST_SEMBLANCE), len(traces))
    flat_score = _score(flat, grid.row(geometry.time), 1)
    peaks = semblance_peaks(traces, geometry, period)
    if (first := first_reflection(peaks)) is None:
        return nothing._replace(flat_excess=flat_score)
    picked = grid.posterior(grid.log_likelihood(peaks, ROUGH), peaks.time[first]).quantile()
    miss = np.abs(np.log(peaks.velocity / np.interp(peaks.time, grid.time, picked)))
    rules = (peaks.share > 0.9) & (peaks.significance > 1.5 * _CLEAR) & (peaks.resolution < 0.5)
    clear = (peaks.significance > _CLEAR) & (peaks.resolution < 1)
    clear &= rules | (miss < np.maximum(peaks.resolution / 4, 0.06))
    score = _score(peaks.significance, grid.row(peaks.time), peaks.resolution)
    excess = flat_score - _score(peaks.significance, grid.row(peaks.time), 1)
    return _Look(np.interp(time, grid.time, picked), peaks.velocity[clear], score, excess)


def _merged(
    block: GatherBlock, shift: NDArray[np.int64], time: Floats, period: float
) -> tuple[NDArray[np.float32], Floats]:
    return supergather(block, range(len(block)), shift, period / TimeAxis.of(time).step)


def _score(
    significance: NDArray[np.floating], row: NDArray[np.int64], resolution: Floats | float
) -> float:
    """How many periods of the record hold events, by how clear and how sharp those are."""
    best = np.zeros(row.max(initial=0) + 1)
    clearness = np.log(np.maximum(significance / _CLEAR, 1))
    np.maximum.at(best, row, clearness / np.sqrt(np.maximum(resolution, 0.1)))
    return float(best.sum())


def _coherent_band(
    samples: Sequence[Neighbourhood], looks: Sequence[_Look], time: Floats, trial: float
) -> tuple[float, tuple[float, ...]]:
    """The dominant frequency and the corners of what stacks in phase along the first picks."""
    interval = TimeAxis.of(time).step
    frequency = np.fft.rfftfreq(len(time), interval)
    wide = Conditioning(time, tuple(trial * _WIDE_BAND), agc=AGC_PERIODS / trial)
    stacked, total = np.zeros((2, len(frequency)))
    for sample, look in zip(samples, looks, strict=True):
        if len(look.clear):
            traces, offset = _merged(wide(sample.block), sample.shift, time, 1 / trial)
            block = GatherBlock.single(traces, offset)
            flat = nmo_block(block, time, look.function[None], _GENTLE_STRETCH).amplitude
            spectra = scipy.fft.rfft(flat)
            stacked += np.abs(spectra.sum(axis=0)) ** 2
            total += (np.abs(spectra) ** 2).sum(axis=0)
    width = trial / 6 / frequency[1]
    stacked, total = scipy.ndimage.gaussian_filter1d([stacked, total], width)
    signal = np.maximum(stacked - total, 0)
    coherence = signal / (total + 1e-2 * total.max() + 1e-30)
    if not signal.any():
        return trial, tuple(trial * _TRIAL_BAND)
    passed = frequency[coherence > 0.3 * coherence.max()]
    # Higher frequencies tell more of velocity, and NMO has lowered them all by about a tenth.
    dominant = 1.1 * float(np.average(frequency, weights=signal * frequency))
    # In a record of few periods, only the upper part of the band can part one event from the next.
    dominant = max(dominant, min(_ENOUGH_PERIODS / time[-1], 1.2 * trial))
    dominant = min(dominant, frequency[-1] / 2.5)
    # A trial band above the dominant frequency wins by leaving out ground roll.
    low = float(np.clip(_TRIAL_BAND[1] * trial, *np.multiply(_LOW_EDGE, dominant)))
    high = float(np.clip(1.1 * passed[-1], *np.multiply(_HIGH_EDGE, dominant)))
    return dominant, (0.55 * low, low, high, 1.28 * high)
