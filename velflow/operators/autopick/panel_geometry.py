"""The geometry of a supergather's velocity panels: their axis, and how finely they resolve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Panels of power need only so many samples a period, in time and in moveout.
_STEPS_PER_PERIOD = 4
_FEWEST_VELOCITIES, _MOST_VELOCITIES = 64, 3000
_COARSEST = 100  # the resolution where there is no moveout


@dataclass(frozen=True)
class PanelGeometry:
    """`time` and `period` are in seconds; `offset` is absolute and ascends.

    The axis runs from `slowest` to `fastest`. `stretch` is the mute of the panels.
    """

    time: NDArray[np.float64]
    offset: NDArray[np.float64]
    period: float
    stretch: float
    slowest: float
    fastest: float

    @cached_property
    def slowness(self) -> NDArray[np.float64]:
        """Descending, in steps that move the widest live trace by about a quarter period."""
        dense = np.geomspace(1 / self.fastest, 1 / self.slowest, _FEWEST_VELOCITIES)
        # On slow hyperbolas, only the near traces are recorded inside the mute.
        widest = np.minimum(
            self.offset[-1], math.sqrt(1 - self.stretch**-2) * self.time[-1] / dense
        )
        steps = (
            np.cumsum(np.diff(dense, prepend=dense[0]) * widest) * _STEPS_PER_PERIOD / self.period
        )
        count = min(max(math.ceil(steps[-1]) + 1, _FEWEST_VELOCITIES), _MOST_VELOCITIES)
        return np.interp(np.linspace(steps[-1], 0, count), steps, dense)

    @property
    def interval(self) -> float:
        return float(self.time[-1] - self.time[0]) / (len(self.time) - 1)

    @property
    def time_step(self) -> int:
        """The decimation of a panel of power."""
        return max(int(self.period / self.interval / _STEPS_PER_PERIOD), 1)

    @property
    def kept_per_period(self) -> float:
        """How many times a period has, after that decimation."""
        return self.period / self.interval / self.time_step

    def widest(self, tau: NDArray[Any], velocity: NDArray[Any]) -> NDArray[np.float64]:
        """The offset at which the mute, the end of the traces or the end of the spread sets in."""
        tau = np.maximum(tau, 0)
        squares = np.minimum((self.stretch**2 - 1) * tau**2, self.time[-1] ** 2 - tau**2)
        return np.minimum(np.sqrt(np.maximum(squares, 0)) * velocity, self.offset[-1])

    def fold(self, tau: NDArray[Any], velocity: NDArray[Any]) -> NDArray[np.int64]:
        """How many traces are live on each hyperbola."""
        return np.searchsorted(self.offset, self.widest(tau, velocity), side="right")

    def resolution(self, tau: NDArray[Any], velocity: NDArray[Any]) -> NDArray[np.float64]:
        """The step in ln(velocity) that changes the moveout across the live traces by a period."""
        far = np.square(self.widest(tau, velocity) / velocity)
        near = np.minimum(np.square(self.offset[0] / velocity), far)
        vertical = np.square(np.maximum(tau, self.interval))
        moveout = far / np.sqrt(vertical + far) - near / np.sqrt(vertical + near)
        return 1 / np.maximum(moveout / self.period, 1 / _COARSEST)
