"""The velocity field as a dataset, for every step that makes one."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow.graph.blocks import Output
from velflow.operators.velocity import dix
from velflow.operators.velocity.doubt import Doubt, doubt_where_untrusted
from velflow.steps.common.parameters import Parameters
from velflow.store.provenance import provenance_of
from velflow.store.schema import cmp_coordinates, key_names, labelled, length_unit, places_of

_VARIABLES = ("stacking_velocity", "interval_velocity", "confidence")
_DOUBT_FLAGS = {
    "flag_values": [doubt.value for doubt in Doubt],
    "flag_meanings": " ".join(doubt.name.lower() for doubt in Doubt),
}


class FieldParameters(Parameters):
    """The parameters of every step that makes a velocity field."""

    dix_window: float | None = Field(
        None,
        gt=0,
        le=10,
        description="Each interval velocity is that of so many seconds above its time. By default "
        "that of the field that this step refines; else 0.1, or a tenth of a shorter record.",
    )

    def dix_window_after(self, field: xr.Dataset | None, time: NDArray[np.float64]) -> float:
        """The window for a field at `time` that is made from `field`, or from a pick file."""
        return (
            self.dix_window
            or (field is not None and _dix_window_of(field))
            or dix.usual_window(time)
        )


def _dix_window_of(field: xr.Dataset) -> float | None:
    """A field that lacks the attribute may have the window, or the frequency that gave it."""
    noted = field["interval_velocity"].attrs if "interval_velocity" in field else {}
    parameters = provenance_of(field).get("parameters")
    if window := _positive(noted, "dix_window") or _positive(parameters, "dix_window"):
        return window
    frequency = _positive(parameters, "frequency")
    return dix.WINDOW_PERIODS / frequency if frequency else None


def _positive(record: object, name: str) -> float | None:
    value = record.get(name) if isinstance(record, dict) else None
    return float(value) if isinstance(value, int | float | np.number) and value > 0 else None


def has_doubt(field: xr.Dataset) -> bool:
    """Whether a conformed `field` says why its velocities are not trusted."""
    return all(n in field and field[n].dims == ("cmp", "time") for n in ("confidence", "doubt"))


def is_calibrated(field: xr.Dataset) -> bool:
    """Whether its confidence says how likely an error is. Only then is a velocity "trusted"."""
    is_from_autopick = provenance_of(field).get("step") == "autopick"  # early ones have no doubt
    return has_doubt(field) or (is_from_autopick and "confidence" in field)


def impossible_place_names(field: xr.Dataset) -> list[str]:
    """The variables that say where each `impossible_edit` was made."""
    return [f"impossible_edit_{key}" for key in key_names(field)]


def impossible_edits(field: xr.Dataset) -> list[str]:
    """The edits that make an impossible interval velocity at any CMP: "CMP 234 at 1.2 s"."""
    if "impossible_edit" not in field or field["impossible_edit"].dims != ("cmp",):
        return []
    rows, places, names = _within_reach(field), places_of(field), impossible_place_names(field)
    seconds = field["impossible_edit"][rows].values if rows.size else np.empty(0)
    rows, seconds = rows[np.isfinite(seconds)], seconds[np.isfinite(seconds)]
    places = places[rows]
    if rows.size and all(name in field for name in names):  # earlier stores name only the time
        places = np.transpose([field[name][rows].values for name in names])
    found = {
        (tuple(map(int, place[np.isfinite(place)])), time)
        for place, time in zip(places, seconds, strict=True)
    }
    return [f"{name_place(place)} at {time:.4g} s" for place, time in sorted(found)]


def _within_reach(field: xr.Dataset) -> NDArray[np.int64]:
    """The positions of the CMPs that edits may have changed, which spares reading every chunk."""
    listed = json.loads(field.attrs.get("edited_cmps", "null"))
    edited = np.isin(field["cmp"].values, listed or [])
    if listed is None or edited.sum() < len(listed):
        return np.arange(field.sizes["cmp"])
    if not (listed and (reach := field.attrs.get("edit_reach"))):
        return np.flatnonzero(edited)
    places = places_of(field)
    distance, _ = scipy.spatial.KDTree(places[edited]).query(places, distance_upper_bound=reach)
    return np.flatnonzero(np.isfinite(distance))


def name_place(place: Sequence[int]) -> str:
    """A CMP, or an inline and a crossline, in words. Without either, it is everywhere."""
    return ("every CMP", "CMP {}", "inline {}, crossline {}")[len(place)].format(*place)


def field_outputs(
    sample_count: int, dix_window: float, *, eta: bool = False, doubt: bool = False
) -> dict[str, Output]:
    """The `outputs` of a `map_cmps` whose function returns `field_values`."""
    outputs = dict.fromkeys(_VARIABLES + ("eta",) * eta, Output({"time": sample_count}))
    if doubt:
        outputs["doubt"] = Output({"time": sample_count}, np.uint8, _DOUBT_FLAGS)
    interval = Output({"time": sample_count}, attrs={"dix_window": float(dix_window)})
    return outputs | {"interval_velocity": interval}


def field_values(
    stacking_velocity: NDArray[np.floating],
    confidence: NDArray[np.floating],
    time: NDArray[np.float64],
    dix_window: float,
    eta: NDArray[np.floating] | None = None,
    *,
    doubt: NDArray[np.integer] | None = None,
) -> dict[str, NDArray[Any]]:
    """One block of a field, each array (cmp, time), with its interval velocities.

    `doubt` needs a cause wherever the confidence is not trusted. Elsewhere it is set to 0.
    """
    interval_velocity = dix.interval_velocity(stacking_velocity, time, dix_window)
    arrays = (stacking_velocity, interval_velocity, confidence)
    values: dict[str, NDArray[Any]] = dict(zip(_VARIABLES, arrays, strict=True))
    if doubt is not None:
        values["doubt"] = doubt_where_untrusted(doubt, confidence)
    return values if eta is None else values | {"eta": eta}


def field_dataset(variables: Mapping[str, xr.Variable], like: xr.Dataset) -> xr.Dataset:
    """A field of `variables`, with the CMPs, times and unit of `like`."""
    coordinates = {**cmp_coordinates(like), "time": like["time"].variable}
    return labelled(xr.Dataset(variables, coordinates), length_unit(like))
