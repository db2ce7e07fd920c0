"""A graph that sorts blocks of CMPs into groups of shots, works on those, and sorts them back.

A row is a CMP or a shot, and a column is a half offset, in bins: the shot of a CMP's trace lies
that many bins before it. A sort therefore shears the array. It travels in square tiles, each of
which two or three tasks need. Each tile is saved by itself, so no task fetches much more than it
uses, however long the spread.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.engine.planner import Call, Pending
from velflow.graph.blocks import map_calls
from velflow.graph.step_calls import StepCalls

Rows = NDArray[np.int64]
Values = NDArray[np.float32]
Tiles = list[Values | None]


def along_shots(
    prepare: Callable[..., Values],
    arguments: Sequence[Sequence[Any]],
    process: Callable[[Values], Values],
    bins: Sequence[Rows],
    reach: int,
) -> list[Pending]:
    """For each block of CMPs, its part of what `process` makes of the shots.

    ``prepare(*arguments[block])`` gives (cmp, half offset, sample) for the CMPs in ``bins[block]``,
    with half offsets from `-reach` to `reach` bins and NaN where nothing was recorded. `process`
    gets (shot, half offset, sample) likewise, and may overwrite it. Where no shot of a group was
    recorded, it is skipped and the result is zero; a block with no result at all gets None.
    """
    size = max(map(len, bins))
    offsets = np.arange(-reach, reach + 1)
    reached = np.concatenate(bins)[:, None] - np.append(offsets[::size], reach)
    shots = [np.arange(group * size, (group + 1) * size) for group in np.unique(reached // size)]
    prepared = map_calls(partial(_prepare_cmps, prepare, size), arguments, "sorting into shots")
    groups = _sheared(prepared, bins, shots, -offsets, size, np.nan)
    processing = partial(_process_shots, process, size, len(offsets))
    processed = map_calls(processing, [(group,) for group in groups], "processing shots")
    return _sheared(processed, shots, bins, offsets, size, 0)


def _sheared(
    blocks: StepCalls,
    sources: Sequence[Rows],
    targets: Sequence[Rows],
    shift: Rows,
    size: int,
    fill: float,
) -> list[Pending]:
    """The blocks with the rows `targets`, once each column of `blocks` has moved by its `shift`."""
    firsts, lasts = (np.array([rows[end] for rows in targets]) for end in (0, -1))
    needs: list[list[tuple[int, int]]] = [[] for _ in targets]
    for source, rows in enumerate(sources):
        for column in range(0, len(shift), size):
            moves = shift[column : column + size]
            first = np.searchsorted(lasts, rows[0] + moves.min())
            end = np.searchsorted(firsts, rows[-1] + moves.max(), side="right")
            for target in range(first, end):
                needs[target].append((source, column))

    def pending(rows: Rows, needed: list[tuple[int, int]]) -> Pending:
        places = [(sources[source], column) for source, column in needed]
        tiles = (blocks.saved_part(source, column // size) for source, column in needed)
        return Call(_Assembly(places, rows, shift, fill), *tiles)

    return [pending(rows, needed) for rows, needed in zip(targets, needs, strict=True)]


def _prepare_cmps(prepare: Callable[..., Values], size: int, *arguments: Any) -> Tiles:
    return _tiles(prepare(*arguments), size)


def _process_shots(
    process: Callable[[Values], Values], size: int, columns: int, shots: Values | None
) -> Tiles:
    return (
        [None for _ in range(0, columns, size)] if shots is None else _tiles(process(shots), size)
    )


def _tiles(block: Values, size: int) -> Tiles:
    parts = (block[:, first : first + size] for first in range(0, block.shape[1], size))
    return [None if np.isnan(part).all() else part.copy() for part in parts]


@dataclass(frozen=True)
class _Assembly:
    """Lays tiles into one block. `places` holds each tile's own rows, and its first column."""

    places: list[tuple[Rows, int]]
    rows: Rows
    shift: Rows
    fill: float

    def __call__(self, *tiles: Values | None) -> Values | None:
        block = None
        for tile, (own_rows, first) in zip(tiles, self.places, strict=True):
            if tile is None:
                continue
            if block is None:
                shape = len(self.rows), len(self.shift), tile.shape[2]
                block = np.full(shape, self.fill, np.float32)
            moved = own_rows[:, None] + self.shift[first : first + tile.shape[1]]
            row, column = np.nonzero(np.isin(moved, self.rows))
            block[np.searchsorted(self.rows, moved[row, column]), first + column] = tile[
                row, column
            ]
        return block
