"""What the measurements of single reflections share: windows, a test against noise, smoothing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: An event with less `significance` may be noise.
LEAST_SIGNIFICANCE = 11.0
_REWEIGHTINGS = 5


class Traces(NamedTuple):
    """A gather's live traces and absolute offsets. `origin` is the first time, in samples."""

    amplitude: NDArray[np.float32]
    offset: NDArray[np.float64]
    origin: float

    @classmethod
    def of(cls, gather: NDArray[np.float32], offset: NDArray[np.float64], origin: float) -> Traces:
        """Scaled to a peak of 1, since squares of field amplitudes would overflow or vanish."""
        peak = np.abs(gather).max(axis=1)
        return cls(gather[peak > 0] / peak.max(initial=0), np.abs(offset[peak > 0]), origin)


def hann(lags: NDArray[Any], half_length: float) -> NDArray[np.float64]:
    """A taper from 1 at lag zero to 0 at ±`half_length`."""
    return np.cos(np.pi / 2 * lags / half_length) ** 2


def significance(semblance: NDArray[np.float64], fold: NDArray[np.int64]) -> NDArray[np.float64]:
    """−ln of the chance that noise reaches this semblance, about (1 − semblance)^(fold − 1)."""
    return np.log1p(-np.minimum(semblance, 1 - 1e-9)) * (1.0 - fold)


def smooth_through(
    time: NDArray[np.float64],
    measured: NDArray[np.float64],
    error: NDArray[np.float64],
    drift: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The likeliest random walk through the measurements, and its standard error.

    The walk moves by about `drift` in one unit of `time`. Outliers get little weight.
    """
    link = 1 / (drift**2 * np.maximum(np.diff(time), 1e-3))
    difference = np.diff(np.eye(len(time)), axis=0)
    roughness = difference.T * link @ difference
    weight = 1 / error**2
    for _ in range(_REWEIGHTINGS):
        covariance = np.linalg.inv(roughness + np.diag(weight))
        smooth = covariance @ (weight * measured)
        weight = 1 / (error**2 + (smooth - measured) ** 2 / 4)
    return smooth, np.sqrt(covariance.diagonal())
