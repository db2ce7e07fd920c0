"""Choosing the values of a velocity axis, and finding the gaps in one."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Quantity = Literal["velocity", "slowness", "slowness_squared"]

_POWERS = {"velocity": 1, "slowness": -1, "slowness_squared": -2}
_STEPS_PER_GAP = 4
_MIN_VALUES = 64


def gap_slowness(max_offset: float, frequency: float) -> float:
    """The step in slowness that moves the curve on the widest trace by one period.

    `frequency` is in Hz, and the result in seconds per unit of `max_offset`.
    """
    return 1 / (frequency * max_offset)


def uniform_velocities(
    lowest: float, highest: float, count: int, quantity: Quantity
) -> NDArray[np.float64]:
    """`count` ascending velocities, both ends included, evenly spaced in `quantity`."""
    power = _POWERS[quantity]
    velocity = np.linspace(lowest**power, highest**power, count) ** (1 / power)
    velocity[[-1, 0]] = highest, lowest
    return velocity


def count_for_step(lowest: float, highest: float, quantity: Quantity, step: float) -> int:
    """How many velocities, evenly spaced in `quantity`, keep slowness steps within `step`."""
    power = _POWERS[quantity]
    # Steps in slowness are longest at the slow end for velocity, and at the fast end otherwise.
    if quantity == "velocity":
        even_step = lowest**2 * step
    else:
        even_step = (1 / highest + step) ** -power - highest**power
    return math.ceil(abs(highest**power - lowest**power) / even_step) + 1


def default_count(lowest: float, highest: float, quantity: Quantity, gap: float) -> int:
    """How many velocities sample every event well, where a step of `gap` would just miss one."""
    return max(count_for_step(lowest, highest, quantity, gap / _STEPS_PER_GAP), _MIN_VALUES)


def largest_slowness_step(slowness_squared: NDArray[np.float64]) -> float:
    """The longest step in slowness along a monotonic axis, whose values may be negative."""
    signed = np.sign(slowness_squared) * np.sqrt(np.abs(slowness_squared))
    return float(np.abs(np.diff(signed)).max(initial=0))


def slowness_squared_step(slowness_squared: NDArray[np.float64], gap: float) -> float:
    """The even step in slowness squared that leaves no gap over this axis's range."""
    if slowness_squared.min() < 0 < slowness_squared.max():
        return gap**2 / 2  # zero may fall midway between two values
    nearest = math.sqrt(np.abs(slowness_squared).min())
    return (nearest + gap) ** 2 - nearest**2
