"""Analysis locations: the CMPs at which velocities are picked."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.graph.survey_geometry import Lattice
from velflow.store.gather_sizes import gather_sizes
from velflow.store.schema import is_3d, key_names


def analysis_locations(gathers: xr.Dataset, every: tuple[int, int]) -> xr.Dataset:
    """One CMP for each patch of `every` inlines and crosslines: the nearest to its traces' middle.

    Patches go by the CMPs' own numbers, so they stay put when the survey grows. The result is a
    survey of patches, with each one's CMP in `position`.
    """
    bins, fold = Lattice(gathers).bins, gather_sizes(gathers).fold + 1e-6
    numbers = [gathers[name].values for name in key_names(gathers)]
    origin = [
        _origin(values, along)
        for values, along in zip(numbers, bins.T[-len(numbers) :], strict=True)
    ]
    patches, patch = np.unique((bins + [0, *origin][-2:]) // every, axis=0, return_inverse=True)
    middle = np.transpose([np.bincount(patch, fold * along) for along in bins.T])
    distance = np.hypot(*(bins - (middle / np.bincount(patch, fold)[:, None])[patch]).T)
    order = np.lexsort((distance.round(6), patch))
    position = order[np.searchsorted(patch[order], np.arange(len(patches)))]
    coordinates = {"cmp": patches[:, 1]}
    if is_3d(gathers):
        coordinates = {
            "cmp": np.arange(len(patches)),
            "inline": patches[:, 0],
            "crossline": patches[:, 1],
        }
    named = {name: ("cmp", values) for name, values in coordinates.items()}
    return xr.Dataset({"position": ("cmp", position)}, named)


def _origin(numbers: NDArray[np.number], bins: NDArray[np.int64]) -> int:
    """How many bins would lie before the first, if the numbers began at one."""
    if not bins.max() or np.any(numbers != np.round(numbers)):
        return 0
    return int((numbers.min() - 1) // (np.ptp(numbers) // bins.max()))
