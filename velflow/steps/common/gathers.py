"""What a step that turns gathers into gathers passes on from its input."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from velflow.graph.blocks import Output
from velflow.graph.rows import GatherRows
from velflow.store.manifest import STORE_ATTRIBUTES


def amplitude_output(gathers: xr.Dataset, rows: GatherRows) -> dict[str, Output]:
    """The `outputs` of a `map_cmps` whose function returns new samples for the same traces."""
    sizes = {dim: gathers.sizes[dim] for dim in ("trace", "time")}
    return {"amplitude": Output(sizes, fold=rows.fold)}


def processed_gathers(variables: Mapping[str, xr.Variable], gathers: xr.Dataset) -> xr.Dataset:
    """`variables` with all that says where the traces of `gathers` lie and where they came from."""
    attributes = {key: value for key, value in gathers.attrs.items() if key not in STORE_ATTRIBUTES}
    attributes.pop("inputs", None)
    return xr.Dataset(variables, gathers.coords, attributes)
