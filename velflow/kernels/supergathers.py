"""The loops that make a supergather: measuring its dip, and adding its traces along that."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import (
    LANES,
    Array,
    loop,
    staged_portably,
    when,
)
from velflow.kernels.codegen.values import Value
from velflow.kernels.workspace import read_only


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
    count, inner = traces.shape[1], max(traces.shape[1] - 2 * reach, 0)
    products = np.zeros((2 * reach + 2, inner + LANES), np.float32)
    _products_kernel(read_only(traces), first, second, reach, products)
    placed = np.zeros((len(products), count + -count % length))
    placed[:, reach : reach + inner] = products[:, :inner]
    return placed.reshape(len(products), -1, length).sum(axis=2).T


@staged_portably
def _products_kernel(
    traces: Array, first: Array, second: Array, reach: Value, products: Array
) -> None:
    lags = 2 * reach + 1
    for pair in loop(0, first.shape[0]):
        one, other = traces.part(first[pair]), traces.part(second[pair])
        for start in loop(0, products.shape[1] - LANES, LANES):
            own, level = (each.load_within(start + reach, LANES) for each in (one, other))
            for lag in loop(0, lags):
                product = own * other.load_within(start + lag, LANES)
                products[lag, start] = products.load((lag, start), LANES) + product
            energy = (own * own + level * level) * 0.5
            products[lags, start] = products.load((lags, start), LANES) + energy


@staged_portably
def add_advanced(traces: Array, rows: Array, source: Array, bins: Array, total: Array) -> None:
    """``total[bins[n]] += traces[rows[n], source]``, where `source` lies on the trace."""
    for n in loop(0, rows.shape[0]):
        trace, sums = traces.part(rows[n]), total.part(bins[n])
        for sample in loop(0, source.shape[0]):
            with when(source[sample].is_index_of(source.shape[0])):
                sums[sample] = sums[sample] + trace[source[sample]]
