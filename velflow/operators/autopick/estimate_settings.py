"""Estimating a survey's signal band, range of velocities and mute from a few raw supergathers.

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

from velflow.operators.autopick.balance import AGC_PERIODS, balanced, decimated
from velflow.operators.autopick.first_arrivals import TopMute, top_mute_of
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.panels import semblance_panel
from velflow.operators.autopick.peaks import CLEAR, FEWEST_TRACES, Peaks, semblance_peaks
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.conditioning.supergathers import supergather
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.spectrum import usual_spectrum
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.coherence import significance

Floats = NDArray[np.float64]
Samples = NDArray[np.float32]

#: The corners of the passband, in multiples of the dominant frequency.
BAND = np.array([0.3, 0.55, 1.8, 2.4])
#: The window in which `mute_silence` compares levels, in periods.
SILENCE_PERIODS = 2

_FEWEST_PERIODS = 8  # in a trace
_LEAST_POWER = 1e-3  # of the spectrum's middle, for an octave to be tried
# An event is a peak of `CLEAR` significance, and this evenness and share, which noise rarely gives.
_EVEN, _DOMINANT = 0.75, 0.7
_SLOWEST = 0.55  # of the events' median velocity; ground roll and aliases are slower still
_FLAT_MARGIN = 5  # in the score: deep events on a short spread are nearly flat too
_GENTLE_STRETCH = 1.3
_SPECTRUM_PERIODS = 5  # the length of the windows about the events


class SampledGathers(NamedTuple):
    """Some gathers, and each one's distance from their centre in inlines and crosslines."""

    block: GatherBlock
    shift: NDArray[np.int64]


class SurveyEstimate(NamedTuple):
    """`frequency` is the dominant one, in Hz.

    `velocities` are those of the slowest and fastest events, or None if none was found; `searched`
    is the range scanned. `is_flat` says that the events have no moveout.
    """

    frequency: float
    velocities: tuple[float, float] | None
    searched: tuple[float, float]
    is_flat: bool = False
    mute: TopMute | None = None


class _Trial(NamedTuple):
    """One supergather in one band.

    `score` rates its hyperbolic `events`, and `flat_excess` is how much higher flat ones rate.
    """

    sample: SampledGathers
    events: Peaks
    score: float
    flat_excess: float


def estimate_settings(samples: Sequence[SampledGathers], time: Floats) -> SurveyEstimate:
    """Measure the reflections in `samples`, whose traces are at `time`, in seconds."""
    octaves = {
        f: [trial for sample in samples if (trial := _trial(sample, time, f))]
        for f in trial_frequencies(samples, time)
    }
    scores = np.array([sum(trial.score for trial in trials) for trials in octaves.values()])
    frequency, trials = list(octaves.items())[scores.argmax()]
    if scores.any():
        # Broad signals score alike in several octaves, of which noise would decide the best.
        frequency = math.exp(np.average(np.log(list(octaves)), weights=scores))
    distance = np.abs(np.concatenate([sample.block.offset for sample in samples]))
    searched = measurable_velocities(distance, time, 1 / frequency)
    is_flat = sum(trial.flat_excess for trial in trials) > 0
    if sum(len(trial.events.time) for trial in trials) < max(len(trials), 1):
        return SurveyEstimate(frequency, None, searched, is_flat)
    events = Peaks._make(map(np.concatenate, zip(*(each.events for each in trials), strict=True)))
    events = events.chosen(events.velocity > _SLOWEST * np.median(events.velocity))
    frequency = _coherent_frequency(trials, time, frequency)
    gathers = [each for trial in trials if (each := _prepared(trial.sample, time, frequency))]
    return SurveyEstimate(
        frequency,
        (float(events.velocity.min()), float(events.velocity.max())),
        searched,
        is_flat,
        None
        if is_flat or not gathers
        else top_mute_of(gathers, events, distance.max(), _GENTLE_STRETCH),
    )


def _frequency_limits(time: Floats) -> tuple[float, float]:
    interval = TimeAxis.of(time).step
    return _FEWEST_PERIODS / (len(time) * interval), 1 / (2 * interval * BAND[-1])


def trial_frequencies(samples: Sequence[SampledGathers], time: Floats) -> list[float]:
    """The middle of the median spectrum, and the octaves about it that hold some power."""
    frequency, power = usual_spectrum([each.block for each in samples], time)
    lowest, highest = _frequency_limits(time)
    if power is None or not power.any():
        return [highest / 2]
    middle = min(max(math.exp(np.average(np.log(frequency), weights=power)), lowest), highest)
    octaves = middle * 2.0 ** np.array([0, 1, -1, 2, -2])
    strength = [power[np.abs(np.log2(frequency / f)) < 1 / 2].sum() / f for f in octaves]
    return [middle] + [
        float(f)
        for f, each in zip(octaves[1:], strength[1:], strict=True)
        if lowest <= f <= highest and each > _LEAST_POWER * strength[0]
    ]


def measurable_velocities(distance: Floats, time: Floats, period: float) -> tuple[float, float]:
    """The velocities that this spread can tell apart.

    Slower hyperbolas have too few traces inside the mute, and faster ones too little moveout.
    """
    slowest = float(np.mean(distance)) / time[-1]
    return slowest, max(float(distance.max()) / (3 * period), 4 * slowest)


def _merged(
    sample: SampledGathers, conditioning: Conditioning, period: float
) -> tuple[Samples, Floats]:
    block, samples = conditioning(sample.block), period / TimeAxis.of(conditioning.time).step
    return supergather(block, range(len(block)), sample.shift, samples)


def _prepared(
    sample: SampledGathers, time: Floats, frequency: float
) -> tuple[Samples, PanelGeometry] | None:
    """The supergather as the picker would see it at this dominant `frequency`, but unmuted."""
    period = 1 / frequency
    clean = Conditioning(
        time,
        tuple(frequency * BAND),
        edit_traces=True,
        agc=AGC_PERIODS * period,
        mute_silence=SILENCE_PERIODS * period,
    )
    traces, offset = _merged(sample, clean, period)
    if len(offset) < FEWEST_TRACES or not offset.any():
        return None
    limits = measurable_velocities(offset, time, period)
    traces, geometry = decimated(
        traces, PanelGeometry(time, offset, period, DEFAULT_STRETCH, *limits)
    )
    return balanced(traces, geometry), geometry


def _trial(sample: SampledGathers, time: Floats, frequency: float) -> _Trial | None:
    if (prepared := _prepared(sample, time, frequency)) is None:
        return None
    (traces, geometry), period = prepared, 1 / frequency
    peaks = semblance_peaks(traces, geometry, period)
    is_event = (peaks.significance > CLEAR) & (peaks.evenness > _EVEN)
    events = peaks.chosen(is_event & (peaks.share > _DOMINANT) & (peaks.resolution < 1))
    # A faint slowness, since the panel's folds need a velocity.
    flat = semblance_panel(
        traces, geometry, period, np.array([np.finfo(np.float32).eps / geometry.fastest])
    )
    flat_score = _score(
        significance(flat[0], len(traces)), geometry.time[:: geometry.time_step] / period
    )
    excess = flat_score - 2 * _score(events.significance, events.time / period) - _FLAT_MARGIN
    score = _score(events.significance, events.time / period, events.resolution)
    # Where no peak is clearly an event, the best of the others still tell which band to use.
    score += _score(2 * peaks.significance, peaks.time / period) / CLEAR**2
    return _Trial(sample, events, score, excess)


def _score(significance: Floats, periods: Floats, resolution: Floats | float = 1) -> float:
    """The sum, over the record's periods, of the best peak's weight by significance and width."""
    row = periods.clip(0).astype(np.int64)
    best = np.zeros(row.max(initial=0) + 1)
    clearness = np.log(np.maximum(significance / CLEAR, 1))
    np.maximum.at(best, row, clearness / np.sqrt(np.maximum(resolution, 0.1)))
    return float(best.sum())


def _coherent_frequency(trials: Sequence[_Trial], time: Floats, frequency: float) -> float:
    """The dominant frequency of what stacks in phase along the events, in a band twice as wide."""
    period = 1 / frequency
    corners = tuple(frequency * BAND * [1, 1, 2, 2])
    wide = Conditioning(time, corners, edit_traces=True, agc=AGC_PERIODS * period)
    moments = np.zeros(2)
    for trial in trials:
        traces, offset = _merged(trial.sample, wide, period)
        geometry = PanelGeometry(time, offset, period, DEFAULT_STRETCH, 0, math.inf)
        events = trial.events._replace(fold=geometry.fold(trial.events.time, trial.events.velocity))
        windows = events.windows(traces, geometry, _SPECTRUM_PERIODS)
        spectra = scipy.fft.rfft(windows * np.hanning(windows.shape[-1]).astype(np.float32))
        signal = np.abs(spectra.sum(axis=1)) ** 2 - (np.abs(spectra) ** 2).sum(axis=1)
        signal = (signal / events.fold.clip(1)[:, None] ** 2).sum(axis=0).clip(0)
        # Weighted toward high frequencies, which resolve velocity best.
        hertz = np.fft.rfftfreq(windows.shape[-1], geometry.interval)
        moments += signal @ hertz**2, signal @ hertz
    lowest, highest = _frequency_limits(time)
    return min(max(moments[0] / moments[1], lowest), highest) if moments.all() else frequency
