"""How many CMPs go into a block of work and into a stored chunk, and how many traces.

Counts of CMPs are powers of two, so that one step's blocks line up with the next one's. They
depend on the data alone, never on the cluster, so that every run gives the same bytes.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.store.identities import by_values, declare_identity, identifier

BLOCK_BYTES = 64 * 2**20
CHUNK_BYTES = 8 * 2**20
_MOST_TRACE_CHUNKS = 128
_LEAST_BYTES_PER_CMP = 8 * 2**10  # however small a gather is, it takes time


def power_of_two(limit: float) -> int:
    """The largest power of two within `limit`, and at least 1."""
    return 1 << max(int(limit), 1).bit_length() - 1


def cmps_per_block(cmp_count: int, bytes_per_cmp: float) -> int:
    """CMPs in one task: as many as fit its memory, but a small survey is still shared out."""
    fitting = BLOCK_BYTES / max(bytes_per_cmp, _LEAST_BYTES_PER_CMP)
    return power_of_two(min(fitting, max(cmp_count / 16, 16)))


def traces_per_chunk(fold: NDArray[np.integer]) -> int:
    """The chunk length along `trace`: all of it, unless a few CMPs would pad all the rest."""
    largest = max(int(fold.max()), 1)
    typical = math.ceil(np.quantile(fold, 0.9))
    if largest <= 2 * typical:
        return largest
    return max(typical, math.ceil(largest / _MOST_TRACE_CHUNKS))


def rechunked(variable: xr.Variable, chunks: Mapping[Hashable, int]) -> da.Array:
    """The data of `variable` as a Dask array with these chunks, and its own along other axes.

    Its first dimension is `cmp`, and its CMPs keep their identities.
    """
    if variable.chunks is not None and all(_has_chunks(variable, *x) for x in chunks.items()):
        return variable.data
    # The peer-to-peer method would tie every block to all the others.
    with dask.config.set({"array.rechunk.method": "tasks"}):
        array = variable.chunk(dict(chunks)).data
    is_lazy = variable.chunks is not None
    declare_identity(array, identifier(variable.data) if is_lazy else by_values(variable.values))
    return array


def _has_chunks(variable: xr.Variable, dim: Hashable, size: int) -> bool:
    *others, last = variable.chunksizes[dim]
    return not others if size == -1 else last <= size and all(each == size for each in others)
