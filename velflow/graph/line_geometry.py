"""Where the CMPs of a 2-D line lie along it."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.graph.survey_geometry import Lattice
from velflow.operators.units import METRES_PER_UNIT
from velflow.store.schema import length_unit

# Midpoints scatter within their bins, so distances are taken over several of them.
_BASELINE = 16
_MOST_UNEVENNESS = 0.2
_REMEDY = "Give the distance from one CMP number to the next with --cmp-spacing."


def line_bins(line: xr.Dataset, cmp_spacing: float | None) -> tuple[NDArray[np.int64], float]:
    """Each CMP's bin, counted from zero, and the distance between bins in the line's unit.

    `cmp_spacing` is the distance between consecutive CMP numbers; if None, `x` and `y` tell it.
    """
    numbers = line["cmp"].values.astype(np.float64)
    if len(numbers) < 2:
        raise InputError("The dataset holds one CMP, but this step needs a line of them.")
    bins = Lattice(line).bins[:, 1]
    increment = (numbers[-1] - numbers[0]) / bins[-1]
    if np.abs(numbers - numbers[0] - increment * bins).max() > 1e-2 * increment:
        raise InputError("`cmp` must hold whole numbers, or be evenly spaced: renumber the CMPs.")
    return bins, cmp_spacing * increment if cmp_spacing else _measured_spacing(line, bins)


def _measured_spacing(line: xr.Dataset, bins: NDArray[np.int64]) -> float:
    unit = length_unit(line)
    axes = [
        line[name] for name in ("x", "y") if name in line.coords and line[name].dims == ("cmp",)
    ]
    if not axes:
        raise InputError(f"The CMPs have no `x` and `y` to tell how far apart they are. {_REMEDY}")
    for axis in axes:
        if axis.attrs["units"] not in METRES_PER_UNIT:
            raise InputError(f"`{axis.name}` is in {axis.attrs['units']!r}, not m or ft. {_REMEDY}")
    metres = [axis.values.astype(float) * METRES_PER_UNIT[axis.attrs["units"]] for axis in axes]
    points = np.stack(metres, axis=1) / METRES_PER_UNIT[unit]
    known = np.isfinite(points).all(axis=1)
    points, bins = points[known], bins[known]
    lag = min(_BASELINE, len(bins) - 1)
    if lag < 1 or not np.ptp(points, axis=0).any():
        raise InputError(f"The CMPs' `x` and `y` do not change along the line. {_REMEDY}")
    spacings = np.linalg.norm(points[lag:] - points[:-lag], axis=1) / (bins[lag:] - bins[:-lag])
    least, typical, most = np.quantile(spacings, [0.05, 0.5, 0.95])
    if not most - least < 2 * _MOST_UNEVENNESS * typical:
        raise InputError(
            f"The CMPs are not evenly spaced: by `x` and `y` they lie from {least:.3g} to "
            f"{most:.3g} {unit} apart. {_REMEDY}"
        )
    return float(typical)
