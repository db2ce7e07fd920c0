"""The two interpolations of the offset-squared frame: along depth, and across it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.sinc import sinc_table, tap_lags

_TAPS, _PHASES = 12, 4096


def sinc_matrix(position: NDArray[np.float64], count: int) -> Any:
    """The sparse matrix that reads `count` even samples at each fractional `position`.

    It errs by under 0.1% up to half the Nyquist frequency. Beyond the samples it reads zero.
    """
    inside = (position > -1e-6) & (position < count - 1 + 1e-6)
    position = np.where(inside, position, 0)
    before = np.floor(position).astype(np.int32)
    sample = before[:, None] + tap_lags(_TAPS)
    phase = np.rint((position - before) * _PHASES).astype(np.intp)
    weight = sinc_table(_TAPS, _PHASES)[phase] * inside[:, None]
    rows = np.arange(0, weight.size + 1, weight.shape[1], dtype=np.int32)
    return scipy.sparse.csr_array(
        (weight.ravel(), sample.clip(0, count - 1).ravel(), rows), shape=(len(position), count)
    )


def spans(
    axis: NDArray[np.float64], low: NDArray[np.floating], high: NDArray[np.floating]
) -> NDArray[np.int64]:
    """(row, 2): the half-open range of `axis` from each `low` to each `high`; none for NaN."""
    # A value that lies on a bound must not fall out by rounding, even to float32.
    first = np.searchsorted(axis, low - 1e-6 * np.abs(low), side="left")
    end = np.searchsorted(axis, high + 1e-6 * np.abs(high), side="right")
    return np.stack([first, np.where(low <= high, end, first)], axis=1)


def within(ranges: NDArray[np.int64], count: int) -> NDArray[np.bool_]:
    """(row, count): the mask of these half-open ranges."""
    index = np.arange(count)
    return (index >= ranges[:, :1]) & (index < ranges[:, 1:])


@dataclass(frozen=True)
class RowInterpolation:
    """Reads each row, known at `nodes`, at the points ``axis * scale[row]``, with cubics.

    `usable` and `wanted` are `spans` of the nodes and of the points, by default all of them.
    Points that are not wanted are zero; wanted ones beyond the usable nodes are extrapolated.
    """

    nodes: NDArray[np.float64]
    axis: NDArray[np.float64]
    scale: NDArray[np.float64]
    usable: NDArray[np.int64] | None = None
    wanted: NDArray[np.int64] | None = None

    def forward(self, at_nodes: NDArray[np.float32]) -> NDArray[np.float32]:
        at_points = np.zeros((len(self.scale), len(self.axis)), np.float32)
        self._run(np.require(at_nodes, np.float32, ["C", "W"]), at_points, False)
        return at_points

    def adjoint(self, at_points: NDArray[np.float32]) -> NDArray[np.float32]:
        at_nodes = np.zeros((len(self.scale), len(self.nodes)), np.float32)
        self._run(at_nodes, np.require(at_points, np.float32, ["C", "W"]), True)
        return at_nodes

    def _run(self, at_nodes: NDArray[Any], at_points: NDArray[Any], transposed: bool) -> None:
        from velflow.kernels.row_interpolation import interpolate_rows

        ranges = [
            np.tile([0, len(values)], (len(self.scale), 1)) if given is None else given
            for given, values in ((self.usable, self.nodes), (self.wanted, self.axis))
        ]
        vectors = [
            np.require(v, np.float64, ["C", "W"]) for v in (self.nodes, self.axis, self.scale)
        ]
        interpolate_rows(*vectors, *ranges, at_nodes, at_points, transposed)
