"""One stored variable (cmp, time), of which only the CMPs that a view shows are read."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.graph.rows import CmpRows
from velflow.operators.sinc import shift_traces
from velflow.store.folder import Folder
from velflow.store.partial_chunks import PartialChunks
from velflow.viewer.time_slices import TimeSlices

_REMEMBERED_READS, _REMEMBERED_CHUNKS = 6, 3
_BATCH_BYTES = 16 * 2**20
Positions = NDArray[np.integer]


class Rows:
    """The variable `name` of the `dataset` that was opened at `url`. The last reads are kept."""

    def __init__(self, url: str, dataset: xr.Dataset, name: str) -> None:
        self._whole, self._parts = CmpRows(dataset[name]), PartialChunks(Folder(url), dataset, name)
        self._shape, self._dtype = dataset[name].shape, dataset[name].dtype
        self.sample_count = self._shape[1]
        self._remembered = lru_cache(_REMEMBERED_READS)(self._read_any)
        self._chunk = lru_cache(_REMEMBERED_CHUNKS)(self._read_chunk)
        self._slices = TimeSlices(self.batches, self._shape, self._dtype)

    def __getitem__(self, positions: Positions) -> NDArray[np.float32]:
        """(position, time), for positions in any order."""
        return self._remembered(positions.astype(np.int64).tobytes())

    def at_sample(self, positions: Positions, sample: int) -> NDArray[np.float32]:
        """``self[positions][:, sample]``. Other samples of these CMPs then need no reading."""
        return self._slices.at(positions, sample).astype(np.float32)

    def batches(self, positions: Positions) -> Iterator[tuple[Positions, NDArray[Any]]]:
        """Ascending `positions`, a few megabytes at a time, each with their rows."""
        size = max(_BATCH_BYTES // self._whole.bytes_per_cmp, 1)
        for first in range(0, len(positions), size):
            yield (batch := positions[first : first + size]), self._read(batch)

    def _read_any(self, positions: bytes) -> NDArray[np.float32]:
        distinct, order = np.unique(np.frombuffer(positions, np.int64), return_inverse=True)
        return self._read(distinct)[order].astype(np.float32, copy=False)

    def _read(self, positions: Positions) -> NDArray[Any]:
        if not len(positions):
            return np.empty((0, self._shape[1]), self._dtype)
        step = self._parts.cmps_per_chunk
        groups = np.split(positions, np.flatnonzero(np.diff(positions // step)) + 1)
        parts = self._parts.read(groups)
        return np.concatenate(
            [
                self._chunk(int(group[0]) // step)[group % step] if part is None else part
                for group, part in zip(groups, parts, strict=True)
            ]
        )

    def _read_chunk(self, chunk: int) -> NDArray[Any]:
        """A whole chunk, which raises if it is damaged or has been replaced."""
        first = chunk * self._parts.cmps_per_chunk
        end = min(first + self._parts.cmps_per_chunk, self._shape[0])
        return self._whole.take(slice(first, end)).compute()


class AdvancedRows:
    """The first `count` samples of `rows`, once each CMP is moved earlier by its `samples`."""

    def __init__(self, rows: Rows, samples: NDArray[np.int64], count: int) -> None:
        self._rows, self._samples, self._count = rows, samples, count

    def __getitem__(self, positions: Positions) -> NDArray[np.float32]:
        moved = shift_traces(self._rows[positions], -self._samples[positions].astype(np.float64))
        return moved[:, : self._count]

    def at_sample(self, positions: Positions, sample: int) -> NDArray[np.float32]:
        values, wanted = np.zeros(len(positions), np.float32), sample + self._samples[positions]
        for each in np.unique(wanted[(wanted >= 0) & (wanted < self._rows.sample_count)]).tolist():
            values[wanted == each] = self._rows.at_sample(positions, each)[wanted == each]
        return values
