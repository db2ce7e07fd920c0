"""The demo's line: a synthetic survey with what makes raw marine data hard to pick."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.synthetic import WATER_VELOCITY, SyntheticSurvey
from velflow.operators.units import METRES_PER_UNIT

_BEDS, _SWELL, _BAD_TRACES = range(3, 6)  # random streams, after those of `SyntheticSurvey`
_THIN_BED_STRENGTH = 0.17  # of the water bottom's reflection
_BOUNCE = -0.4  # the factor on an event for each further round trip through the water
_OVERSAMPLING = 2
_SWELL_FREQUENCY, _HUM_FREQUENCY = 3.0, 50.0  # Hz
_BAD_SHARE = 0.005  # of the traces, for each kind of fault


class DemoLine(SyntheticSurvey):
    """Thin beds fill the layers, and every reflection repeats in the water as a multiple.

    Amplitudes decay with time. Beside random noise there is swell, and a few traces are spiky,
    noisy or hum. `truth` gives the layers' boundaries, between which the velocity is constant.
    """

    thin_beds: int = 160

    def primary_events(self, index: int) -> NDArray[np.float32]:
        return self._traces(index, *self._primaries(index))

    def multiple_events(self, index: int) -> NDArray[np.float32]:
        return self._traces(index, *self._multiples(index))

    def gather(self, index: int) -> NDArray[np.float32]:
        events = [self._primaries(index), *[self._multiples(index)] * self.multiples]
        gather = self._traces(index, *np.concatenate(events, axis=1))
        if self.noise:
            level = self.noise * np.median(np.abs(gather[:, self.samples // 2 :]))
            noise = self._band_limited_noise(index)
            gather += level * (noise / noise.std() + self._swell(index) + self._faults(index))
        return gather

    @cached_property
    def _beds(self) -> tuple[NDArray[np.float64], ...]:
        """Each thin bed's position (in layers), reflectivity, and phase of lateral variation."""
        random = self._random(_BEDS)
        return (
            random.uniform(0.05, self.reflectors, self.thin_beds),
            random.laplace(0, _THIN_BED_STRENGTH, self.thin_beds),
            random.uniform(0, 2 * np.pi, self.thin_beds),
        )

    def _primaries(self, index: int) -> NDArray[np.float64]:
        """(3, event): zero-offset time, stacking velocity and amplitude."""
        truth, (place, strength, phase) = self.truth(index), self._beds
        # The last layer is repeated, so that the beds go on to the end of the record.
        edges = np.append(truth.time, 2 * truth.time[-1] - truth.time[-2])
        interval = np.append(truth.interval_velocity, truth.interval_velocity[-1])
        time = np.interp(np.r_[np.arange(self.reflectors), place], np.arange(len(edges)), edges)
        square = np.interp(time, edges, np.cumsum(interval**2 * np.diff(edges, prepend=0))) / time
        strength = strength * (1 + 0.6 * np.sin(index / 70 + phase))
        return np.array([time, np.sqrt(square), np.r_[truth.amplitude, strength]])

    def _multiples(self, index: int) -> NDArray[np.float64]:
        """As `_primaries`, for their first three peg-legs."""
        time, velocity, amplitude = self._primaries(index)
        bounces = np.arange(1, 4)[:, None]
        in_water, water = bounces * time[0], WATER_VELOCITY / METRES_PER_UNIT[self.units]
        square = (velocity**2 * time + water**2 * in_water) / (time + in_water)
        events = time + in_water, np.sqrt(square), amplitude * _BOUNCE**bounces
        return np.array([each.ravel() for each in events])

    def _traces(
        self,
        index: int,
        time: NDArray[np.float64],
        velocity: NDArray[np.float64],
        amplitude: NDArray[np.float64],
    ) -> NDArray[np.float32]:
        """Spikes on the hyperbolas, weakened by spreading, convolved with a Ricker wavelet."""
        arrival = np.sqrt(time**2 + (self.offset(index)[:, None] / velocity) ** 2)
        count = scipy.fft.next_fast_len(self.samples + round(4 / self.frequency / self.dt), True)
        length, place = count * _OVERSAMPLING, arrival * _OVERSAMPLING / self.dt
        trace, event = np.nonzero(arrival < self.time[-1] + 1 / self.frequency)
        place, size = place[trace, event], amplitude[event] / arrival[trace, event]
        before = place.astype(np.int64)
        spikes = sum(
            np.bincount(trace * length + before + step, size * weight, self.fold * length)
            for step, weight in enumerate((1 - (place - before), place - before))
        )
        square = (np.fft.rfftfreq(count, self.dt) / self.frequency) ** 2
        spectrum = scipy.fft.rfft(np.reshape(spikes, (self.fold, length)).astype(np.float32))
        wavelet = (square * np.exp(1 - square)).astype(np.float32)
        return scipy.fft.irfft(spectrum[:, : len(square)] * wavelet, count)[:, : self.samples]

    def _swell(self, index: int) -> NDArray[np.float32]:
        """Low-frequency swell noise, on some traces several times the random noise."""
        size, pitch, phase = self._random(_SWELL, index).random((3, self.fold, 1), np.float32)
        cycles = _SWELL_FREQUENCY * (0.5 + pitch) * self.time.astype(np.float32) + phase
        return 8 * size**4 * np.sin(2 * np.pi * cycles)

    def _faults(self, index: int) -> NDArray[np.float32]:
        random = self._random(_BAD_TRACES, index)
        spiky, humming, noisy = random.random((3, self.fold)) < _BAD_SHARE
        faults = np.zeros((self.fold, self.samples), np.float32)
        faults[spiky, random.integers(self.samples)] = 500
        faults[humming] = 30 * np.sin(2 * np.pi * _HUM_FREQUENCY * self.time)
        faults[noisy] = 40 * random.standard_normal((noisy.sum(), self.samples))
        return faults
