"""Normal-moveout correction of gathers."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow._errors import VelflowWarning
from velflow.graph.blocks import Output, TraceValues, map_cmps, split_cmps
from velflow.graph.rows import GatherRows
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import DEFAULT_STRETCH, nmo_block
from velflow.operators.sampling import TimeAxis
from velflow.steps.common.definition import store_step
from velflow.steps.common.provenance import provenance_of
from velflow.steps.common.velocities import PicksParameters, Velocities
from velflow.steps.common.velocity_axis import widest_offset


class NmoParameters(PicksParameters):
    stretch: float = Field(
        DEFAULT_STRETCH,
        ge=1,
        description="Mute samples whose recorded time is more than this many times their "
        "zero-offset time.",
    )


@store_step(NmoParameters, reads="gathers", makes="gathers")
def nmo(gathers: xr.Dataset, parameters: NmoParameters) -> xr.Dataset:
    """Correct gathers for normal moveout, so that reflections at the picked velocities lie flat."""
    time, velocities = prepare_correction(gathers, parameters)
    rows = GatherRows(gathers)
    variables = map_cmps(
        partial(_nmo, time, parameters.stretch),
        lambda block: (rows.take(block), velocities.take(block)),
        split_cmps(gathers.sizes["cmp"], rows.bytes_per_cmp),
        {"amplitude": Output({"trace": gathers.sizes["trace"], "time": len(time)}, fold=rows.fold)},
    )
    corrected = xr.Dataset(variables, gathers.coords)
    corrected.encoding["reads"] = velocities.reads
    return corrected


def prepare_correction(
    gathers: xr.Dataset, parameters: NmoParameters
) -> tuple[NDArray[np.float64], Velocities]:
    """The checked times of `gathers`, and the velocities to correct them with."""
    time = gathers["time"].values.astype(np.float64)
    TimeAxis.of(time)
    widest_offset(gathers)
    if provenance_of(gathers).get("step") == "nmo":
        warnings.warn(
            "These gathers come from `nmo`, and --picks corrects them a second time.",
            VelflowWarning,
            stacklevel=2,
        )
    return time, parameters.velocities(gathers)


def _nmo(
    time: NDArray[np.float64], stretch: float, block: GatherBlock, velocity: NDArray[np.float32]
) -> dict[str, TraceValues]:
    corrected = nmo_block(block, time, velocity, stretch)
    return {"amplitude": TraceValues(corrected.amplitude, block.start, block.slot)}
