"""Fetching some CMPs of a lazy dataset into a task, however the dataset is chunked."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.engine.cmp_pieces import CmpPieces, Piece, joined
from velflow.engine.planner import Call, Pending, Planner
from velflow.graph.trace_values import PaddedTraces
from velflow.operators.gather_block import GatherBlock
from velflow.store.block_sizes import (
    CHUNK_BYTES,
    power_of_two,
    rechunked,
    traces_per_chunk,
)
from velflow.store.gather_sizes import gather_sizes
from velflow.store.identities import Positions, identifier


class CmpRows:
    """A variable whose first dimension is `cmp`; `take` gives a NumPy array of some CMPs."""

    def __init__(self, variable: xr.DataArray | xr.Variable) -> None:
        self.bytes_per_cmp = variable.nbytes // variable.sizes["cmp"]
        self.array = _in_chunks_of_cmps(variable)
        self._pieces = CmpPieces(self.array)

    def take(self, cmps: Positions) -> Pending:
        """The CMPs at these positions, which must ascend.

        Give a slice for a block's own CMPs: a step before this one then runs in the same task.
        An array may name CMPs that other blocks take too, so that step's results are saved.
        """
        return Call(joined, _Taken(self._pieces, cmps))


class GatherRows:
    """Conformed gathers; `take` gives a `GatherBlock`, and never touches chunks of padding."""

    def __init__(self, gathers: xr.Dataset) -> None:
        #: For each CMP, the position along `trace` from which all is padding.
        self.fold = gather_sizes(gathers).extent
        amplitude = _in_chunks_of_cmps(gathers["amplitude"], split="trace")
        self._amplitude, self._offset = CmpPieces(amplitude, self.fold), CmpRows(gathers["offset"])
        self.cmps_per_chunk = max(amplitude.chunks[0])
        self._sample_count = gathers.sizes["time"]
        self.bytes_per_cmp = 4 * (
            traces_per_chunk(self.fold) * self._sample_count + gathers.sizes["trace"]
        )

    def take(self, cmps: Positions) -> Pending:
        """The gathers at these positions, as for `CmpRows.take`. Non-finite samples become zero."""
        pieces = _Taken(self._amplitude, cmps)
        return Call(_pack, self._offset.take(cmps), pieces, self._sample_count)


def evenly_spread(cmp_count: int, most: int) -> NDArray[np.int64]:
    """The positions of up to `most` CMPs, from the first of a survey to its last."""
    return np.unique(np.linspace(0, cmp_count - 1, most).astype(np.int64))


@dataclass(frozen=True)
class _Taken(Pending):
    """The pieces that hold some CMPs. How their array is chunked is no part of their identity."""

    pieces: CmpPieces
    cmps: Positions

    def planned(self, planner: Planner) -> Any:
        return self.pieces.planned(planner, self.cmps)

    def described(self) -> Any:
        return identifier(self.pieces.array)(self.cmps)


def _in_chunks_of_cmps(values: xr.DataArray | xr.Variable, split: str | None = None) -> da.Array:
    """With one chunk along every other dimension but `split`."""
    variable = (values.variable if isinstance(values, xr.DataArray) else values).to_base_variable()
    chunks = {dim: -1 for dim in variable.dims[1:] if dim != split}
    if variable.chunks is None:
        chunks["cmp"] = power_of_two(CHUNK_BYTES / max(variable.nbytes // variable.shape[0], 1))
    return rechunked(variable, chunks)


def _pack(offset: NDArray[Any], pieces: Iterable[Piece], sample_count: int) -> GatherBlock:
    live = np.isfinite(offset)
    start = np.concatenate([[0], np.cumsum(live.sum(axis=1))])
    amplitude = np.empty((start[-1], sample_count), np.float32)
    first_gather = 0
    for parts, wanted in pieces:
        rows = np.arange(wanted.start, wanted.stop) if isinstance(wanted, slice) else wanted
        here = live[first_gather : first_gather + len(rows)]
        packed = amplitude[start[first_gather] : start[first_gather + len(rows)]]
        gather, slot = np.nonzero(here)
        if isinstance(parts, PaddedTraces):
            parts.copy_traces(rows[gather], slot, packed)
        else:
            _copy_traces(parts, rows[gather], slot, packed)
        finite = np.isfinite(packed)
        if not finite.all():
            packed[~finite] = 0
        first_gather += len(rows)
    return GatherBlock(amplitude, offset[live].astype(np.float64), start, np.nonzero(live)[1])


def _copy_traces(
    parts: Sequence[NDArray[Any]],
    row: NDArray[np.integer],
    slot: NDArray[np.int64],
    packed: NDArray[np.float32],
) -> None:
    first_slot = 0
    for part in parts:
        inside = (slot >= first_slot) & (slot < first_slot + part.shape[1])
        if len(packed) == part.shape[0] * part.shape[1] and inside.all():
            packed.reshape(part.shape)[...] = part
        else:
            packed[inside] = part[row[inside], slot[inside] - first_slot]
        first_slot += part.shape[1]
