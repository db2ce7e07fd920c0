"""Choosing the traces of a scan: a range of offsets, and supergathers."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock


def within_offsets(block: GatherBlock, nearest: float, farthest: float) -> GatherBlock:
    """Only the traces whose absolute offset is within these two, which are included."""
    kept = (np.abs(block.offset) >= nearest) & (np.abs(block.offset) <= farthest)
    start = np.concatenate([[0], np.cumsum(kept)])[block.start]
    return GatherBlock(block.amplitude[kept], block.offset[kept], start)


def supergathers(block: GatherBlock, members: NDArray[np.int64]) -> GatherBlock:
    """One gather for each row of `members`, with all the traces of those gathers; -1 is none."""
    fold = np.where(members >= 0, block.fold[members], 0)
    counts = fold.ravel()
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    traces = np.repeat(block.start[members.ravel()], counts) + within
    gather = np.repeat(np.arange(len(members)), fold.sum(axis=1))
    traces = traces[np.lexsort((np.abs(block.offset[traces]), gather))]
    start = np.concatenate([[0], np.cumsum(fold.sum(axis=1))])
    return GatherBlock(block.amplitude[traces], block.offset[traces], start)
