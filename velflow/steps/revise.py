"""Making a velocity field follow the picks that someone has edited."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from velflow._errors import InputError, VelflowWarning
from velflow.files.locations import display
from velflow.formats.picks.edits import read_edits
from velflow.graph.blocks import Output, map_cmps, split_cmps
from velflow.graph.rows import CmpRows
from velflow.operators.velocity.doubt import Doubt
from velflow.operators.velocity.edited_trust import Reviser
from velflow.operators.velocity.edits import Edit, Reach, reaching
from velflow.steps.common.causes import CAUSES, cause_after_migration
from velflow.steps.common.definition import store_step
from velflow.steps.common.fields import (
    FieldParameters,
    field_dataset,
    field_outputs,
    field_values,
    has_doubt,
    impossible_edits,
    impossible_place_names,
    name_place,
)
from velflow.steps.common.parameters import Flag, Parameters
from velflow.steps.common.velocities import PickUnits
from velflow.store.provenance import is_migrated
from velflow.store.schema import key_names, length_unit, places_of

_TIME_REACH_SHARE = 1 / 8
#: Small blocks, so that one edit leaves most of a field, and of its stack, as it was.
_MOST_CMPS_PER_BLOCK = 128
_MOST_NAMED, _MOST_LISTED = 5, 1000
_TOLERANCE = 0.05  # of a sample: a pick file rounds its times


def _path(value: Any) -> Any:
    if not isinstance(value, str) and not hasattr(value, "__fspath__"):
        raise ValueError("give the path of a pick file")
    return value if isinstance(value, str) else value.__fspath__()


class ReachParameters(Parameters):
    """How far an edit has effect."""

    reach: float = Field(
        25,
        gt=0,
        description="An edit fades to nothing this many CMP numbers away; in 3-D, inline and "
        "crossline numbers. Edited CMPs up to this far apart are interpolated.",
    )
    time_reach: float | None = Field(
        None,
        gt=0,
        le=30,
        description="An edit fades to nothing this many seconds away, and edits up to twice this "
        "far apart are joined by straight lines. By default, an eighth of the record's length.",
    )

    def reach_on(self, time: NDArray[np.float64]) -> Reach:
        """The reach for a field with these times."""
        return Reach(self.reach, self.time_reach or _TIME_REACH_SHARE * float(time[-1] - time[0]))


class ReviseParameters(ReachParameters, FieldParameters, PickUnits):
    edits: Annotated[str, BeforeValidator(_path), Flag("PATH", path=True)] = Field(
        description="A pick file, such as `velflow view` saves. It may hold only its header."
    )


def _review(field: xr.Dataset) -> list[str]:
    if not (found := impossible_edits(field)):
        return []
    more = f", and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    doubt = Doubt.IMPOSSIBLE_EDIT
    cause = cause_after_migration(doubt) if is_migrated(field) else CAUSES[doubt]
    return [
        f"An edit makes an impossible interval velocity: {'; '.join(found[:_MOST_NAMED])}{more}. "
        f"The field follows it, but with no confidence. {cause.remedy}"
    ]


@store_step(ReviseParameters, reads="velocity_field", makes="velocity_field", review=_review)
def revise(field: xr.Dataset, parameters: ReviseParameters) -> xr.Dataset:
    """Make a velocity field pass exactly through edited picks, and leave it alone far from them.

    Edits that repeat the automatic velocities change none. The confidence is 1 at a pick that has
    moved, and is raised nowhere else: `doubt` says what rests on edits. An edit that makes an
    impossible interval velocity gets no confidence, and a warning. `interval_velocity` is computed
    anew, and the field's other variables, such as `eta`, are kept.

    Examples
    --------
    $ velflow revise line/autopick.zarr -o field.zarr --edits line/edits.csv --reach 5

    >>> from pathlib import Path
    >>> _ = Path("edits.csv").write_text("cdp,time_s,velocity_m_s\\n6,0.8,1950")
    >>> field = velflow.revise("line/autopick.zarr", edits="edits.csv", reach=5)  # CMPs
    >>> round(float(field.stacking_velocity.sel(cmp=6, time=0.8)))  # m/s at 0.8 s
    1950
    """
    time, places = field["time"].values.astype(np.float64), places_of(field)
    if len(time) < 2:
        raise InputError("The velocity field has one time sample, and edits need at least two.")
    reach = parameters.reach_on(time)
    listed = read_edits(
        parameters.edits,
        key_names(field),
        length_unit(field),
        end=float(time[-1]),
        **parameters.read_options(),
    )
    edits, remarks = usable_edits(listed, places, time, display(parameters.edits))
    for remark in remarks:
        warnings.warn(remark, VelflowWarning, stacklevel=2)

    velocity = CmpRows(field["stacking_velocity"])
    confidence = CmpRows(field["confidence"]) if "confidence" in field else None
    doubt = CmpRows(field["doubt"]) if has_doubt(field) else None
    dix_window = parameters.dix_window_after(field, time)
    row_of, place_names = edited_rows(edits, places), impossible_place_names(field)

    def arguments(block: slice) -> tuple[Any, ...]:
        near = reaching(edits, places[block], reach)
        edited = sorted((x.place for x in near if x.place in row_of), key=row_of.__getitem__)
        return (
            velocity.take(block),
            confidence and confidence.take(block),
            doubt and doubt.take(block),
            places[block],
            near,
            edited,
            velocity.take(np.array([row_of[place] for place in edited])) if edited else None,
        )

    variables = map_cmps(
        partial(_revise, Reviser(time, reach, dix_window, length_unit(field)), place_names),
        arguments,
        split_cmps(len(places), 96 * len(time), _MOST_CMPS_PER_BLOCK),
        field_outputs(len(time), dix_window, doubt=doubt is not None)
        | dict.fromkeys(["impossible_edit", *place_names], Output(dtype=np.float64)),
    )
    kept = {str(name): array.variable for name, array in field.data_vars.items()}
    if confidence is None:
        del variables["confidence"]
        kept.pop("doubt", None)  # nothing tells where it still holds
    revised = field_dataset(kept | variables, field)
    if len(row_of) == len(edits) <= _MOST_LISTED:
        # Not on the variable: a change in its attributes would have every block computed again.
        edited = field["cmp"].values[list(row_of.values())]
        revised.attrs["edited_cmps"] = json.dumps(edited.tolist())
        revised.attrs["edit_reach"] = float(reach.cmps)
    return revised


def usable_edits(
    edits: Sequence[Edit], places: NDArray[Any], time: NDArray[np.float64], name: str
) -> tuple[list[Edit], list[str]]:
    """The edits within a field's times, and remarks on those that it cannot pass through."""
    interval = float(time[1] - time[0])
    margin = _TOLERANCE * interval
    usable, outside, absent, present = [], [], [], edited_rows(edits, places)
    for edit in edits:
        if np.any(crowded := np.diff(edit.time) < interval - margin):
            raise InputError(
                f"{name} has two picks within one sample ({interval:g} s) of "
                f"{edit.time[crowded.argmax()]:g} s{_at(edit)}. Remove one."
            )
        inside = (edit.time >= time[0] - margin) & (edit.time <= time[-1] + margin)
        outside += [f"{seconds:g} s{_at(edit)}" for seconds in edit.time[~inside]]
        if len(edit.rows(inside).knots.time):
            usable.append(edit.rows(inside))
        elif inside.any():
            raise InputError(
                f"{name} only deletes picks{_at(edit)}, so no line can take their place. Add a "
                "`pick` or `keep` row above them and one below."
            )
        if edit.place and edit.place not in present:
            absent.append(_at(edit))
    remarks = []
    if outside:
        remarks.append(
            f"{name} has picks outside the field's {time[0]:g} to {time[-1]:g} s, which are left "
            f"out: {len(outside)}, the first at {outside[0]}."
        )
    if absent:
        remarks.append(
            f"{name} has picks at places that the field lacks: {len(absent)}, the first"
            f"{absent[0]}. They only pull on the CMPs within --reach. To meet them exactly, fill "
            "the field in first with `velflow import-picks`."
        )
    return usable, remarks


def _at(edit: Edit) -> str:
    return f" at {name_place(edit.place)}" if edit.place else ""


def edited_rows(edits: Sequence[Edit], places: NDArray[Any]) -> dict[tuple[int, ...], int]:
    """The position among `places` of each edited CMP that is there."""
    wanted = {edit.place for edit in edits if edit.place}
    rows = np.flatnonzero(np.isin(places[:, 0], [place[0] for place in wanted]))
    listed = zip(map(tuple, places[rows].tolist()), rows.tolist(), strict=True)
    return {place: row for place, row in listed if place in wanted}


def _revise(
    reviser: Reviser,
    place_names: list[str],
    velocity: NDArray[np.floating],
    confidence: NDArray[np.floating] | None,
    doubt: NDArray[Any] | None,
    places: NDArray[Any],
    edits: list[Edit],
    edited: list[tuple[int, ...]],
    automatic: NDArray[np.floating] | None,
) -> dict[str, NDArray[Any]]:
    """`automatic` has a function for each of the `edited` places."""
    own = dict(zip(edited, () if automatic is None else automatic, strict=True))
    edits = [edit._replace(automatic=own.get(edit.place)) for edit in edits]
    field = reviser(velocity, confidence, doubt, places, edits)
    values = field_values(field.velocity, field.confidence, reviser.time, reviser.dix_window)
    values |= dict(zip(place_names, field.impossible_place.T, strict=True))
    return values | {"doubt": field.doubt, "impossible_edit": field.impossible_edit}
