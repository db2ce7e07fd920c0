"""Attributes in forms that `Dataset.to_netcdf` can write, and back from a netCDF file."""

from __future__ import annotations

import json
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray


class JsonDict(dict[str, Any], Number):  # type: ignore[misc]
    """A dict that netCDF stores as JSON text. Callers rely on `trace_counts` being a dict.

    xarray refuses a plain dict. It passes any `Number` on to the netCDF library, which makes an
    array of it.
    """

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.bytes_]:
        return np.array(json.dumps(self).encode(), dtype)


def with_netcdf_attributes(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with each bool attribute as 0 or 1, and each dict as a `JsonDict`."""
    dataset = dataset.copy()
    # A dataset that was read from netCDF has text for these: for `files`, if it lists just one.
    if isinstance(counts := dataset.attrs.get("trace_counts"), str):
        with suppress(ValueError):
            dataset.attrs["trace_counts"] = json.loads(counts)
    if isinstance(files := dataset.attrs.get("files"), str):
        dataset.attrs["files"] = [files]
    for attributes in (dataset.attrs, *(each.attrs for each in dataset.variables.values())):
        for name, value in attributes.items():
            if isinstance(value, bool):
                attributes[name] = int(value)
            elif isinstance(value, dict):
                attributes[name] = JsonDict(value)
    return dataset
