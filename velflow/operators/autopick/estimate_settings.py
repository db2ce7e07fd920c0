"""Estimating a survey's signal band and range of velocities from a few raw supergathers.

The strongest part of a raw spectrum is often ground roll or swell. So the band is taken to be where
the traces are coherent along hyperbolas.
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
from velflow.operators.autopick.supergather_picker import AGC_PERIODS, SupergatherPicker
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.conditioning.supergathers import supergather
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import DEFAULT_STRETCH, nmo_block
from velflow.operators.spectrum import usual_spectrum
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.coherence import semblance, significance

Floats = NDArray[np.float64]

# In multiples of the dominant frequency: the corners of a trial band and of a wide one, and the
# limits on the edges of a measured passband.
_TRIAL_BAND = np.array([0.3, 0.5, 2.0, 2.6])
_WIDE_BAND = np.array([0.25, 0.45, 3, 4])
_LOW_EDGE, _HIGH_EDGE = (0.5, 0.75), (1.6, 2.0)
_FEWEST_PERIODS, _ENOUGH_PERIODS = 8, 20  # in a trace
# Another octave must score this many times the middle of the spectrum to be preferred.
_CLEARLY_BETTER = 1.25
_GENTLE_STRETCH = 1.25
_CLEAR = 12  # noise rarely gives a peak of this significance
_FEWEST_EVENTS = 1  # per gather; with no more clear peaks than this, the data count as noise


class SampledGathers(NamedTuple):
    """Some gathers, and each one's distance from their centre in inlines and crosslines."""

    block: GatherBlock
    shift: NDArray[np.int64]


class SurveyEstimate(NamedTuple):
    """`frequency` and the four `corners` are in Hz.

    `velocities` are the slowest and fastest that a rough pick found, or None if it found no
    reflection; `searched` is the range scanned. `is_flat` says that the events have no moveout.
    """

    frequency: float
    corners: tuple[float, ...]
    velocities: tuple[float, float] | None
    searched: tuple[float, float]
    is_flat: bool = False


class _FirstPick(NamedTuple):
    """A rough pick of one supergather: its velocity `function`, and those of its `clear` events.

    `score` rates its hyperbolic events, and `flat_excess` is how much higher flat ones would rate.
    """

    function: Floats
    clear: Floats
    score: float
    flat_excess: float


def estimate_settings(samples: Sequence[SampledGathers], time: Floats) -> SurveyEstimate:
    """Measure the reflections in `samples`, whose traces are at `time`, in seconds."""
    trials = {
        f: [_first_pick(each, time, f) for each in samples]
        for f in _trial_frequencies(samples, time)
    }
    scores = {f: sum(first.score for first in picks) for f, picks in trials.items()}
    scores[next(iter(trials))] *= _CLEARLY_BETTER
    frequency = max(scores, key=scores.__getitem__)
    first_picks, offset = trials[frequency], np.concatenate([each.block.offset for each in samples])
    searched = _measurable(np.abs(offset), time, 1 / frequency)
    is_flat = sum(first.flat_excess for first in first_picks) > 0
    clear = np.concatenate([first.clear for first in first_picks])
    if len(clear) < _FEWEST_EVENTS * len(first_picks) + 1 and not is_flat:
        frequency = next(iter(trials))
        return SurveyEstimate(frequency, tuple(frequency * _TRIAL_BAND), None, searched)
    frequency, corners = _coherent_band(samples, first_picks, time, frequency)
    velocities = None
    if len(clear):  # Ground roll and aliases give a few peaks that are far slower than the rest.
        velocities = float(clear[clear > 0.55 * np.median(clear)].min()), float(clear.max())
    return SurveyEstimate(frequency, corners, velocities, searched, is_flat)


def _trial_frequencies(samples: Sequence[SampledGathers], time: Floats) -> list[float]:
    """The middle of the median spectrum, and the octaves about it that hold some power."""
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


def _first_pick(sample: SampledGathers, time: Floats, frequency: float) -> _FirstPick:
    period, nothing = 1 / frequency, _FirstPick(np.full(len(time), np.nan), np.empty(0), 0, 0)
    if not sample.block.offset.any():
        return nothing
    clean = Conditioning(time, tuple(frequency * _TRIAL_BAND), True, agc=AGC_PERIODS * period)
    limits = _measurable(np.abs(sample.block.offset), time, period)
    grid = VelocityGrid(period, time[-1], *limits)
    picker = SupergatherPicker(time, grid, period, DEFAULT_STRETCH)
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
    dominates = (peaks.share > 0.9) & (peaks.significance > 1.5 * _CLEAR) & (peaks.resolution < 0.5)
    clear = (peaks.significance > _CLEAR) & (peaks.resolution < 1)
    clear &= dominates | (miss < np.maximum(peaks.resolution / 4, 0.06))
    score = _score(peaks.significance, grid.row(peaks.time), peaks.resolution)
    excess = flat_score - _score(peaks.significance, grid.row(peaks.time), 1)
    return _FirstPick(np.interp(time, grid.time, picked), peaks.velocity[clear], score, excess)


def _merged(
    block: GatherBlock, shift: NDArray[np.int64], time: Floats, period: float
) -> tuple[NDArray[np.float32], Floats]:
    return supergather(block, range(len(block)), shift, period / TimeAxis.of(time).step)


def _score(
    significance: NDArray[np.floating], row: NDArray[np.int64], resolution: Floats | float
) -> float:
    """The sum, over the record's periods, of the best peak's weight by significance and width."""
    best = np.zeros(row.max(initial=0) + 1)
    clearness = np.log(np.maximum(significance / _CLEAR, 1))
    np.maximum.at(best, row, clearness / np.sqrt(np.maximum(resolution, 0.1)))
    return float(best.sum())


def _coherent_band(
    samples: Sequence[SampledGathers], first_picks: Sequence[_FirstPick], time: Floats, trial: float
) -> tuple[float, tuple[float, ...]]:
    """The dominant frequency and the corners of what stacks in phase along the first picks."""
    interval = TimeAxis.of(time).step
    frequency = np.fft.rfftfreq(len(time), interval)
    wide = Conditioning(time, tuple(trial * _WIDE_BAND), agc=AGC_PERIODS / trial)
    stacked, total = np.zeros((2, len(frequency)))
    for sample, first in zip(samples, first_picks, strict=True):
        if len(first.clear):
            traces, offset = _merged(wide(sample.block), sample.shift, time, 1 / trial)
            block = GatherBlock.single(traces, offset)
            flat = nmo_block(block, time, first.function[None], _GENTLE_STRETCH).amplitude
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
    # Weighted toward high frequencies, which resolve velocity best. NMO lowered all by about 10%.
    dominant = 1.1 * float(np.average(frequency, weights=signal * frequency))
    # In a record of few periods, only the upper part of the band separates adjacent events.
    dominant = max(dominant, min(_ENOUGH_PERIODS / time[-1], 1.2 * trial))
    dominant = min(dominant, frequency[-1] / 2.5)
    # If a trial band above the dominant frequency won, it did so by leaving out ground roll.
    low = float(np.clip(_TRIAL_BAND[1] * trial, *np.multiply(_LOW_EDGE, dominant)))
    high = float(np.clip(1.1 * passed[-1], *np.multiply(_HIGH_EDGE, dominant)))
    return dominant, (0.55 * low, low, high, 1.28 * high)
