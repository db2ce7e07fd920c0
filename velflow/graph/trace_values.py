"""A step's values for each live trace, and the same with the padding of a dataset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class TraceValues:
    """A row of `values` for each live trace; `start` and `slot` are as in `GatherBlock`."""

    values: NDArray[Any]
    start: NDArray[np.int64]
    slot: NDArray[np.int64] | None = None

    def places(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each row's gather, and its position along `trace`."""
        gather = np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))
        slot = np.arange(len(gather)) - self.start[gather] if self.slot is None else self.slot
        return gather, slot


class PaddedTraces(Sequence[NDArray[Any]]):
    """(cmp, trace, ...) in parts between these `edges` along `trace`, each made when asked for."""

    def __init__(
        self, traces: TraceValues, edges: Sequence[int], dtype: np.dtype[Any], fill: float | bytes
    ) -> None:
        self._traces, self._edges, self._dtype, self._fill = traces, edges, dtype, fill

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __getitem__(self, part: Any) -> Any:
        traces, dtype, fill = self._traces, self._dtype, self._fill
        first, end = self._edges[part], self._edges[part + 1]
        fold = np.diff(traces.start)
        shape = (len(fold), end - first, *traces.values.shape[1:])
        if first == 0 and np.all(fold == end) and (traces.slot is None or traces.slot.max() < end):
            return np.asarray(traces.values, dtype).reshape(shape)
        gather, slot = traces.places()
        inside = (slot >= first) & (slot < end)
        if not inside.any():
            return np.broadcast_to(np.array(fill, dtype), shape)
        padded = np.zeros(shape, dtype) if fill == 0 else np.full(shape, fill, dtype)
        values = traces.values if inside.all() else traces.values[inside]
        padded[gather[inside], slot[inside] - first] = values
        return padded

    def copy_traces(
        self, gather: NDArray[np.integer], slot: NDArray[np.int64], into: NDArray[Any]
    ) -> None:
        """Copy the traces at these places, without making the padding."""
        traces = self._traces
        rows = np.full((len(traces.start) - 1, self._edges[-1]), -1)
        rows[traces.places()] = np.arange(len(traces.values))
        rows = rows[gather, slot]
        if len(traces.values) and traces.values.dtype == self._dtype == into.dtype:
            np.take(traces.values, rows, axis=0, out=into, mode="clip")
        else:
            into[rows >= 0] = traces.values[rows[rows >= 0]].astype(self._dtype)
        into[rows < 0] = self._fill
