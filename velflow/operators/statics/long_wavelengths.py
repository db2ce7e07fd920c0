"""The part of a set of statics that changes slowly along the ground, like structure."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_REACH = 3  # deviations


class LongWavelengths:
    """The mean about each of `places`, x + iy, under a Gaussian whose deviation is `width`."""

    def __init__(self, places: NDArray[np.complex128], width: float) -> None:
        # Stations are pooled in cells of half the width, so the cost grows only with their count.
        cells, self._cell = np.unique(np.round(2 * places / width), return_inverse=True)
        count = np.bincount(self._cell)
        points = np.column_stack([places.real, places.imag]) / width
        centres = np.column_stack([np.bincount(self._cell, x) / count for x in points.T])
        trees = scipy.spatial.KDTree(points), scipy.spatial.KDTree(centres)
        near = trees[0].sparse_distance_matrix(trees[1], _REACH, output_type="ndarray")
        weight = np.exp(-(near["v"] ** 2) / 2).astype(np.float32)
        shape = len(places), len(cells)
        self._near = scipy.sparse.csr_array((weight, (near["i"], near["j"])), shape)

    def __call__(self, values: Floats, weight: Floats) -> Floats:
        total, count = (self._near @ np.bincount(self._cell, x) for x in (weight * values, weight))
        return total / np.maximum(count, 1e-30)
