"""The velocity field as a dataset, for every step that makes one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow.graph.blocks import Output
from velflow.operators.velocity import dix
from velflow.steps.common.parameters import Parameters
from velflow.store.schema import cmp_coordinates, labelled, length_unit

_VARIABLES = ("stacking_velocity", "interval_velocity", "confidence")


class FieldParameters(Parameters):
    """The parameters of every step that makes a velocity field."""

    dix_window: float = Field(
        dix.DEFAULT_WINDOW,
        gt=0,
        le=10,
        description="Each interval velocity is that of so many seconds above its time.",
    )


def field_outputs(sample_count: int, *, eta: bool = False) -> dict[str, Output]:
    """The `outputs` of a `map_cmps` whose function returns `field_values`."""
    return {name: Output({"time": sample_count}) for name in _VARIABLES + ("eta",) * eta}


def field_values(
    stacking_velocity: NDArray[np.floating],
    confidence: NDArray[np.floating],
    time: NDArray[np.float64],
    dix_window: float,
    eta: NDArray[np.floating] | None = None,
) -> dict[str, NDArray[Any]]:
    """One block of a field, each array (cmp, time), with its interval velocities."""
    interval_velocity = dix.interval_velocity(stacking_velocity, time, dix_window)
    values = dict(zip(_VARIABLES, (stacking_velocity, interval_velocity, confidence), strict=True))
    return values if eta is None else values | {"eta": eta}


def field_dataset(variables: Mapping[str, xr.Variable], like: xr.Dataset) -> xr.Dataset:
    """A field of `variables`, with the CMPs, times and unit of `like`."""
    coordinates = {**cmp_coordinates(like), "time": like["time"].variable}
    return labelled(xr.Dataset(variables, coordinates), length_unit(like))
