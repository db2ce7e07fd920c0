"""What the steps that correct for normal moveout share."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow._errors import warn
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.time_axis import TimeAxis
from velflow.steps.common.velocities import GivenVelocities, Velocities
from velflow.steps.common.velocity_axis import widest_offset
from velflow.store.provenance import last_nmo
from velflow.store.schema import is_nmo_corrected


class NmoParameters(GivenVelocities):
    stretch: float = Field(
        DEFAULT_STRETCH,
        ge=1,
        description="Mute samples whose recorded time is more than this many times their "
        "zero-offset time.",
    )


def prepare_correction(
    gathers: xr.Dataset, parameters: NmoParameters, *, uses_eta: bool = False, inverse: bool = False
) -> tuple[NDArray[np.float64], Velocities]:
    """The checked times of `gathers`, and the velocities to correct them with, or to undo that."""
    time = gathers["time"].values.astype(np.float64)
    TimeAxis.of(time)
    widest_offset(gathers)
    is_corrected = is_nmo_corrected(gathers)
    if is_corrected and not inverse:
        warn(
            "These gathers have had NMO, and --picks corrects them a second time. "
            "`velflow nmo --inverse` undoes the first."
        )
    # Gathers that were corrected elsewhere seldom bear the mark, so its absence proves nothing.
    if inverse and not is_corrected and last_nmo(gathers) == "inverse":
        warn("The NMO of these gathers is undone already, and --inverse undoes it a second time.")
    return time, parameters.velocities(gathers, uses_eta=uses_eta)
