"""Attributes in forms that `Dataset.to_netcdf` can write, and back from a netCDF file."""

from __future__ import annotations

import json
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr
import yaml
from numpy.typing import NDArray


class JsonDict(dict[str, Any], Number):  # type: ignore[misc]
    """A dict that netCDF stores as JSON text. Callers rely on `trace_counts` being a dict.

    xarray refuses a plain dict. It passes any `Number` on to the netCDF library, which makes an
    array of it.
    """

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.bytes_]:
        return np.array(json.dumps(self).encode(), dtype)


for _dumper in (yaml.Dumper, yaml.SafeDumper):
    _dumper.add_representer(JsonDict, yaml.SafeDumper.represent_dict)


def with_netcdf_attributes(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with `trace_counts` as a `JsonDict`, `files` as a list, and typed flags."""
    dataset = dataset.copy()
    # CF wants flags of their variable's type, which JSON forgets.
    if (doubt := dataset.variables.get("doubt")) is not None and "flag_values" in doubt.attrs:
        doubt.attrs["flag_values"] = np.asarray(doubt.attrs["flag_values"], doubt.dtype)
    # A dataset that was read from netCDF has text for these: for `files`, if it lists just one.
    if isinstance(counts := dataset.attrs.get("trace_counts"), str):
        with suppress(ValueError):
            dataset.attrs["trace_counts"] = json.loads(counts)
    if isinstance(files := dataset.attrs.get("files"), str):
        dataset.attrs["files"] = [files]
    if isinstance(counts := dataset.attrs.get("trace_counts"), dict):
        dataset.attrs["trace_counts"] = JsonDict(counts)
    return dataset
