"""Normal-moveout correction of gathers."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.graph.blocks import map_cmps, split_cmps
from velflow.graph.rows import GatherRows
from velflow.graph.trace_values import TraceValues
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import nmo_block
from velflow.steps.common.correction import NmoParameters, prepare_correction
from velflow.steps.common.definition import store_step
from velflow.steps.common.gathers import amplitude_output, processed_gathers
from velflow.store.schema import NMO_CORRECTED


@store_step(NmoParameters, reads="gathers", makes="gathers")
def nmo(gathers: xr.Dataset, parameters: NmoParameters) -> xr.Dataset:
    """Correct gathers for normal moveout, so that reflections at the picked velocities lie flat.

    The moveout is hyperbolic, unless the picks hold `eta`.
    """
    time, velocities = prepare_correction(gathers, parameters, uses_eta=True)
    rows = GatherRows(gathers)
    variables = map_cmps(
        partial(_nmo, time, parameters.stretch),
        lambda block: (rows.take(block), velocities.take(block), velocities.take_eta(block)),
        split_cmps(gathers.sizes["cmp"], rows.bytes_per_cmp),
        amplitude_output(gathers, rows),
        any_cmps=True,
    )
    return processed_gathers(variables, gathers).assign_coords(NMO_CORRECTED)


def _nmo(
    time: NDArray[np.float64],
    stretch: float,
    block: GatherBlock,
    velocity: NDArray[np.float32],
    eta: NDArray[np.float32] | None,
) -> dict[str, TraceValues]:
    corrected = nmo_block(block, time, velocity, stretch, eta)
    return {"amplitude": TraceValues(corrected.amplitude, block.start, block.slot)}
