"""Time slices of a variable that is stored CMP by CMP.

The first slice has to read all times of the CMPs that it shows. They are kept in a temporary file,
time by time, from which any later slice takes only its own sample. The file has no name, so it goes
with the process; and it belongs to one version of a store, so it is never out of date.
"""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

#: Twice what the finest slice shows. With more, the file starts again.
MOST_KEPT_CMPS = 320_000

Positions = NDArray[np.integer]


class TimeSlices:
    """For a variable of this `shape`. `read` gives ascending positions in batches, with rows."""

    def __init__(
        self,
        read: Callable[[Positions], Iterator[tuple[Positions, NDArray[Any]]]],
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
    ) -> None:
        self._read, self._samples, self._dtype = read, shape[1], dtype
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        # Each batch is one slab, (time, cmp). A CMP's slot counts through the slabs' columns.
        self._slot, self._edges = np.full(shape[0], -1, np.int32), [0]

    def at(self, positions: Positions, sample: int) -> NDArray[Any]:
        """The value of each of these CMPs at one `sample`."""
        distinct, order = np.unique(positions, return_inverse=True)
        values = np.empty(len(distinct), self._dtype)
        with self._lock:
            if self._edges[-1] + np.count_nonzero(self._slot[distinct] < 0) > MOST_KEPT_CMPS:
                self._slot[:], self._edges = -1, [0]
            is_kept = self._slot[distinct] >= 0
            values[is_kept] = self._kept(self._slot[distinct[is_kept]], sample)
            for batch, rows in self._read(distinct[~is_kept]):
                values[np.searchsorted(distinct, batch)] = rows[:, sample]
                with suppress(OSError):  # with no room on the disk, they are only read again
                    self._keep(batch, rows)
        return values[order]

    def _kept(self, slots: NDArray[np.int32], sample: int) -> NDArray[Any]:
        plane, size = np.empty(self._edges[-1], self._dtype), self._dtype.itemsize
        for slab in np.unique(np.searchsorted(self._edges, slots, side="right") - 1):
            first, end = self._edges[slab : slab + 2]
            start = first * self._samples + sample * (end - first)
            data = os.pread(self._opened().fileno(), (end - first) * size, start * size)
            plane[first:end] = np.frombuffer(data, self._dtype)
        return plane[slots]

    def _keep(self, positions: Positions, rows: NDArray[Any]) -> None:
        first, slab = self._edges[-1], np.ascontiguousarray(rows.T, self._dtype)
        start = first * self._samples * self._dtype.itemsize
        if os.pwrite(self._opened().fileno(), slab.data, start) == slab.nbytes:
            self._slot[positions] = first + np.arange(len(positions))
            self._edges.append(first + len(positions))

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="velflow-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file
