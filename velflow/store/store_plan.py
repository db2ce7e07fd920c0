"""Laying a dataset out as a store: its arrays, their chunks, and the blocks that write them."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.store.arrays import ArrayLayout
from velflow.store.block_sizes import (
    BLOCK_BYTES,
    CHUNK_BYTES,
    cmps_per_block,
    power_of_two,
    rechunked,
    traces_per_chunk,
)
from velflow.store.gather_sizes import gather_sizes, has_offsets
from velflow.store.manifest import STORE_ATTRIBUTES
from velflow.store.quantize import packed_layout
from velflow.store.schema import kind_of

_LARGEST_CHUNK_BYTES = 2**30
_TILE_INLINES = 32


@dataclass(frozen=True)
class StorePlan:
    """How a dataset becomes a store.

    Workers write the `blockwise` arrays, `block_size` CMPs at a time; the driver writes the
    `whole` ones. `fold_bound` is each CMP's position along `trace` from which all is padding.
    `data` are those of the blockwise arrays that are not coordinates.
    """

    layouts: dict[str, ArrayLayout]
    blockwise: dict[str, da.Array]
    whole: dict[str, NDArray[Any]]
    attributes: dict[str, Any]
    block_size: int
    fold_bound: NDArray[np.int64] | None
    estimated_bytes: int
    data: frozenset[str]

    @property
    def cmp_count(self) -> int:
        return len(self.whole["cmp"])

    @property
    def block_count(self) -> int:
        return math.ceil(self.cmp_count / self.block_size)

    def cmps(self, block: int) -> slice:
        return slice(block * self.block_size, min((block + 1) * self.block_size, self.cmp_count))

    def in_tile_order(self, blocks: NDArray[np.int64]) -> list[int]:
        """`blocks`, so ordered that those which follow each other lie side by side on the ground.

        In 3-D a block is a run along one inline. Those of adjacent inlines make a compact tile,
        whose blocks need the same neighbours.
        """
        places = [self.whole.get(name) for name in ("inline", "crossline")]
        if any(x is None or x.shape != (self.cmp_count,) for x in places):
            return blocks.tolist()
        firsts = blocks * self.block_size
        inline = np.searchsorted(np.unique(self.whole["inline"]), self.whole["inline"][firsts])
        crossline = self.whole["crossline"]
        column = np.searchsorted(np.unique(crossline), crossline[firsts]) // self.block_size
        return blocks[np.lexsort((inline, column, inline // _TILE_INLINES))].tolist()

    def needed_to_write(self, names: Collection[str]) -> list[str]:
        """These blockwise arrays and, if any has traces, the offsets that put those in order."""
        is_sorted = self.fold_bound is not None and any(self.layouts[n].has_traces for n in names)
        return sorted({*names, *(["offset"] if is_sorted else [])})


def plan_store(dataset: xr.Dataset) -> StorePlan:
    """The plan for a dataset in standard form."""
    kind = kind_of(dataset)
    fold = gather_sizes(dataset).extent if has_offsets(dataset) else None
    variables = {_checked_name(name): v.to_base_variable() for name, v in dataset.variables.items()}
    variables[kind.variable] = variables[kind.variable].astype(np.float32, copy=False)
    steps = {str(dim): size for dim, size in dataset.sizes.items()}
    if fold is not None:
        steps["trace"] = traces_per_chunk(fold)
    in_blocks = {
        name: variable
        for name, variable in variables.items()
        if "cmp" in variable.dims and (variable.ndim > 1 or variable.chunks is not None)
    }
    bytes_per_cmp = {
        name: variable.dtype.itemsize * math.prod(steps[str(dim)] for dim in variable.dims[1:])
        for name, variable in in_blocks.items()
    }
    if bytes_per_cmp[kind.variable] > _LARGEST_CHUNK_BYTES:
        raise InputError(
            f"One CMP of `{kind.variable}` takes {bytes_per_cmp[kind.variable] / 1e9:.1f} GB, over "
            "the limit of 1 GB. Use fewer axis values, or a shorter time range."
        )
    block_size = _block_size(variables[kind.variable], bytes_per_cmp[kind.variable])

    layouts, blockwise, whole = {}, {}, {}
    for name, variable in variables.items():
        chunks = variable.shape
        if name in in_blocks:
            cmps = min(block_size, power_of_two(CHUNK_BYTES / bytes_per_cmp[name]), steps["cmp"])
            chunks = (cmps, *(steps[str(dim)] for dim in variable.dims[1:]))
            blockwise[name] = rechunked(variable, _task_chunks(variable, block_size, steps))
        else:
            whole[name] = variable.values
        layouts[name] = packed_layout(_layout(name, variable, chunks), dataset[name].encoding)

    live_share = 1 if fold is None else fold.mean() / steps["trace"]
    estimate = steps["cmp"] * sum(
        size
        * (layouts[name].dtype.itemsize / variables[name].dtype.itemsize)
        * (live_share if "trace" in variables[name].dims else 1)
        for name, size in bytes_per_cmp.items()
    )
    attributes = {key: value for key, value in dataset.attrs.items() if key not in STORE_ATTRIBUTES}
    attributes["kind"] = kind.name
    if coordinates := sorted(str(name) for name in dataset.coords if name not in dataset.dims):
        attributes["coordinates"] = " ".join(coordinates)
    data = frozenset(name for name in blockwise if name in dataset.data_vars)
    return StorePlan(
        layouts, blockwise, whole, _plain(attributes), block_size, fold, round(estimate), data
    )


def _block_size(main: xr.Variable, bytes_per_cmp: int) -> int:
    """As many CMPs as the dataset computes together, within reason."""
    if main.chunks is None:
        return cmps_per_block(main.shape[0], bytes_per_cmp)
    computed_together = 2 ** math.ceil(math.log2(max(main.chunks[0])))
    return min(computed_together, power_of_two(BLOCK_BYTES / bytes_per_cmp))


def _task_chunks(
    variable: xr.Variable, block_size: int, steps: Mapping[str, int]
) -> dict[Hashable, int]:
    """A block takes its CMPs from whichever chunks hold them, so those can stay as they are."""
    chunks: dict[Hashable, int] = dict.fromkeys(variable.dims[1:], -1)
    if variable.chunks is None:
        chunks["cmp"] = block_size
    if variable.ndim > 2 and variable.dims[1] == "trace":
        chunks["trace"] = steps["trace"]
    return chunks


def _layout(name: str, variable: xr.Variable, chunks: tuple[int, ...]) -> ArrayLayout:
    dtype = variable.dtype.newbyteorder("=")
    if dtype.kind not in "fiubS" or 0 in variable.shape:
        raise InputError(
            f"`{name}` holds {variable.size} values of type {variable.dtype}, but a store holds "
            f"only numbers. Move it to the attributes, or remove it with `.drop_vars({name!r})`."
        )
    is_trace_header = variable.dims == ("cmp", "trace")
    fills = {"f": np.nan, "i": -1} if is_trace_header else {}
    fill = b"" if dtype.kind == "S" else fills.get(dtype.kind, 0)
    dims = tuple(map(str, variable.dims))
    attrs = _plain(variable.attrs)
    return ArrayLayout(name, dims, variable.shape, chunks, dtype, dtype.type(fill), attrs)


def _checked_name(name: Hashable) -> str:
    text = str(name)
    if not text.isidentifier() or text == "manifest" or text.startswith("__"):
        raise InputError(f"A stored variable cannot be called {name!r}: rename it.")
    return text


def _plain(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON holds them. It has no NaN or infinity: those become text, as in Zarr."""

    def convert(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        raise InputError(f"An attribute holds {value!r}, which cannot be stored: make it text.")

    plain = json.loads(json.dumps(attributes, default=convert), parse_constant=str)
    if plain.get("_FillValue") == "NaN":  # xarray would try to decode the text
        del plain["_FillValue"]
    return plain
