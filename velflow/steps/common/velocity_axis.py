"""The axis of a velocity cube: its parameters, its default, and its coordinates."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from velflow._errors import InputError, VelflowWarning
from velflow.operators.transforms import axes
from velflow.operators.units import METRES_PER_UNIT
from velflow.steps.common.parameters import MOST_AXIS_VALUES, Interval, Parameters, Values
from velflow.store.gather_sizes import gather_sizes
from velflow.store.schema import axis_coordinates, length_unit

#: From below the speed of water to that of hard rock, in m/s.
DEFAULT_VELOCITIES = (1300.0, 6000.0)
#: The dominant frequency of ordinary reflection data, in Hz.
DEFAULT_FREQUENCY = 25.0
_SLOWEST_LIKELY = 30.0  # m/s; below this, the user surely means km/s


class AxisParameters(Parameters):
    """The parameters of every step that makes a cube."""

    velocity: Values | None = Field(
        None,
        description="The velocities, in m/s or ft/s as the survey is. By default they span "
        "--velocity-range, as finely as the widest trace needs.",
    )
    velocity_range: Interval | None = Field(
        None, description="The ends of the default axis: 1300:6000 m/s, or the same in ft/s."
    )
    uniform_in: axes.Quantity | None = Field(
        None,
        description="Space the axis evenly in this, keeping the ends and the number of --velocity. "
        "The default axis is even in slowness.",
    )
    slowness_squared: Values | None = Field(
        None,
        description="The axis as 1/velocity², in s²/m² or s²/ft², instead of --velocity. "
        "Negative values follow events that curve upward.",
    )
    frequency: float = Field(
        DEFAULT_FREQUENCY,
        gt=0,
        description="The data's dominant frequency, in Hz, which sets the axis step.",
    )

    @field_validator("velocity", "slowness_squared")
    @classmethod
    def _monotonic(cls, values: tuple[float, ...] | None) -> tuple[float, ...] | None:
        steps = np.diff(values or ())
        if not (np.all(steps > 0) or np.all(steps < 0)):
            raise ValueError("the values must all rise or all fall")
        return values and tuple(sorted(values))

    @field_validator("velocity", "velocity_range")
    @classmethod
    def _positive(cls, values: tuple[float | None, ...] | None) -> tuple[float | None, ...] | None:
        if any(value is not None and value <= 0 for value in values or ()):
            raise ValueError("velocities must be positive, as in 1400:4575:25")
        return values

    @model_validator(mode="after")
    def _one_axis(self) -> Self:
        if (
            sum(x is not None for x in (self.velocity, self.velocity_range, self.slowness_squared))
            > 1
        ):
            raise ValueError("Give only one of --velocity, --velocity-range and --slowness-squared")
        if self.slowness_squared and self.uniform_in not in (None, "slowness_squared"):
            raise ValueError("--uniform-in respaces --velocity, not --slowness-squared")
        return self


@dataclass(frozen=True)
class VelocityAxis:
    """The ascending `values` along a cube's dimension `dim`: velocity or slowness_squared."""

    dim: str
    values: NDArray[np.float64]

    @classmethod
    def of(cls, cube: xr.Dataset) -> VelocityAxis:
        """The axis of a cube in standard form."""
        dim = str(cube["spectrum"].dims[1])
        return cls(dim, cube[dim].values.astype(np.float64))

    @property
    def slowness_squared(self) -> NDArray[np.float64]:
        return self.values**-2.0 if self.dim == "velocity" else self.values

    def coordinates(self, unit: str) -> dict[str, xr.Variable]:
        """Velocity (NaN where there is none), slowness and slowness squared along the axis."""
        return axis_coordinates(self.dim, self.values, unit)


def widest_offset(gathers: xr.Dataset) -> float:
    """The largest absolute offset of any trace."""
    widest = float(gather_sizes(gathers).max_offset.max())
    if widest == 0:
        raise InputError(
            f"{gathers.encoding.get('source', 'The survey')} has no offsets: all are zero, so "
            "no velocity can be told from another. If the trace headers keep them elsewhere, "
            "ingest with --header offset=BYTE:TYPE."
        )
    return widest


def choose_axis(
    parameters: AxisParameters, gathers: xr.Dataset, max_offset: float, *, warn: bool = True
) -> VelocityAxis:
    """The axis that `parameters` ask for. With `warn`, one that can miss events draws a warning."""
    unit = length_unit(gathers)
    gap = axes.gap_slowness(max_offset, parameters.frequency)
    if parameters.slowness_squared:
        axis = VelocityAxis("slowness_squared", np.array(parameters.slowness_squared))
    elif parameters.velocity:
        values = np.array(parameters.velocity)
        if parameters.uniform_in:
            values = axes.uniform_velocities(
                values[0], values[-1], len(values), parameters.uniform_in
            )
        axis = VelocityAxis("velocity", values)
    else:
        return _default_axis(parameters, unit, max_offset, gap)
    if warn and axes.largest_slowness_step(axis.slowness_squared) > gap * (1 + 1e-9):
        warnings.warn(
            f"The axis has gaps: on the widest trace ({max_offset:,.0f} {unit}), one step can jump "
            f"over an event of {parameters.frequency:g} Hz. {_remedy(axis, parameters, unit, gap)}",
            VelflowWarning,
            stacklevel=2,
        )
    return axis


def _default_axis(
    parameters: AxisParameters, unit: str, max_offset: float, gap: float
) -> VelocityAxis:
    lowest, highest = (
        given or float(round(default / METRES_PER_UNIT[unit]))
        for given, default in zip(
            parameters.velocity_range or (None, None), DEFAULT_VELOCITIES, strict=True
        )
    )
    if lowest >= highest:
        raise InputError(f"--velocity-range {lowest:g}:{highest:g} is empty: give both its ends.")
    quantity = parameters.uniform_in or "slowness"
    count = axes.default_count(lowest, highest, quantity, gap)
    if count > MOST_AXIS_VALUES:
        raise InputError(
            f"From {lowest:g} to {highest:g} {unit}/s, an offset of {max_offset:,.0f} {unit} needs "
            f"{count:,} velocities, over the limit of {MOST_AXIS_VALUES:,}. If the offsets are "
            "right, narrow --offset-range or --velocity-range."
        )
    return VelocityAxis("velocity", axes.uniform_velocities(lowest, highest, count, quantity))


def _remedy(axis: VelocityAxis, parameters: AxisParameters, unit: str, gap: float) -> str:
    if axis.dim == "slowness_squared":
        step = axes.slowness_squared_step(axis.values, gap)
        return f"A step of {_round_down(step):g} would leave none."
    lowest, highest = axis.values[[0, -1]]
    if highest * METRES_PER_UNIT[unit] < _SLOWEST_LIKELY:
        return f"Are these velocities in {unit}/s, as they must be?"
    count = axes.count_for_step(lowest, highest, parameters.uniform_in or "velocity", gap)
    return f"A step of {_round_down((highest - lowest) / (count - 1)):g} {unit}/s would leave none."


def _round_down(value: float) -> float:
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.floor(value / digit) * digit
