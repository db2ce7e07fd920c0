"""Fetching some CMPs of a lazy dataset into a task, however the dataset is chunked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.tokenize import tokenize
from numpy.typing import NDArray

from velflow.engine.progress import report
from velflow.operators.gather_block import GatherBlock
from velflow.store.block_sizes import (
    BLOCK_BYTES,
    CHUNK_BYTES,
    power_of_two,
    rechunked,
    traces_per_chunk,
)
from velflow.store.gather_sizes import gather_sizes

Positions = slice | NDArray[np.integer]


@dataclass(frozen=True)
class Pending:
    """An argument for `map_cmps` that becomes a real value inside the task."""

    task: Task
    arrays: tuple[da.Array, ...]
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def compute(self) -> Any:
        """The value at once, in this thread."""
        needs = set(self.task.dependencies)
        graph = HighLevelGraph.merge(*(array.dask for array in self.arrays))
        culled = dict(graph.cull(needs)) if needs else {}
        return get_sync(culled | {self.token: Task(self.token, _same, self.task)}, self.token)


@dataclass(frozen=True)
class TakenRows:
    """Marks a task whose result is decided by the CMPs at `positions` of the arrays `names`.

    How those arrays happen to be chunked is then no part of its identity.
    """

    names: tuple[str, ...]
    positions: NDArray[np.integer]

    def __call__(self, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class ForMessages:
    """Gives a task a value that only its errors use, such as a path: no part of its identity."""

    value: Any

    def __call__(self) -> Any:
        return self.value


class CmpRows:
    """A variable whose first dimension is `cmp`; `take` gives a NumPy array of some CMPs."""

    def __init__(self, variable: xr.DataArray | xr.Variable, *, split: str | None = None) -> None:
        variable = variable.variable if isinstance(variable, xr.DataArray) else variable
        variable = variable.to_base_variable()
        self.bytes_per_cmp = variable.nbytes // variable.sizes["cmp"]
        chunks = {dim: -1 for dim in variable.dims[1:] if dim != split}
        if variable.chunks is None:
            chunks["cmp"] = power_of_two(CHUNK_BYTES / max(self.bytes_per_cmp, 1))
        self.array: da.Array = rechunked(variable, chunks)
        self._edges = np.cumsum((0, *self.array.chunks[0]))

    def take(self, cmps: Positions) -> Pending:
        """The CMPs at these positions, which must ascend."""
        positions = _positions(cmps)
        rest = (0,) * (self.array.ndim - 1)
        pieces = [
            List(TaskRef((self.array.name, chunk, *rest)), DataNode(None, rows))
            for chunk, rows, _ in self.locate(positions)
        ]
        return _taken(Task(None, _join, List(*pieces)), (self.array,), positions)

    def locate(self, positions: NDArray[np.integer]) -> Iterator[tuple[int, NDArray[Any], int]]:
        """For each chunk that `positions` touch: its number, their rows in it, and the first."""
        chunks = np.searchsorted(self._edges, positions, side="right") - 1
        numbers, firsts = np.unique(chunks, return_index=True)
        for chunk, first, part in zip(
            numbers, firsts, np.split(positions, firsts[1:]), strict=True
        ):
            yield int(chunk), part - self._edges[chunk], int(first)


class GatherRows:
    """Conformed gathers; `take` gives a `GatherBlock`, and never touches chunks of padding."""

    def __init__(self, gathers: xr.Dataset) -> None:
        self._amplitude = CmpRows(gathers["amplitude"], split="trace")
        self._offset = CmpRows(gathers["offset"])
        self._trace_edges = np.cumsum((0, *self._amplitude.array.chunks[1]))
        #: For each CMP, the position along `trace` from which all is padding.
        self.fold = gather_sizes(gathers).extent
        self.cmps_per_chunk = max(self._amplitude.array.chunks[0])
        self.bytes_per_cmp = 4 * (
            traces_per_chunk(self.fold) * gathers.sizes["time"] + gathers.sizes["trace"]
        )

    def take(self, cmps: Positions) -> Pending:
        """The gathers at these positions, which must ascend. Non-finite samples become zero."""
        positions = _positions(cmps)
        array = self._amplitude.array
        pieces = []
        for chunk, rows, first in self._amplitude.locate(positions):
            fold = self.fold[positions[first : first + len(rows)]].max()
            count = max(int(np.searchsorted(self._trace_edges, fold)), 1)
            parts = List(*(TaskRef((array.name, chunk, part, 0)) for part in range(count)))
            pieces.append(List(parts, DataNode(None, rows)))
        offset = self._offset.take(positions)
        task = Task(None, _pack, offset.task, List(*pieces), array.shape[2])
        return _taken(task, (array, *offset.arrays), positions)


def evenly_spread(cmp_count: int, most: int) -> NDArray[np.int64]:
    """The positions of up to `most` CMPs, from the first of a survey to its last."""
    return np.unique(np.linspace(0, cmp_count - 1, most).astype(np.int64))


def serial_blocks(
    positions: NDArray[np.int64], bytes_per_cmp: int, activity: str
) -> Iterator[NDArray[np.int64]]:
    """`positions` a block at a time, with progress, for work that runs on the driver."""
    size = power_of_two(BLOCK_BYTES / bytes_per_cmp)
    firsts = range(0, len(positions), size)
    for done, first in enumerate(firsts, 1):
        yield positions[first : first + size]
        report(activity, done, len(firsts))


def _taken(task: Task, arrays: tuple[da.Array, ...], positions: NDArray[np.integer]) -> Pending:
    names = tuple(array.name for array in arrays)
    marked = Task(None, TakenRows(names, positions), task)
    return Pending(marked, arrays, tokenize(names, positions))


def _same(value: Any) -> Any:
    return value


def _positions(cmps: Positions) -> NDArray[np.integer]:
    return np.arange(cmps.start, cmps.stop) if isinstance(cmps, slice) else cmps


def _join(pieces: list[Any]) -> NDArray[Any]:
    parts = [chunk if len(rows) == len(chunk) else chunk[rows] for chunk, rows in pieces]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _pack(offset: NDArray[Any], pieces: list[Any], sample_count: int) -> GatherBlock:
    live = np.isfinite(offset)
    start = np.concatenate([[0], np.cumsum(live.sum(axis=1))])
    amplitude = np.empty((start[-1], sample_count), np.float32)
    first_gather = 0
    for parts, rows in pieces:
        here = live[first_gather : first_gather + len(rows)]
        packed = amplitude[start[first_gather] : start[first_gather + len(rows)]]
        _copy_live(parts, rows, here, packed)
        first_gather += len(rows)
    return GatherBlock(amplitude, offset[live].astype(np.float64), start, np.nonzero(live)[1])


def _copy_live(
    parts: list[NDArray[Any]],
    rows: NDArray[Any],
    live: NDArray[np.bool_],
    packed: NDArray[np.float32],
) -> None:
    gather, slot = np.nonzero(live)
    first_slot = 0
    for part in parts:
        inside = (slot >= first_slot) & (slot < first_slot + part.shape[1])
        if len(packed) == part.shape[0] * part.shape[1] and inside.all():
            packed.reshape(part.shape)[...] = part
        else:
            packed[inside] = part[rows[gather[inside]], slot[inside] - first_slot]
        first_slot += part.shape[1]
    finite = np.isfinite(packed)
    if not finite.all():
        packed[~finite] = 0
