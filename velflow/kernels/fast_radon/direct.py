"""The curves that arrive too early for any grid, summed term by term with linear interpolation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from velflow.kernels.codegen.compiler import kernel


@kernel
def add_direct(
    parts: Any,
    timing: tuple[float, bool, float],
    curves: tuple[Any, Any, Any, Any, Any],
    traces: Any,
    panels: Any,
) -> None:
    """Add to `panels`, (plane, row, time), the sum and, in a second plane, the sum of squares.

    `parts` is `Grids.direct`. `timing` is the origin, whether to weight, and the stretch or 0.
    `curves` is the ascending curvatures, their panel rows and gains, and the traces' squares and
    gains.
    """
    curvature, order, row_gain, squares, trace_gain = curves
    index, weights = (
        np.empty(traces.shape[1], np.uint32),
        np.empty((2, traces.shape[1]), np.float32),
    )
    for part in parts:
        first, stop = int(part[0]), int(part[1])
        for row in range(len(curvature)):
            total, energy = panels[0, order[row], first:], panels[-1, order[row], first:]
            for n in _traces_under(part[2], curvature[row], squares):
                gain, trace = row_gain[row] * trace_gain[n], traces[n]
                _linear_taps(timing, first, stop, curvature[row] * squares[n], gain, index, weights)
                for k in range(stop - first):
                    at = index[k]
                    value = weights[0, k] * trace[at] + weights[1, k] * trace[at + np.uint32(1)]
                    total[k] += value
                    if len(panels) > 1:
                        energy[k] += value * value


@kernel
def spray_direct(
    parts: Any,
    timing: tuple[float, bool, float],
    curves: tuple[Any, Any, Any, Any, Any],
    panel: Any,
    traces: Any,
) -> None:
    """The transpose of `add_direct`."""
    curvature, order, row_gain, squares, trace_gain = curves
    index, weights = (
        np.empty(traces.shape[1], np.uint32),
        np.empty((2, traces.shape[1]), np.float32),
    )
    for part in parts:
        first, stop = int(part[0]), int(part[1])
        for row in range(len(curvature)):
            values = panel[order[row], first:]
            for n in _traces_under(part[2], curvature[row], squares):
                gain, trace = row_gain[row] * trace_gain[n], traces[n]
                _linear_taps(timing, first, stop, curvature[row] * squares[n], gain, index, weights)
                for k in range(stop - first):
                    trace[index[k]] += weights[0, k] * values[k]
                    trace[index[k] + np.uint32(1)] += weights[1, k] * values[k]


@kernel
def _traces_under(limit: float, curvature: float, squares: Any) -> range:
    """The traces on which a curve's shift is under `limit`."""
    first, stop = 0, len(squares)
    if curvature < 0:
        while first < stop and curvature * squares[first] >= limit:
            first += 1
        return range(first, stop)
    while first < stop and curvature * squares[first] < limit:
        first += 1
    return range(first)


@kernel
def _linear_taps(
    timing: tuple[float, bool, float],
    first: int,
    stop: int,
    shift: float,
    gain: float,
    index: Any,
    weights: Any,
) -> None:
    """For each of `first:stop`, the earlier of the two samples on a curve, and their weights."""
    origin, weighted, stretch = timing
    last = len(index) - 1
    for k in range(stop - first):
        tau = origin + (first + k)
        square = tau * tau + shift
        time = math.sqrt(max(square, 0.0))
        place, live = time - origin, (tau >= 0) & (square >= 0)
        if stretch:
            live &= (time <= stretch * tau) & (place >= 0) & (place <= last)
        weight = gain if live else 0.0
        if weighted:
            single = np.float32(time)
            weight *= np.float32(tau) / (single * np.sqrt(single)) if single > 1e-20 else 0.0
        whole = min(max(np.floor(place), 0.0), last - 1.0)
        index[k] = np.int32(whole)
        weights[0, k] = weight * max(1 - abs(place - whole), 0.0)
        weights[1, k] = weight * max(1 - abs(place - whole - 1), 0.0)
