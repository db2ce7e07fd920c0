"""Residual velocity, from the dips of events in the offset-squared frame.

Each event is measured in the frame of its own trial velocity, held constant across it. The dip is
then `(v₀²/v² − 1)/2` however the trial varies with time, and every trace keeps its own `e`. The
frame is Claerbout's (*An Offset Squared Transformation*).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.moveout_fit import (
    LEAST_SIGNIFICANCE,
    Traces,
    hann,
    significance,
    smooth_through,
)
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.time_axis import TimeAxis

_FEWEST_TRACES = 4
# Search beyond the range, or the flank of a peak just outside it would pass for a peak.
_SEARCH_MARGIN = 1.3
_MOST_DIPS = 151
_ITERATIONS = 4
_DRIFT = 0.02  # how much the picks' relative error is expected to change in one second
_SCATTER = 0.01  # the relative error added to an event's velocity as its semblance falls to zero


class MeasuredEvents(NamedTuple):
    """Coherent events, in order of `time`; `error` is the relative deviation of `velocity`."""

    time: NDArray[np.float64]
    velocity: NDArray[np.float64]
    error: NDArray[np.float64]
    semblance: NDArray[np.float64]


class Correction(NamedTuple):
    """At each time: ln(v/v₀) between the events, how much of it applies, and the confidence."""

    log_ratio: NDArray[np.float64]
    share: NDArray[np.float64]
    confidence: NDArray[np.float64]


@dataclass(frozen=True)
class DipAnalysis:
    """How to measure: `window` and `reach` are in seconds, and `max_change` is a fraction."""

    window: float = 0.04
    stretch: float = DEFAULT_STRETCH
    max_change: float = 0.1
    reach: float = 0.4

    def correction(
        self,
        gather: NDArray[np.float32],
        offset: NDArray[np.float64],
        time: NDArray[np.float64],
        trial: NDArray[np.floating],
    ) -> Correction:
        """The correction to the `trial` velocity (time,) that a recorded gather asks for."""
        events = self.events(gather, offset, time, trial)
        if not len(events.time):
            return Correction(*np.zeros((3, len(time))))
        measured = np.log(events.velocity / np.interp(events.time, time, trial))
        error = np.hypot(events.error, _SCATTER * (1 - events.semblance)) + 1e-5
        log_ratio = smooth_through(events.time, measured, error, _DRIFT)[0]
        after = np.searchsorted(events.time, time)
        padded = np.concatenate([[-np.inf], events.time, [np.inf]])
        distance = np.abs(padded[[after, after + 1]] - time)
        share = np.sin(np.pi / 2 * np.clip(2 - 2 * distance / self.reach, 0, 1)) ** 2
        nearness = np.maximum(1 - distance / self.reach, 0)
        # An outlier, which the smooth curve does not follow, adds no confidence.
        trust = events.semblance / (1 + ((log_ratio - measured) / _SCATTER) ** 2)
        return Correction(
            np.interp(time, events.time, log_ratio),
            np.minimum(share.sum(axis=0), 1),
            np.max(nearness * np.pad(trust, 1)[[after, after + 1]], axis=0),
        )

    def events(
        self,
        gather: NDArray[np.float32],
        offset: NDArray[np.float64],
        time: NDArray[np.float64],
        trial: NDArray[np.floating],
    ) -> MeasuredEvents:
        """The events that stand out from noise, within `max_change` of the `trial` velocity."""
        axis = TimeAxis.of(time)
        traces = Traces.of(gather, offset, axis.origin)
        if len(traces.offset) < _FEWEST_TRACES:
            return MeasuredEvents(*np.zeros((4, 0)))
        slowness = 1 / (trial.astype(np.float64) * axis.step)
        window = max(self.window / axis.step, 2)
        tau, found = self.search(traces, slowness, window)
        tau, found, error, semblance, fold = self._flatten(traces, tau, found, window)

        change = np.interp(tau - axis.origin, np.arange(len(time)), slowness) / found - 1
        kept = np.flatnonzero(
            (np.abs(change) <= self.max_change)
            & (error <= self.max_change / 4)
            & (fold >= _FEWEST_TRACES)
            & (significance(semblance, fold) >= LEAST_SIGNIFICANCE)
        )
        kept = kept[np.argsort(tau[kept])]
        return MeasuredEvents(
            tau[kept] * axis.step, 1 / (found[kept] * axis.step), error[kept], semblance[kept]
        )

    def search(
        self, traces: Traces, slowness: NDArray[np.float64], window: float
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The time and slowness of each peak of a slant stack. All times are in samples."""
        from velflow.kernels.dips import slant_sums

        tau = np.maximum(traces.origin + np.arange(len(slowness)), 1e-3)
        aperture = self.stretch**2 - 1
        widest = np.minimum((traces.offset.max() * slowness / tau) ** 2, aperture)
        # From one dip to the next, no recorded sample moves by more than a fifth of the window.
        largest_shift = np.max(tau * widest / np.sqrt(1 + widest))
        change = _SEARCH_MARGIN * self.max_change
        low, high = (((1 + end) ** -2 - 1) / 2 for end in (change, -change))
        count = math.ceil((high - low) * largest_shift / (window / 5)) + 1
        dips = np.linspace(low, high, min(max(count, 9), _MOST_DIPS))
        sums = slant_sums(*traces, slowness, dips, aperture)

        weight = hann(np.arange(-int(window), int(window) + 1), window)
        sums[0] **= 2
        power, energy = scipy.ndimage.convolve1d(sums, weight, axis=2, mode="constant")
        best, times = power.argmax(axis=0), np.arange(len(tau))
        power, energy = power[best, times], energy[best, times]
        # The sum of N traces of noise has the energy of its terms; that of an event, N times more.
        is_peak = power == scipy.ndimage.maximum_filter1d(power, 2 * int(window) + 1)
        is_peak &= (power > 0.6 * _FEWEST_TRACES * energy) & (power > 1e-12 * power.max())
        is_peak &= (best > 0) & (best < len(dips) - 1)
        return tau[is_peak], slowness[is_peak] * np.sqrt(1 + 2 * dips[best[is_peak]])

    def _flatten(
        self,
        traces: Traces,
        tau: NDArray[np.float64],
        slowness: NDArray[np.float64],
        window: float,
    ) -> tuple[NDArray[Any], ...]:
        """Fit each event's dip by least squares, and take it out, until none is left.

        Returns their times, slownesses, relative errors, semblances and folds.
        """
        from velflow.kernels.dips import event_windows

        lags = np.arange(-int(2 * window), int(2 * window) + 1) / 2
        weight = hann(lags, window)
        e_over_d = (traces.offset * (slowness / tau)[:, None]) ** 2
        last = traces.origin + traces.amplitude.shape[1] - 1
        live = (e_over_d <= self.stretch**2 - 1) & (tau[:, None] * np.sqrt(1 + e_over_d) < last)
        for _ in range(_ITERATIONS):
            windows = event_windows(*traces, tau, slowness, lags, live)
            live &= windows.any(axis=2)
            fold = np.maximum(live.sum(axis=1), 1)
            # A unit dip delays each trace by its e, here in samples.
            e = live * (traces.offset * slowness[:, None]) ** 2 / tau[:, None]
            mean_e = e.sum(axis=1) / fold
            lever = live * (e - mean_e[:, None])
            wavelet = windows.sum(axis=1, dtype=np.float64) / fold[:, None]
            slope = np.gradient(wavelet, 0.5, axis=1)
            power = (weight * wavelet**2).sum(axis=1) + 1e-100
            # Remove the wavelet from its derivative, so that AVO is not mistaken for a delay.
            slope -= wavelet * ((weight * slope * wavelet).sum(axis=1) / power)[:, None]
            sharpness = (weight * slope**2).sum(axis=1) + 1e-100
            leverage = (lever**2).sum(axis=1) * sharpness + 1e-100
            dip = -np.einsum("ex,exl,el->e", lever, windows, weight * slope) / leverage
            # The fit is linear only for delays that are short beside the wavelet.
            limit = np.minimum(window / 4 / (np.abs(lever).max(axis=1) + 1e-100), 0.1)
            dip = np.clip(dip, -limit, limit)
            centre = (weight * lags * slope**2).sum(axis=1) / sharpness
            tau = np.maximum(tau + centre - dip * mean_e, 1e-3)
            slowness = slowness * np.sqrt(1 + 2 * dip)
        energy = np.einsum("exl,exl,l->e", windows, windows, weight) / fold
        semblance = np.minimum(power / (energy + 1e-100), 1) * live.any(axis=1)
        # A window holds about two independent samples of noise. Rounding is noise too.
        noise = np.maximum(energy - power, 1e-4 * power) / 2
        return tau, slowness, np.sqrt(noise / leverage), semblance, fold
