"""Grouping the gathers of a block by their offsets, and what depends on those alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.operators.time_axis import TimeAxis


class Spread(NamedTuple):
    """Gathers with the same absolute offsets, which one pass over the curves can serve.

    `traces[n]` are the rows of gather `gathers[n]`, in the ascending order of `offset`.
    """

    offset: NDArray[np.float64]
    spacing: float
    gathers: NDArray[np.int64]
    traces: NDArray[np.int64]


def spreads(
    offset: NDArray[np.float64], start: NDArray[np.int64], spacing: NDArray[np.float64]
) -> Iterator[Spread]:
    """Group gathers, wherever they lie in a block. Traces with a NaN offset are left out."""
    distance = np.abs(np.asarray(offset, np.float64))
    if np.isinf(distance).any():
        raise InputError(f"The offset of trace {np.isinf(distance).argmax()} is infinite.")
    groups: dict[tuple[bytes, float], dict[int, NDArray[np.int64]]] = {}
    for gather in range(len(start) - 1):
        own = distance[start[gather] : start[gather + 1]]
        order = np.argsort(own, kind="stable")[: np.count_nonzero(~np.isnan(own))]
        key = own[order].tobytes(), float(spacing[gather])
        groups.setdefault(key, {})[gather] = start[gather] + order
    for (_, shared), members in groups.items():
        traces = np.array(list(members.values()), np.int64)
        yield Spread(distance[traces[0]], shared, np.array(list(members), np.int64), traces)


def moveout_gains(
    time: TimeAxis, curvature: NDArray[np.float64], distance: NDArray[np.float64], power: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """`|s·x|^power` as a gain by row and one by trace. The first converts `1/√t` to seconds."""
    return (np.sqrt(np.abs(curvature)) * time.step) ** power / np.sqrt(time.step), distance**power


def is_run(rows: NDArray[np.int64]) -> bool:
    """Whether there are `rows`, and they are consecutive."""
    return len(rows) > 0 and rows.tolist() == list(range(rows[0], rows[0] + len(rows)))


def rows_of(amplitude: NDArray[np.float32], rows: NDArray[np.int64]) -> NDArray[np.float32]:
    """`amplitude[rows]`, not to be written to: it is a view if the rows are consecutive."""
    chosen = amplitude[rows[0] : rows[-1] + 1] if is_run(rows) else amplitude[rows]
    return chosen.astype(np.float32, copy=False)
