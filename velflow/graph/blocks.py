"""Mapping a NumPy function over blocks of CMPs, lazily. Every step's graph is built here.

rows = GatherRows(gathers)
variables = map_cmps(
    partial(function, constants),           # returns {"amplitude": array}
    lambda block: (rows.take(block),),      # its arguments for one block of CMPs
    split_cmps(gathers.sizes["cmp"], rows.bytes_per_cmp),
    {"amplitude": Output({"time": gathers.sizes["time"]})},
)
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task
from dask.tokenize import tokenize
from dask.typing import Key
from numpy.typing import DTypeLike, NDArray

from velflow.engine.inputs import STEP_MARK
from velflow.engine.runner import run_graph
from velflow.graph.call_identities import CallIdentities, RunIdentities
from velflow.graph.rows import ForMessages, Pending
from velflow.incremental.hash_arguments import identity_of
from velflow.store.block_sizes import cmps_per_block, power_of_two, traces_per_chunk
from velflow.store.identities import Identify, combined, declare_identity


@dataclass(frozen=True)
class Output:
    """One variable of a step's result.

    `sizes` are its dimensions after `cmp`. If the first is `trace`, the block function returns
    `TraceValues` for it, `fill` is its padding, and `fold` (a bound for each CMP) sizes its chunks.
    """

    sizes: Mapping[str, int] = field(default_factory=dict)
    dtype: DTypeLike = np.float32
    attrs: Mapping[str, Any] = field(default_factory=dict)
    fill: float | bytes = 0
    fold: NDArray[np.integer] | None = None


@dataclass(frozen=True)
class TraceValues:
    """A row of `values` for each live trace; `start` and `slot` are as in `GatherBlock`."""

    values: NDArray[Any]
    start: NDArray[np.int64]
    slot: NDArray[np.int64] | None = None


def split_cmps(count: int, bytes_per_cmp: float, most: int | None = None) -> list[slice]:
    """Blocks of CMPs, sized by the larger of what one CMP reads and what it writes.

    A step that works long on each CMP gives `most`, so that an interruption loses little.
    """
    size = min(cmps_per_block(count, bytes_per_cmp), power_of_two(most or count * 2))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def map_cmps(
    function: Callable[..., Mapping[str, Any]],
    arguments: Callable[[slice], Sequence[Any]],
    blocks: Sequence[slice],
    outputs: Mapping[str, Output],
) -> dict[str, xr.Variable]:
    """The lazy variables that ``function(*arguments(block))`` gives, block after block.

    Arguments are plain values or what `velflow.graph.rows` gives. They and `function` name the
    result, so they must pickle alike in every process: module-level functions, `partial`s,
    arrays, dataclasses and parameters do; lambdas and sets do not.

    A store keeps the blocks for which they have not changed. So a CMP's result must depend neither
    on which others share its block nor on the padding along `trace`; and `arguments` is also asked,
    later, about slices that are not among `blocks`.
    """
    calls = [tuple(arguments(block)) for block in blocks]
    results, of_calls = _stage(function, calls, blocks)
    identify = RunIdentities(of_calls, arguments)
    return {key: _variable(results, key, output, identify) for key, output in outputs.items()}


def map_calls(
    function: Callable[..., Any], calls: Sequence[Sequence[Any]], blocks: Sequence[slice] = ()
) -> da.Array:
    """``function(*call)`` for each of `calls`, as the chunks of a lazy array of objects.

    This is one stage of a graph. Arguments are as for `map_cmps`; `blocks` sizes the chunks.
    """
    return _stage(function, calls, blocks)[0]


def run_blocks(
    function: Callable[..., Any],
    calls: Sequence[Sequence[Any]],
    activity: str,
    describe: Callable[[int], str],
) -> Iterator[tuple[int, Any]]:
    """As `run_calls`, but arguments may be what `velflow.graph.rows` gives."""
    graph: dict[Key, Any] = {}
    arrays: dict[str, da.Array] = {}
    for index, call in enumerate(calls):
        graph["call", index] = Task(("call", index), function, *map(_as_node, call))
        arrays |= {a.name: a for x in call if isinstance(x, Pending) for a in x.arrays}
    keys = list(graph)
    for array in arrays.values():
        graph.update(array.dask)
    return run_graph(graph, keys, activity, describe)


def _stage(
    function: Callable[..., Any], calls: Sequence[Sequence[Any]], blocks: Sequence[slice]
) -> tuple[da.Array, CallIdentities]:
    label = getattr(function, "func", function).__name__.strip("_")
    token = tokenize(function, calls, [(block.start, block.stop) for block in blocks])
    name = f"{label}{STEP_MARK}{token}"
    layer: dict[Key, Any] = {
        (name, index): Task((name, index), function, *map(_as_node, call))
        for index, call in enumerate(calls)
    }
    inputs: dict[str, Any] = {
        array.name: array
        for call in calls
        for argument in call
        if isinstance(argument, Pending)
        for array in argument.arrays
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=list(inputs.values()))
    counts = tuple(block.stop - block.start for block in blocks) or (1,) * len(calls)
    results = da.Array(graph, name, (counts,), meta=np.empty(0, object))
    identify = CallIdentities(function, calls, counts)
    declare_identity(results, identify)
    return results, identify


def _as_node(argument: Any) -> Any:
    if isinstance(argument, ForMessages):
        return Task(None, argument)
    return argument.task if isinstance(argument, Pending) else DataNode(None, argument)


def _variable(results: da.Array, key: str, output: Output, identify: Identify) -> xr.Variable:
    chunks: dict[str, tuple[int, ...]] = {dim: (size,) for dim, size in output.sizes.items()}
    if "trace" in chunks and len(chunks) > 1 and output.fold is not None:
        size, step = output.sizes["trace"], traces_per_chunk(output.fold)
        chunks["trace"] = tuple(min(step, size - first) for first in range(0, size, step))
    dims = ("cmp", *chunks)
    dtype = np.dtype(output.dtype)
    edges = np.cumsum((0, *chunks["trace"])) if "trace" in chunks else None
    array = da.map_blocks(
        partial(_unpack, key, dtype, output.fill, edges),
        results,
        chunks=(results.chunks[0], *chunks.values()),
        new_axis=list(range(1, len(dims))),
        name=f"{key}-{tokenize(results.name, key, chunks, dtype, output.fill)}",
        meta=np.empty((0,) * len(dims), dtype),
    )
    sizes = [(dim, None if dim == "trace" else size) for dim, size in output.sizes.items()]
    form = identity_of([key, dtype.str, output.fill, sizes])
    declare_identity(array, lambda positions: combined([form, identify(positions)]))
    return xr.Variable(dims, array, dict(output.attrs))


def _unpack(
    key: str,
    dtype: np.dtype[Any],
    fill: float | bytes,
    trace_edges: NDArray[np.int64] | None,
    result: Mapping[str, Any],
    block_id: tuple[int, ...],
) -> NDArray[Any]:
    if trace_edges is None:
        return np.asarray(result[key], dtype)
    traces: TraceValues = result[key]
    first, end = trace_edges[block_id[1] : block_id[1] + 2]
    fold = np.diff(traces.start)
    shape = (len(fold), end - first, *traces.values.shape[1:])
    if first == 0 and np.all(fold == end) and (traces.slot is None or traces.slot.max() < end):
        return np.asarray(traces.values, dtype).reshape(shape)
    gather = np.repeat(np.arange(len(fold)), fold)
    slot = np.arange(len(gather)) - traces.start[gather] if traces.slot is None else traces.slot
    inside = (slot >= first) & (slot < end)
    if not inside.any():
        return np.broadcast_to(np.array(fill, dtype), shape)
    padded = np.zeros(shape, dtype) if fill == 0 else np.full(shape, fill, dtype)
    values = traces.values if inside.all() else traces.values[inside]
    padded[gather[inside], slot[inside] - first] = values
    return padded
