"""The elevation that a dataset's times count from: its coordinate `datum`, for each CMP.

A stack that was moved to a flat datum also keeps the `floating_datum` that its velocities had.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError, warn
from velflow.store.schema import labels, length_unit, places_of

_VELOCITY = "replacement_velocity"
_SAME = 0.002  # seconds of two-way time


def datum_coordinate(
    elevation: NDArray[np.floating], velocity: float, unit: str, name: str = "datum"
) -> dict[str, xr.Variable]:
    """The coordinate, with the replacement `velocity` among its attributes."""
    return {name: xr.Variable("cmp", elevation, labels(name, unit) | {_VELOCITY: velocity})}


def datum_of(dataset: xr.Dataset, name: str = "datum") -> NDArray[np.float64] | None:
    """Each CMP's datum; None if the times count from the surface, or nobody said."""
    is_there = name in dataset.coords and dataset[name].dims == ("cmp",)
    return dataset[name].values.astype(np.float64) if is_there else None


def picking_datum_of(dataset: xr.Dataset) -> NDArray[np.float64] | None:
    """The datum from which the times of its stacking velocities count."""
    floating = datum_of(dataset, "floating_datum")
    return datum_of(dataset) if floating is None else floating


def replacement_velocity_of(dataset: xr.Dataset) -> float:
    """That of a dataset that has a datum."""
    velocity = dataset["datum"].attrs.get(_VELOCITY)
    if not (isinstance(velocity, int | float | np.number) and velocity > 0):
        raise InputError(
            f"The coordinate `datum` has lost its attribute `{_VELOCITY}`. Set that again, in "
            f"{length_unit(dataset)}/s."
        )
    return float(velocity)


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
    if (own := datum_of(field)) is None:
        return
    if (wanted := picking_datum_of(target)) is not None:
        places = (places_of(each) for each in (field, target))
        keys = [each[:, 0] + 1j * each[:, -1] for each in places]
        _, here, there = np.intersect1d(*keys, return_indices=True)
        apart = np.abs(own[here] - wanted[there]).max(initial=0)
        if 2 * apart / replacement_velocity_of(field) <= _SAME:
            return
    warn(
        f"The velocities' times count from {datum_in_words(field)}, and the others from "
        f"{datum_in_words(target) or 'the surface'}, so they do not match. Give both the same "
        "datum, as with `velflow condition --floating-datum`."
    )
