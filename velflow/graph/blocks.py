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

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize
from numpy.typing import DTypeLike, NDArray

from velflow.engine.cmp_pieces import Piece, fetchers
from velflow.engine.planner import Call, LazyLayer, Pending, Planner
from velflow.engine.program import Expression, apply
from velflow.graph.call_identities import RunIdentities, remembering_latest
from velflow.graph.step_calls import StepCalls
from velflow.graph.trace_values import PaddedTraces
from velflow.incremental.hash_arguments import identity_of
from velflow.store.block_sizes import cmps_per_block, power_of_two, traces_per_chunk
from velflow.store.identities import Identify, Positions, declare_identity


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


def split_cmps(count: int, bytes_per_cmp: float, most: int | None = None) -> list[slice]:
    """Blocks of CMPs, sized by the larger of what one CMP reads and what it writes.

    A step that works long on each CMP gives `most`, so that an interruption loses little.
    """
    size = min(cmps_per_block(count, bytes_per_cmp), power_of_two(most or count * 2))
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def map_cmps(
    function: Callable[..., Mapping[str, Any]],
    arguments: Callable[[Any], Sequence[Any]],
    blocks: Sequence[slice],
    outputs: Mapping[str, Output],
    *,
    activity: str | None = None,
    any_cmps: bool = False,
    fixed_blocks: bool = False,
) -> dict[str, xr.Variable]:
    """The lazy variables that ``function(*arguments(block))`` gives, block after block.

    Arguments are plain values or what `velflow.graph.rows` gives. They are asked for as the run
    goes, so nothing that `arguments` uses may change later. All that it and `function` hold names
    the result, and must pickle alike in every process.

    A store keeps the blocks for which they have not changed. So a CMP's result must depend neither
    on which others share its block nor on the padding along `trace`; and `arguments` is also asked
    about slices that are not among `blocks`.

    With `any_cmps` it takes an array of positions too. A later step then computes just the CMPs
    that it uses, where it uses them. Otherwise what several of its blocks need is computed once and
    saved, and the progress shows that as `activity`.

    `fixed_blocks` keep their CMPs when the survey grows. Their CMPs are then identified by whole
    blocks, which is much quicker, but lets a change reach a little farther.
    """
    edges = np.array([0, *(block.stop for block in blocks)])
    calls = StepCalls(function, partial(_arguments_at, arguments, edges), edges, activity)
    of_runs = RunIdentities(calls.identities, arguments, any_cmps)
    identify = remembering_latest(calls.identities if fixed_blocks else of_runs)
    return {
        key: _variable(calls, arguments if any_cmps else None, key, output, identify)
        for key, output in outputs.items()
    }


def map_calls(
    function: Callable[..., Any], calls: Sequence[Sequence[Any]], activity: str
) -> StepCalls:
    """``function(*call)`` for each of `calls`: a stage whose results are not blocks of CMPs."""
    return StepCalls(function, calls.__getitem__, np.arange(len(calls) + 1), activity)


def _arguments_at(
    arguments: Callable[[slice], Sequence[Any]], edges: NDArray[np.int64], number: int
) -> Sequence[Any]:
    return tuple(arguments(slice(*edges[number : number + 2].tolist())))


@dataclass(frozen=True)
class _Unpacker:
    """Takes one variable from the results of calls, in parts between `edges` along `trace`."""

    key: str
    dtype: np.dtype[Any]
    fill: float | bytes
    edges: tuple[int, ...] | None

    def __call__(self, rows: list[Positions], *results: Mapping[str, Any]) -> list[Piece]:
        return list(zip(map(self.parts, results), rows, strict=True))

    def parts(self, result: Mapping[str, Any]) -> Sequence[NDArray[Any]]:
        if self.edges is None:
            return [np.asarray(result[self.key], self.dtype)]
        return PaddedTraces(result[self.key], self.edges, self.dtype, self.fill)

    def part(self, result: Mapping[str, Any], index: int) -> NDArray[Any]:
        return self.parts(result)[index]


def _variable(
    calls: StepCalls,
    of_any_cmps: Callable[[Any], Sequence[Any]] | None,
    key: str,
    output: Output,
    identify: Identify,
) -> xr.Variable:
    chunks: dict[str, tuple[int, ...]] = {dim: (size,) for dim, size in output.sizes.items()}
    if "trace" in chunks and len(chunks) > 1 and output.fold is not None:
        size, step = output.sizes["trace"], traces_per_chunk(output.fold)
        chunks["trace"] = tuple(min(step, size - first) for first in range(0, size, step))
    dtype = np.dtype(output.dtype)
    edges = tuple(accumulate(chunks["trace"], initial=0)) if "trace" in chunks else None
    unpacker = _Unpacker(key, dtype, output.fill, edges)

    def chunk_at(index: tuple[int, ...]) -> Pending:
        return Call(unpacker.part, calls.own_result(index[0]), index[1] if edges else 0)

    def fetch(planner: Planner, cmps: Positions) -> Expression:
        if of_any_cmps and not calls.fills_calls(cmps):
            results, rows = calls.computing(planner, cmps, of_any_cmps)
        else:
            results, rows = calls.holding(planner, cmps)
        return apply(unpacker, rows, *results)

    results: Any = calls.results
    name = f"{key}-{tokenize(calls.name, key, chunks, dtype, output.fill)}"
    shape = (*results.chunks, *chunks.values())
    layer = LazyLayer(name, tuple(map(len, shape)), chunk_at)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[results])
    array = da.Array(graph, name, shape, meta=np.empty((0,) * len(shape), dtype))
    sizes = [(dim, None if dim == "trace" else size) for dim, size in output.sizes.items()]
    form = identity_of([key, dtype.str, output.fill, sizes])
    declare_identity(array, lambda cmps: form + identify(cmps))
    fetchers.note(array, fetch)
    return xr.Variable(("cmp", *chunks), array, dict(output.attrs))
