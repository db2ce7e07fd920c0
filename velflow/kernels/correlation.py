"""Cross-correlations of pairs of traces, in windows of time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel


@kernel
def windowed_correlations(
    traces: NDArray[np.float32],
    first: NDArray[np.int64],
    second: NDArray[np.int64],
    reach: int,
    length: int,
) -> NDArray[np.float64]:
    """(window, lag): summed over the pairs of rows, for lags of `second` from -`reach` to `reach`.

    Windows are `length` samples long. A last column holds the pairs' mean energy.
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
