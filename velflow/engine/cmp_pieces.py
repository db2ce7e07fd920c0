"""Fetching some CMPs of a lazy array into a task, by the cheapest way that its source allows.

A store's are read by the task itself. A step's come from its calls. Any other array is a part of
the user's own Dask graph.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from velflow.engine.planner import Call, Planner
from velflow.engine.program import apply
from velflow.store.identities import ArrayNotes, Positions
from velflow.store.open_store import ChunkReader, reader_of

#: Some consecutive CMPs, in parts along their second dimension, and which of those are wanted.
Piece = tuple[Sequence[NDArray[Any]], Positions]
#: Gives an expression for the `Piece`s that hold some CMPs, in their order.
Fetch = Callable[[Planner, Positions], Any]

#: How to fetch the arrays that steps make.
fetchers: ArrayNotes[Fetch] = ArrayNotes()

_CHUNKS_KEPT = 8


class CmpPieces:
    """The pieces of `array`. Each CMP's `fold` tells which parts hold only padding."""

    def __init__(self, array: da.Array, fold: NDArray[np.integer] | None = None) -> None:
        # It is planned later, and assigning into a Dask array changes that object in place.
        self.array, self._fold = array.copy(), fold
        self._reader, self._fetch = reader_of(array), fetchers.of(array)

    def __reduce__(self) -> Any:
        return CmpPieces, (self.array, self._fold)

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        return np.cumsum((0, *self.array.chunks[0]))

    def planned(self, planner: Planner, cmps: Positions) -> Any:
        """An expression for the pieces that hold these CMPs, which must ascend."""
        if self._reader:
            kept = planner.once("partly used chunks", Call(_kept_chunks))
            return apply(_read_pieces, self._reader, kept, cmps)
        if self._fetch:
            return self._fetch(planner, cmps)
        array, located = self.array, list(locate(self.edges, cmps))
        parts = [self._columns(chunk) for chunk, _ in located]
        chunks = [
            planner.chunk(array.dask, (array.name, chunk, *column))
            for (chunk, _), columns in zip(located, parts, strict=True)
            for column in columns
        ]
        counts, rows = list(map(len, parts)), [rows for _, rows in located]
        return apply(_grouped, counts, rows, *chunks)

    def _columns(self, chunk: int) -> list[tuple[int, ...]]:
        array = self.array
        if array.ndim == 1:
            return [()]
        count = array.numblocks[1]
        if count > 1 and self._fold is not None:
            fold = self._fold[self.edges[chunk] : self.edges[chunk + 1]].max(initial=0)
            count = int(np.searchsorted(np.cumsum(array.chunks[1]), fold)) + 1
        return [(part, *(0,) * (array.ndim - 2)) for part in range(count)]


def locate(edges: NDArray[np.int64], cmps: Positions) -> Iterator[tuple[int, Positions]]:
    """For each chunk that `cmps` touch: its number, and their rows in it."""
    if isinstance(cmps, slice):
        low, high = edges.searchsorted([cmps.start + 1, cmps.stop]).tolist()
        for chunk in range(low - 1, high):
            first, end = edges[chunk : chunk + 2].tolist()
            if first < end:
                yield chunk, slice(max(cmps.start, first) - first, min(cmps.stop, end) - first)
        return
    chunks = edges.searchsorted(cmps, side="right") - 1
    rows, changes = cmps - edges[chunks], (chunks[1:] != chunks[:-1]).nonzero()[0] + 1
    for first, end in pairwise([0, *changes.tolist(), len(cmps)]):
        yield int(chunks[first]), rows[first:end]


def joined(pieces: Iterable[Piece]) -> NDArray[Any]:
    """The wanted CMPs of pieces that have one part each."""
    return _concatenated([parts[0][rows] for parts, rows in pieces])


def joined_in_parts(pieces: Iterable[Piece], count: int) -> list[NDArray[Any]]:
    """The wanted CMPs, in their first `count` parts. A part that a piece lacks is all padding."""
    columns: list[list[NDArray[Any]]] = [[] for _ in range(count)]
    for parts, rows in pieces:
        for index, column in enumerate(columns[: len(parts)]):
            column.append(parts[index][rows])
        for column in columns[len(parts) :]:
            column.append(columns[0][-1][:, :0])
    return [_concatenated(_equally_wide(column)) for column in columns]


def _equally_wide(arrays: list[NDArray[Any]]) -> list[NDArray[Any]]:
    shape = max(array.shape[1:] for array in arrays)
    return [x if x.shape[1:] == shape else np.zeros((len(x), *shape), x.dtype) for x in arrays]


def _concatenated(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _grouped(counts: list[int], rows: list[Positions], *chunks: NDArray[Any]) -> list[Piece]:
    edges = pairwise(np.cumsum([0, *counts]))
    return [(chunks[first:end], each) for (first, end), each in zip(edges, rows, strict=True)]


def _kept_chunks() -> Callable[..., Any]:
    """The next block of a task often needs the rest of a chunk that this one needs a part of."""
    return lru_cache(_CHUNKS_KEPT)(ChunkReader.parts)


def _read_pieces(reader: ChunkReader, kept: Callable[..., Any], cmps: Positions) -> Iterator[Piece]:
    step, count = reader.layout.chunks[0], reader.layout.shape[0]
    for chunk, rows in locate(np.r_[0:count:step, count], cmps):
        wanted = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        is_whole = wanted == min(step, count - chunk * step)
        yield (reader.parts(chunk), slice(0, wanted)) if is_whole else (kept(reader, chunk), rows)
