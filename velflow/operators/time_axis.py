"""Uniform sample times, in the units that the kernels count in."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow._errors import InputError
from velflow.operators.arguments import LARGEST_MOVEOUT, finite_vector


class TimeAxis(NamedTuple):
    """Uniform times: `origin` is the first, in samples, and `step` is in seconds."""

    samples: int
    origin: float
    step: float

    @classmethod
    def of(cls, time: ArrayLike) -> TimeAxis:
        values = finite_vector(time, "time")
        if len(values) < 2:
            raise InputError("time holds one sample: at least two are needed to tell its step.")
        step = float(values[-1] - values[0]) / (len(values) - 1)
        if step <= 0:
            raise InputError(f"time must ascend, but runs from {values[0]:g} to {values[-1]:g} s.")
        errors = np.abs(values - (values[0] + step * np.arange(len(values))))
        if errors.max() > max(1e-3 * step, min(0.1 * step, 2e-7 * np.abs(values).max())):
            raise InputError(
                f"time must be uniform, but sample {errors.argmax()} lies {errors.max():g} s off "
                f"the mean step of {step:g} s. Resample the traces first."
            )
        origin = float(values[0]) / step
        # Snap to a whole sample, so that rounding cannot decide whether τ = 0 is one.
        whole = abs(origin - round(origin)) < 1e-4
        return cls(len(values), float(round(origin)) if whole else origin, step)

    @property
    def first_positive(self) -> int:
        """The number of samples before time zero."""
        return min(max(math.ceil(-self.origin), 0), self.samples)

    def curvature(
        self, slowness_squared: NDArray[np.float64], offset: float
    ) -> NDArray[np.float64]:
        """`p·x²` in samples squared."""
        largest = float(np.abs(slowness_squared).max())
        if max(math.sqrt(largest), 1) * offset / self.step > LARGEST_MOVEOUT:
            raise InputError(
                f"An offset of {offset:g} with a slowness squared of {largest:g} is too large "
                "to compute with. Check the offsets and the velocities."
            )
        return slowness_squared * (offset / self.step) ** 2
