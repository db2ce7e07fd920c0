"""What the steps that invert gathers share: their parameters, and the solver that those ask for."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from velflow.graph.blocks import split_cmps
from velflow.graph.rows import GatherRows
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.inversion import Inversion
from velflow.operators.transforms.linear import LinearMethod
from velflow.steps.common.cubes import (
    LinearName,
    LinearParameters,
)
from velflow.steps.common.velocity_axis import (
    AxisParameters,
    VelocityAxis,
    choose_axis,
    widest_offset,
)

# A CMP takes about a hundred transforms, so a block of these is some seconds of work.
_MOST_CMPS, _MOST_FAST_CMPS = 8, 32
_ITERATIONS, _FAST_ITERATIONS = 50, 25
_THRESHOLD = 2.0


class InvertParameters(AxisParameters, LinearParameters):
    """The parameters of every step that inverts gathers."""

    solver: Literal["sparse", "least_squares"] = Field(
        "sparse",
        description="sparse gives sharp peaks, and predicts missing traces well; least_squares is "
        "damped, smooth, and fits the data most closely.",
    )
    iterations: int | None = Field(
        None,
        ge=1,
        le=100_000,
        description="Iterations in all. Each costs a forward and an adjoint transform. By default "
        "50, and 25 for the fast sparse solver, which gets as far in those.",
    )
    damping: float = Field(
        0.1,
        ge=0,
        le=1e6,
        description="The expected ratio of noise to signal, in RMS. More gives a smaller panel "
        "that fits the gather less closely.",
    )
    threshold: float = Field(
        _THRESHOLD,
        ge=0,
        le=1e6,
        description="The sparse solver takes for noise whatever stays under this many times the "
        "panel's median at its time. 0 keeps the faintest events, and fits noise too.",
    )
    method: LinearName = Field("veltran", description="The linear transform to invert.")
    fast: bool | None = Field(
        None,
        description="Sum by shifts in time squared, many times faster; not with antialiasing. "
        "`invert` is exact by default, and `demultiple` fast where its options allow.",
    )

    #: Whether the step uses the fast transform by default, where its options allow.
    prefers_fast: ClassVar[bool] = False

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if self.solver != "sparse" and self.threshold != _THRESHOLD:
            raise ValueError(f"--threshold does not apply to --solver {self.solver}")
        method = self.linear_method()
        if self.reference_velocity is not None and not method.antialias:
            raise ValueError("--reference-velocity steers antialiasing: add --antialias 1")
        if self.spacing is not None and not method.antialias:
            raise ValueError("--spacing steers antialiasing: add --antialias 1")
        return self

    def linear_method(self) -> LinearMethod:
        """The method, by default without weighting or antialiasing, which the solver would undo."""
        options = self.linear_options()
        usual = LinearMethod(self.method, **options)
        defaults: dict[str, Any] = {"weighting": "modeling", "antialias": 0.0}
        plain = {name: v for name, v in defaults.items() if getattr(usual, name) is not None}
        exact = LinearMethod(self.method, **plain | options)
        by_default = self.prefers_fast and not exact.obstacle_to_fast
        return replace(exact, fast=by_default if self.fast is None else self.fast)


def plan_inversion(
    gathers: xr.Dataset, parameters: InvertParameters
) -> tuple[Inversion, VelocityAxis, GatherRows, list[slice]]:
    """The inversion that `parameters` ask for, its axis, the gathers' rows and their blocks."""
    time = gathers["time"].values.astype(np.float64)
    TimeAxis.of(time)
    axis = choose_axis(
        parameters, gathers, widest_offset(gathers), warn=parameters.method != "pixel"
    )
    method, sparse = parameters.linear_method(), parameters.solver == "sparse"
    usual = _FAST_ITERATIONS if sparse and method.fast else _ITERATIONS
    inversion = Inversion(
        time,
        axis.slowness_squared,
        method,
        sparse=sparse,
        iterations=parameters.iterations or usual,
        damping=parameters.damping,
        threshold=parameters.threshold,
        frequency=parameters.frequency,
    )
    rows = GatherRows(gathers)
    bytes_per_cmp = max(4 * len(axis.values) * len(time), rows.bytes_per_cmp)
    most = _MOST_FAST_CMPS if inversion.method.fast else _MOST_CMPS
    return inversion, axis, rows, split_cmps(gathers.sizes["cmp"], bytes_per_cmp, most=most)
