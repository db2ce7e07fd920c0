"""The loops of conditioning: automatic gain control, and correlations between traces."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

# Running sums cannot resolve an RMS below this fraction of a trace's peak, so that limits the gain.
_QUIETEST_LEVEL = 1e-5


@kernel
def divide_by_rms(
    traces: NDArray[np.float32], half_window: int, balanced: NDArray[np.float32]
) -> None:
    """Fill `balanced` with samples divided by the RMS of the non-zero ones within `half_window`."""
    count, width = traces.shape[1], 2 * half_window + 1
    energy, live = np.zeros(count + width), np.zeros(count + width)
    # Views, so that the last loop counts from zero and is vectorised.
    energy_after, live_after = energy[width:], live[width:]
    for row in range(len(traces)):
        trace, result = traces[row], balanced[row]
        total = number = peak = 0.0
        for sample in range(count + half_window):
            if sample < count:
                square = np.float64(trace[sample]) ** 2
                total, number, peak = total + square, number + (square != 0), max(peak, square)
            energy[sample + half_window + 1], live[sample + half_window + 1] = total, number
        least = _QUIETEST_LEVEL**2 * peak if peak > 0 else 1.0
        for sample in range(count):
            power = (energy_after[sample] - energy[sample]) / max(
                live_after[sample] - live[sample], 1.0
            )
            result[sample] = trace[sample] / math.sqrt(max(power, least))


@kernel
def windowed_correlations(
    traces: NDArray[np.float32],
    first: NDArray[np.int64],
    second: NDArray[np.int64],
    reach: int,
    length: int,
) -> NDArray[np.float64]:
    """Cross-correlations of the traces `first` with `second`, summed over pairs: (window, lag).

    Lags run from -`reach` to `reach`, and windows are `length` samples long. A last column holds
    the pairs' mean energy.
    """
    count, lags = traces.shape[1], 2 * reach + 1
    inner = max(count - 2 * reach, 0)
    products = np.zeros((lags + 1, inner), np.float32)
    for pair in range(len(first)):
        one, energy = traces[first[pair], reach:], products[lags]
        for lag in range(lags):
            other, row = traces[second[pair], lag:], products[lag]
            for sample in range(inner):
                row[sample] += one[sample] * other[sample]
        other = traces[second[pair], reach:]
        for sample in range(inner):
            energy[sample] += np.float32(0.5) * (one[sample] ** 2 + other[sample] ** 2)
    sums = np.zeros((-(-count // length), lags + 1))
    for sample in range(inner):
        for lag in range(lags + 1):
            sums[(sample + reach) // length, lag] += products[lag, sample]
    return sums
