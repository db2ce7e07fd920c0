"""The elevation that a dataset's times count from: its coordinate `datum`, for each CMP.

A stack that was moved to a flat datum also keeps the `floating_datum` that its velocities had.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import warn
from velflow.store.provenance import is_from_the_surface
from velflow.store.schema import labels, length_unit, places_of

_VELOCITY, _HEIGHT = "replacement_velocity", "greatest_height"
_SAME = 0.002  # seconds of two-way time


def datum_coordinate(
    elevation: NDArray[np.floating],
    velocity: float,
    unit: str,
    name: str = "datum",
    *,
    height: float = 0.0,
) -> dict[str, xr.Variable]:
    """The coordinate, with replacement `velocity` and its greatest `height` from the ground."""
    attributes = labels(name, unit) | {_VELOCITY: velocity, _HEIGHT: height}
    return {name: xr.Variable("cmp", elevation, attributes)}


def datum_of(dataset: xr.Dataset, name: str = "datum") -> NDArray[np.float64] | None:
    """Each CMP's datum; None if the times count from the surface, or no step said otherwise."""
    datum = dataset.coords.variables.get(name)
    if datum is None or datum.dims != ("cmp",) or _VELOCITY not in datum.attrs:
        return None
    values = datum.values.astype(np.float64)
    if not len(known := np.flatnonzero(np.isfinite(values))):
        return None
    # `reindex` leaves NaN at the CMPs that it adds.
    return np.interp(np.arange(len(values)), known, values[known])


def picking_datum_of(dataset: xr.Dataset) -> NDArray[np.float64] | None:
    """The datum from which the times of its stacking velocities count."""
    floating = datum_of(dataset, "floating_datum")
    return datum_of(dataset) if floating is None else floating


def replacement_velocity_of(dataset: xr.Dataset) -> float:
    """That of a dataset that has a datum."""
    return float(dataset["datum"].attrs[_VELOCITY])


def picking_height_of(dataset: xr.Dataset) -> float:
    """How far from the ground the `picking_datum_of` a dataset that has one lies, at the most."""
    name = "datum" if datum_of(dataset, "floating_datum") is None else "floating_datum"
    return float(dataset[name].attrs.get(_HEIGHT, 0))


def datum_in_words(dataset: xr.Dataset) -> str:
    """Such as "a flat datum at 800 m"; empty if it has none."""
    if (datum := datum_of(dataset)) is None:
        return ""
    low, high, unit = datum.min(), datum.max(), length_unit(dataset)
    if low == high:
        return f"a flat datum at {low:,.6g} {unit}"
    digits = int(high - low < 10)
    return f"a floating datum, at {low:,.{digits}f} to {high:,.{digits}f} {unit}"


def datum_notes(dataset: xr.Dataset) -> list[str]:
    """The line of a step's summary that names its result's datum, if that has one."""
    if not (words := datum_in_words(dataset)):
        return []
    velocity = f"{replacement_velocity_of(dataset):,g} {length_unit(dataset)}/s"
    return [f"Times count from {words}; the replacement velocity is {velocity}."]


def warn_of_other_datum(field: xr.Dataset, target: xr.Dataset) -> None:
    """Warn if the velocities of `field` are at other times than the events of `target`."""
    if _seconds_apart(field, target) > _SAME:
        own, other = (datum_in_words(each) or "the surface" for each in (field, target))
        warn(
            f"The velocities' times count from {own}, and the others from {other}, so they do not "
            "match. Give both the same datum, as with `velflow condition --floating-datum`."
        )


def _seconds_apart(field: xr.Dataset, target: xr.Dataset) -> float:
    own, wanted = datum_of(field), picking_datum_of(target)
    if own is None:
        # A field that was made elsewhere, or by a velflow that kept no datum, may be on any.
        if wanted is None or not is_from_the_surface(field):
            return 0.0
        return 2 * picking_height_of(target) / replacement_velocity_of(target)
    if wanted is None:
        return np.inf
    keys = [each[:, 0] + 1j * each[:, -1] for each in map(places_of, (field, target))]
    if not np.array_equal(*keys):
        _, here, there = np.intersect1d(*keys, return_indices=True)
        own, wanted = own[here], wanted[there]
    return 2 * float(np.abs(own - wanted).max(initial=0)) / replacement_velocity_of(field)
