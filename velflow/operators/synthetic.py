"""A survey over a layered earth whose velocities are known exactly.

Events are Ricker wavelets evaluated at analytic traveltimes. No velflow operator takes part,
so the survey is an independent check on them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from velflow.operators.units import METRES_PER_UNIT

WATER_VELOCITY = 1500.0  # m/s
MULTIPLE_DECAY = -0.7  # from one bounce in the water to the next

# Independent random streams, so that adding noise changes neither the earth nor the offsets.
_EARTH, _OFFSETS, _NOISE = range(3)


@dataclass(frozen=True)
class Reflectors:
    """The earth beneath one CMP, from the water bottom down; each array is (reflector,).

    `time` is two-way at zero offset, in seconds. `interval_velocity` is that of the layer above
    each reflector, and `stacking_velocity` their RMS, both in the survey's unit per second.
    """

    time: NDArray[np.float64]
    stacking_velocity: NDArray[np.float64]
    interval_velocity: NDArray[np.float64]
    amplitude: NDArray[np.float64]


class SyntheticSurvey(BaseModel):
    """A marine survey over layers whose depths and velocities change from place to place.

    Methods take a CMP's index, from 0 to `cmp_count` − 1 in (inline, crossline) order.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    cmps: int = Field(200, ge=1, le=10_000_000, description="CMPs along each line.")
    lines: int = Field(1, ge=1, le=100_000, description="Inlines; more than one makes it 3-D.")
    fold: int = Field(60, ge=1, le=30_000, description="Traces in each CMP.")
    samples: int = Field(1000, ge=2, le=65_535, description="Samples in each trace.")
    dt: float = Field(0.004, ge=1e-5, le=0.032, description="Sample interval, in seconds.")
    units: Literal["m", "ft"] = Field("m", description="Unit of length.")
    near_offset: int | None = Field(
        None, ge=0, le=100_000, description="Smallest offset. Default: 100 m or 330 ft."
    )
    offset_step: int | None = Field(
        None,
        ge=1,
        le=10_000,
        description="Step in offset, and twice the CMP spacing. Default: 50 m or 165 ft.",
    )
    reflectors: int = Field(7, ge=1, le=200, description="Reflectors, with the water bottom.")
    frequency: float = Field(25.0, ge=1, description="Peak frequency of the wavelet, in Hz.")
    noise: float = Field(
        0.0,
        ge=0,
        le=1e6,
        description="RMS of noise in the wavelet's band, over that of the noise-free gather.",
    )
    multiples: bool = Field(False, description="Add water-bottom multiples.")
    irregular: bool = Field(False, description="Move each offset by up to 48% of the step.")
    order: Literal["cmp", "shot"] = Field("cmp", description="Order of the traces in the file.")
    seed: int = Field(0, ge=0, description="Seed of the earth, the offsets and the noise.")

    @model_validator(mode="after")
    def _wavelet_is_sampled(self) -> SyntheticSurvey:
        if self.frequency > 0.5 / self.dt:
            raise ValueError(
                f"a {self.frequency:g} Hz wavelet is above the Nyquist frequency, "
                f"{0.5 / self.dt:g} Hz: lower --frequency or --dt"
            )
        return self

    @property
    def cmp_count(self) -> int:
        return self.cmps * self.lines

    @property
    def time(self) -> NDArray[np.float64]:
        """Sample times, in seconds."""
        return np.arange(self.samples) * round(self.dt * 1e6, 6) / 1e6

    @property
    def regular_offset(self) -> NDArray[np.float64]:
        """The offsets before any is moved."""
        near = self.near_offset
        if near is None:
            near = 100 if self.units == "m" else 330
        return near + self._offset_step * np.arange(self.fold, dtype=np.float64)

    def bin(self, index: int) -> tuple[int, int]:
        """The inline and crossline numbers, from 1. The CDP number is `index` + 1."""
        line, along = divmod(index, self.cmps)
        return line + 1, along + 1

    def position(self, index: int) -> tuple[float, float]:
        """The bin centre's x and y. Lines run along x, twice as far apart as CMPs."""
        line, along = divmod(index, self.cmps)
        return 500_000 + along * self._offset_step / 2, 6_000_000.0 + line * self._offset_step

    def offset(self, index: int) -> NDArray[np.float64]:
        """The gather's offsets: whole numbers, as SEG-Y holds them, ascending."""
        if not self.irregular:
            return self.regular_offset
        reach = int(0.48 * self._offset_step)
        moves = self._random(_OFFSETS, index).integers(-reach, reach + 1, self.fold)
        return np.maximum(self.regular_offset + moves, 0)

    def truth(self, index: int) -> Reflectors:
        """The true times and velocities."""
        metres = METRES_PER_UNIT[self.units]
        x, y = np.subtract(self.position(index), self.position(0)) * metres
        thickness, velocity, amplitude, phase = self._layers
        # Undulations some kilometres long, with a different phase in each layer.
        thickness = thickness * (1 + 0.10 * np.sin(2 * np.pi * (x / 9e3 + y / 14e3) + phase[0]))
        velocity = velocity * (1 + 0.05 * np.sin(2 * np.pi * (x / 12e3 - y / 8e3) + phase[1]))
        velocity[0] = WATER_VELOCITY
        time = np.cumsum(thickness)
        stacking = np.sqrt(np.cumsum(velocity**2 * thickness) / time)
        return Reflectors(time, stacking / metres, velocity / metres, amplitude)

    def primary_events(self, index: int) -> NDArray[np.float32]:
        """The primary reflections alone, (trace, time)."""
        truth = self.truth(index)
        return self._events(index, truth.time, truth.stacking_velocity, truth.amplitude)

    def multiple_events(self, index: int) -> NDArray[np.float32]:
        """The water-bottom multiples alone, (trace, time), whether or not `multiples` is set."""
        truth = self.truth(index)
        bounces = np.arange(2, int(self.samples * self.dt / truth.time[0]) + 1)
        return self._events(
            index,
            bounces * truth.time[0],
            np.full(len(bounces), truth.stacking_velocity[0]),
            truth.amplitude[0] * MULTIPLE_DECAY ** (bounces - 1),
        )

    def gather(self, index: int) -> NDArray[np.float32]:
        """The gather as recorded, (trace, time): primaries, and any multiples and noise."""
        gather = self.primary_events(index)
        if self.multiples:
            gather += self.multiple_events(index)
        if self.noise:
            noise = self._band_limited_noise(index)
            gather += noise * np.float32(self.noise * _rms(gather) / _rms(noise))
        return gather

    @property
    def _offset_step(self) -> int:
        return self.offset_step or (50 if self.units == "m" else 165)

    def _random(self, stream: int, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream, index])

    @cached_property
    def _layers(self) -> tuple[NDArray[np.float64], ...]:
        """Each layer's mean thickness (s), velocity (m/s), reflectivity and undulation phases."""
        random, count = self._random(_EARTH), self.reflectors
        thickness = random.uniform(0.85, 1.15, count)
        thickness *= 0.85 * self.samples * self.dt / thickness.sum()
        middle = np.cumsum(thickness) - thickness / 2
        velocity = (4800 - 3200 * np.exp(-middle / 3.5)) * random.uniform(0.97, 1.03, count)
        amplitude = random.uniform(0.5, 0.9, count) * random.choice([-1, 1], count)
        amplitude[0] = 1.0
        return thickness, velocity, amplitude, random.uniform(0, 2 * np.pi, (2, count))

    def _events(
        self,
        index: int,
        time: NDArray[np.float64],
        velocity: NDArray[np.float64],
        amplitude: NDArray[np.float64],
    ) -> NDArray[np.float32]:
        """Ricker wavelets on the hyperbolas t² = time² + (offset / velocity)²."""
        arrival = np.hypot(time, self.offset(index)[:, None] / velocity)[..., None]
        reach = int(1.5 / (self.frequency * self.dt)) + 1  # the wavelet is under 1e-8 beyond
        sample = np.rint(arrival / self.dt).astype(np.int64) + np.arange(-reach, reach + 1)
        square = (np.pi * self.frequency * (sample * self.dt - arrival)) ** 2
        value = amplitude[:, None] * (1 - 2 * square) * np.exp(-square)
        inside = (sample >= 0) & (sample < self.samples)
        place = sample + self.samples * np.arange(self.fold)[:, None, None]
        total = np.bincount(place[inside], value[inside], self.fold * self.samples)
        return total.astype(np.float32).reshape(self.fold, self.samples)

    def _band_limited_noise(self, index: int) -> NDArray[np.float32]:
        """Gaussian noise with the wavelet's amplitude spectrum."""
        length = scipy.fft.next_fast_len(max(self.samples, 64), real=True)
        square = (np.fft.rfftfreq(length, self.dt) / self.frequency) ** 2
        band = (square * np.exp(-square)).astype(np.float32)
        band = band[: max(np.flatnonzero(band >= 1e-6 * band.max())[-1] + 1, 2)]
        white = self._random(_NOISE, index).standard_normal((self.fold, 2 * len(band)), np.float32)
        return scipy.fft.irfft(white.view(np.complex64) * band, length)[:, : self.samples]


def _rms(values: NDArray[np.float32]) -> float:
    return max(float(np.sqrt(np.mean(np.square(values), dtype=np.float64))), 1e-30)
