"""Each gather's fold and widest offset, from the offsets themselves.

The coordinates `fold` and `max_offset` outlive a user's edits to the offsets, so they are never
read back. A Dask array's name stands for its values, and every edit changes it: what is known of
lazy offsets is kept under that name, so a store, or some of its CMPs, need not be read.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Alias
from numpy.typing import NDArray

_MOST_REMEMBERED = 64


class GatherSizes(NamedTuple):
    """For each CMP. `extent` is the position along `trace` from which all is padding."""

    fold: NDArray[np.int64]
    max_offset: NDArray[np.float64]
    extent: NDArray[np.int64]


#: By the name of a Dask array of offsets: its chunks, and its gathers' sizes.
_known: OrderedDict[str, tuple[Any, GatherSizes]] = OrderedDict()
_lock = threading.Lock()


def has_offsets(dataset: xr.Dataset) -> bool:
    """Whether the dataset has `offset(cmp, trace)`."""
    return "offset" in dataset.variables and dataset["offset"].dims == ("cmp", "trace")


def gather_sizes(dataset: xr.Dataset) -> GatherSizes:
    """The sizes of a dataset that `has_offsets`. Lazy offsets are read only if not yet known."""
    offset = dataset["offset"].data
    sizes = _recall(offset) if isinstance(offset, da.Array) else None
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
    """Record the sizes, so that lazy offsets need not be read. Padding must follow live traces."""
    fold = fold.astype(np.int64)
    _remember(offset.data, GatherSizes(fold, max_offset.astype(np.float64), fold))


def declare_selection(
    offset: xr.Variable, gathers: xr.Dataset, positions: NDArray[np.integer]
) -> None:
    """Record that `offset` holds the offsets of `gathers` at these positions."""
    _remember(offset.data, GatherSizes._make(each[positions] for each in gather_sizes(gathers)))


def _recall(offset: da.Array) -> GatherSizes | None:
    """The sizes of offsets that are known, or are some whole gathers of known ones."""
    graph, name = offset.dask, offset.name
    with _lock:
        while name not in _known:
            if not name.startswith("getitem-") or len(graph.dependencies.get(name, ())) != 1:
                return None
            (name,) = graph.dependencies[name]
        chunks, sizes = _known[name]
    if name == offset.name:
        return sizes
    # Make the same selection from the traces' serial numbers, to see which it takes.
    width = sum(chunks[1])
    numbers = da.arange(len(sizes.fold), chunks=(chunks[0],))[:, None] * width
    numbers = numbers + da.arange(width, chunks=(chunks[1],))
    stand_in = {
        (name, *i): Alias((name, *i), (numbers.name, *i)) for i in np.ndindex(numbers.numblocks)
    }
    tasks = {**graph, **numbers.dask, **stand_in}
    selected = da.Array(tasks, offset.name, offset.chunks, meta=numbers)
    first_row, first_column = dask.compute(selected[0], selected[:, 0], scheduler="synchronous")
    if not np.array_equal(first_row % width, np.arange(width)):
        return None
    return GatherSizes._make(values[first_column // width] for values in sizes)


def _remember(offset: Any, sizes: GatherSizes) -> None:
    if name := getattr(offset, "name", None):
        with _lock:
            _known[name] = offset.chunks, sizes
            _known.move_to_end(name)
            if len(_known) > _MOST_REMEMBERED:
                _known.popitem(last=False)
