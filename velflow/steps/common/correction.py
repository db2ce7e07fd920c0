"""What the steps that correct for normal moveout share."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow._errors import VelflowWarning
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.time_axis import TimeAxis
from velflow.steps.common.velocities import GivenVelocities, Velocities
from velflow.steps.common.velocity_axis import widest_offset
from velflow.store.schema import is_nmo_corrected


class NmoParameters(GivenVelocities):
    stretch: float = Field(
        DEFAULT_STRETCH,
        ge=1,
        description="Mute samples whose recorded time is more than this many times their "
        "zero-offset time.",
    )


def prepare_correction(
    gathers: xr.Dataset, parameters: NmoParameters, *, uses_eta: bool = False
) -> tuple[NDArray[np.float64], Velocities]:
    """The checked times of `gathers`, and the velocities to correct them with."""
    time = gathers["time"].values.astype(np.float64)
    TimeAxis.of(time)
    widest_offset(gathers)
    if is_nmo_corrected(gathers):
        warnings.warn(
            "These gathers come from `nmo`, and --picks corrects them a second time.",
            VelflowWarning,
            stacklevel=2,
        )
    return time, parameters.velocities(gathers, uses_eta=uses_eta)
