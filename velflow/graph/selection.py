"""Selecting some CMPs of gathers, without the Dask graph that `isel` would build for them all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.graph.blocks import Output, map_cmps
from velflow.graph.rows import CmpRows
from velflow.graph.trace_values import TraceValues
from velflow.store.gather_sizes import declare_selection


def geometry_at(
    gathers: xr.Dataset, positions: NDArray[np.int64], blocks: Sequence[slice]
) -> xr.Dataset:
    """The offsets and the coordinates of the CMPs at these ascending `positions`, in `blocks`."""
    offset, rows = gathers["offset"], CmpRows(gathers["offset"])
    selected = map_cmps(
        _live_offsets,
        lambda block: (rows.take(positions[block]),),
        blocks,
        {"offset": Output({"trace": gathers.sizes["trace"]}, offset.dtype, offset.attrs, np.nan)},
        any_cmps=True,
    )
    declare_selection(selected["offset"], gathers, positions)
    return (
        gathers.drop_vars(gathers.data_vars)
        .drop_dims("trace")
        .isel(cmp=positions)
        .assign_coords(selected)
    )


def _live_offsets(offset: NDArray[Any]) -> dict[str, TraceValues]:
    live = np.isfinite(offset)
    start = np.concatenate([[0], np.cumsum(live.sum(axis=1))])
    return {"offset": TraceValues(offset[live], start, np.nonzero(live)[1])}
