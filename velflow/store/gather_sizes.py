"""Each gather's fold and widest offset, from the offsets themselves.

The coordinates `fold` and `max_offset` outlive a user's edits to the offsets, so they are never
read back. A Dask array's name stands for its values, and every edit changes it: what is known of
lazy offsets is kept under that name, so that those of an unedited store need not be read.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

_MOST_REMEMBERED = 64


class GatherSizes(NamedTuple):
    """For each CMP. `extent` is the position along `trace` from which all is padding."""

    fold: NDArray[np.int64]
    max_offset: NDArray[np.float64]
    extent: NDArray[np.int64]


_known: OrderedDict[str, GatherSizes] = OrderedDict()
_lock = threading.Lock()


def has_offsets(dataset: xr.Dataset) -> bool:
    """Whether the dataset has `offset(cmp, trace)`."""
    return "offset" in dataset.variables and dataset["offset"].dims == ("cmp", "trace")


def gather_sizes(dataset: xr.Dataset) -> GatherSizes:
    """The sizes of a dataset that `has_offsets`. Lazy offsets are read if they are new to us."""
    offset = dataset["offset"].data
    name = getattr(offset, "name", None)
    with _lock:
        sizes = _known.get(name) if name else None
    if sizes is None:
        live = np.isfinite(offset)
        fold, widest, extent = dask.compute(
            live.sum(axis=1),
            np.where(live, abs(offset), 0).max(axis=1),
            (live * np.arange(1, offset.shape[1] + 1)).max(axis=1),
        )
        sizes = GatherSizes(fold, widest.astype(np.float64), extent)
    _remember(offset, sizes)
    return sizes


def declare_sizes(offset: xr.Variable, fold: NDArray[Any], max_offset: NDArray[Any]) -> None:
    """Spare lazy offsets a reading. Each gather's live traces must come before its padding."""
    fold = fold.astype(np.int64)
    _remember(offset.data, GatherSizes(fold, max_offset.astype(np.float64), fold))


def select_cmps(dataset: xr.Dataset, positions: NDArray[np.int64]) -> xr.Dataset:
    """``dataset.isel(cmp=positions)``, whose offsets need not be read again."""
    selected = dataset.isel(cmp=positions)
    if has_offsets(dataset):
        sizes = GatherSizes._make(values[positions] for values in gather_sizes(dataset))
        _remember(selected["offset"].data, sizes)
    return selected


def _remember(offset: Any, sizes: GatherSizes) -> None:
    if name := getattr(offset, "name", None):
        with _lock:
            _known[name] = sizes
            _known.move_to_end(name)
            if len(_known) > _MOST_REMEMBERED:
                _known.popitem(last=False)
