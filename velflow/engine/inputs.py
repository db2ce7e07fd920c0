"""Finding in its graph what a lazy dataset reads, so that an output never replaces an input.

xarray's `encoding` would be easier to ask, but `where` and arithmetic drop it.
"""

from __future__ import annotations

import gc
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from velflow._errors import InputError
from velflow.engine.planner import LazyLayer, is_future
from velflow.files.locations import PathLike, absolute, display, is_http
from velflow.store.folder import Folder
from velflow.store.manifest import DIGEST_KEY, ROOT, root_attributes
from velflow.store.provenance import inputs_of, provenance_of
from velflow.store.schema import kind_of

#: Appears in the name of every layer of a graph that does a step's work.
STEP_MARK = "-step-"
_HOLD_NO_READER = (str, bytes, int, float, np.ndarray, type, types.ModuleType, types.FunctionType)


def files_read(dataset: xr.Dataset) -> list[str]:
    """The URL of each file, and of each store's root metadata, that computing `dataset` reads."""
    graph = _graph(dataset)
    # Such a layer only works on the results of others, and can hold a great many tasks.
    pending: list[Any] = [
        layer
        for name, layer in graph.layers.items()
        if not (isinstance(layer, MaterializedLayer | LazyLayer) and graph.dependencies[name])
    ]
    urls, seen = set(), set()
    while pending:
        item = pending.pop()
        if isinstance(item, _HOLD_NO_READER) or id(item) in seen or is_future(item):
            continue
        seen.add(id(item))
        if url := _url_of(item):
            urls.add(url)
        else:
            pending += gc.get_referents(item)
    return sorted(urls)


def store_version(url: str) -> object:
    """What changes when a store is edited in place or replaced. `url` is from `files_read`."""
    place, _, name = url.rpartition("/")
    if name not in (ROOT, ".zgroup"):
        return None
    return Folder(place).read(name) if is_http(url) else Folder(place).file_versions()


def check_apart(dataset: xr.Dataset, reads: list[str], output: PathLike) -> None:
    """Raise if `output` is an input of `dataset`. Only a plain edit of a store may replace it."""
    target = Folder(absolute(output))
    inputs = [url.removesuffix(f"/{ROOT}").removesuffix("/.zgroup") for url in reads]
    present = root_attributes(target)
    is_same_kind = present.get("kind") == kind_of(dataset).name
    is_edit = is_same_kind and not any(STEP_MARK in name for name in _graph(dataset).layers)
    clashes = any(
        target.url.startswith(f"{url}/") or (target.url == url and not is_edit) for url in inputs
    )
    # Loaded data have no graph, but their provenance names the stores that they came from.
    if DIGEST_KEY in present and DIGEST_KEY not in dataset.attrs:
        clashes |= any(
            store["digest"] == present[DIGEST_KEY] and store.get("source") in (None, str(target))
            for store in _stores_behind(provenance_of(dataset))
        )
    if clashes:
        raise InputError(
            f"The output {display(output)} would take the place of the input, or lie inside it. "
            "Choose another output."
        )


def _graph(dataset: xr.Dataset) -> HighLevelGraph:
    lazy = [variable.data for variable in dataset.variables.values() if variable.chunks is not None]
    return HighLevelGraph.merge(*(array.dask for array in lazy))


def _url_of(item: Any) -> str | None:
    """The file behind one of velflow's readers, or behind an array from `xarray.open_zarr`."""
    if hasattr(type(item), "input_url"):
        return str(item.input_url)
    array_type = getattr(sys.modules.get("zarr"), "Array", None)
    if array_type is None or not isinstance(item, array_type):
        return None
    store, group = item.store, item.path.rpartition("/")[0]
    if hasattr(store, "root"):
        place = str(store.root)
    elif hasattr(store, "fs"):
        place = store.fs.unstrip_protocol(store.path)
    else:
        return None
    root = ROOT if item.metadata.zarr_format == 3 else ".zgroup"
    return f"{absolute(f'{place}/{group}')}/{root}"


def _stores_behind(record: Any) -> Iterator[dict[str, Any]]:
    """The stores that a chain of steps read, when none of its results has been stored."""
    for each in inputs_of(record) if isinstance(record, dict) else ():
        if each.get("digest"):
            yield each
        else:
            yield from _stores_behind(each.get("provenance"))
