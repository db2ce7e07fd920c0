"""The parameters `--statics`, `--datum` and `--floating-datum`, checked against the gathers."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from velflow._errors import FROM_HEADER, InputError, VelflowWarning, counted, warn
from velflow.formats.segy.su_words import is_su
from velflow.formats.segy.words import Word, name_or_place
from velflow.formats.statics import read_statics
from velflow.formats.station_table import ENDS, StaticsTable
from velflow.operators.velocity.doubt import TOLERANCE
from velflow.steps.common.datum import datum_in_words, replacement_velocity_of
from velflow.steps.common.elevations import (
    Ground,
    estimate_replacement_velocity,
)
from velflow.steps.common.headers import NO_HEADERS, HeaderForm, has_headers
from velflow.steps.common.parameters import Flag, Parameters, Source
from velflow.steps.common.stations import StationPlaces, measure_offset_per_cmp, sampled_headers
from velflow.steps.common.trace_shifts import Datum, Statics, SurveyStatics, checked_shifts
from velflow.store.schema import length_unit

# A flat datum draws a warning if it changes the velocities at this share of the record by 3%.
_SHALLOW = 0.25


def _two_words(value: Any) -> Any:
    words = value.split(",") if isinstance(value, str) else list(value)
    if len(words) != 2:
        raise ValueError("name two words, as in source_point,233:i4")
    for word in words:
        name_or_place(str(word))
    return [str(word) for word in words]


class FloatingDatumParameters(Parameters):
    """The elevation statics that `statics` takes too."""

    floating_datum: bool = Field(
        False,
        description="Move sources and receivers vertically from the elevations in their headers to "
        "a smooth datum near the ground, on which velocities are right. `stack --datum` then goes "
        "on to a flat one.",
    )
    replacement_velocity: float | None = Field(
        None,
        ge=30,
        description="The velocity between the surface and the datum; by default, as estimated.",
    )


class StaticsOptions(Parameters):
    """How to read `--statics`, for `analyze` too."""

    statics_sign: Literal["add", "subtract"] = Field(
        "add",
        description="Subtract --statics instead, so that a positive one moves a trace earlier, as "
        "Seismic Unix's sustatic does.",
    )
    station_words: Annotated[
        tuple[str, str] | None,
        BeforeValidator(lambda x: x and _two_words(x)),
        Flag("SOURCE,RECEIVER"),
    ] = Field(
        None,
        description="The header words that hold the station numbers of a table, each a name or "
        "BYTE:TYPE.",
    )


class StaticsParameters(StaticsOptions, FloatingDatumParameters):
    statics: Annotated[Source | None, Flag("header|PATH", path=True)] = Field(
        None,
        description="Add static corrections to the traces' times, so that a positive one moves a "
        "trace later: `header` for the source and receiver words (bytes 99-102), or a CSV table "
        "by station.",
    )
    datum: float | None = Field(
        None,
        description="Move sources and receivers vertically from the elevations in their headers "
        "to this one, in the survey's unit of length. Far from the ground it biases the "
        "velocities: see --floating-datum.",
    )

    @model_validator(mode="after")
    def _statics_are_whole(self) -> Self:
        if self.datum is not None and self.floating_datum:
            raise ValueError("with --floating-datum, give the final --datum to `velflow stack`")
        if self.replacement_velocity and self.datum is None and not self.floating_datum:
            raise ValueError("--replacement-velocity applies only with a datum, flat or floating")
        if not isinstance(self.statics, str | None):
            raise ValueError("--statics takes `header`, or the path of a table")
        if self.statics is None and self.statics_sign != "add":
            raise ValueError("--statics-sign applies only with --statics")
        if self.station_words and self.statics in (None, FROM_HEADER):
            raise ValueError("--station-words applies only with a table of --statics")
        return self

    def further_inputs(self) -> dict[str, Any]:
        inputs = super().further_inputs()
        return {k: v for k, v in inputs.items() if k != "statics" or v != FROM_HEADER}

    def listed_statics(self, gathers: xr.Dataset) -> Statics | None:
        """Those of `--statics` alone; None if there are none."""
        table, from_words = StaticsTable(is_found=True), self.statics == FROM_HEADER
        if self.statics is not None and not from_words:
            table = read_statics(self.statics, length_unit(gathers))
        if table.is_found and table.changes_nothing and not from_words:
            return None
        table = StaticsTable() if from_words else table
        return Statics(
            self._station_places(gathers, table),
            table,
            from_words,
            1 if self.statics_sign == "add" else -1,
        )

    def trace_statics(self, gathers: xr.Dataset) -> SurveyStatics | None:
        """The statics that are asked for, once they are checked against every header."""
        statics = self.listed_statics(gathers)
        if self.datum is not None or self.floating_datum:
            statics = statics or Statics(
                self._station_places(gathers, StaticsTable()), StaticsTable()
            )
            statics = replace(statics, datum=self._datum(gathers, statics))
        if statics is None:
            return None
        _warn_of_other_elevation_statics(statics, gathers)
        checksums = checked_shifts(statics, gathers)
        is_sign_given = "statics_sign" in self.model_fields_set
        if statics.from_words and is_su(statics.form.places) and not is_sign_given:
            warnings.warn(
                "These gathers came from SU. Their header statics are added to the traces' times, "
                "but Seismic Unix's sustatic subtracts them. For its sign, give --statics-sign "
                "subtract; --statics-sign add silences this warning.",
                VelflowWarning,
                stacklevel=2,
            )
        return SurveyStatics(statics, checksums)

    def _datum(self, gathers: xr.Dataset, listed: Statics) -> Datum:
        if earlier := datum_in_words(gathers):
            raise InputError(
                f"These gathers are on {earlier} already. For another, start from the raw ones, or "
                "give --datum to `velflow stack`."
            )
        ground, unit = Ground.of(gathers), length_unit(gathers)
        velocity = self.replacement_velocity or listed.table.replacement_velocity
        if ground.missing:
            warn(
                f"{counted(ground.missing, 'elevation')} in the headers, of sources or receivers, "
                "are zero or far from the rest, and seem to be missing. "
                "They are taken to be those of the ground nearby."
            )
        if velocity is None:
            velocity, basis = estimate_replacement_velocity(gathers, ground, listed.listed_seconds)
            if np.isnan(velocity):
                raise InputError(
                    "The gathers do not show a replacement velocity: give --replacement-velocity."
                )
            if basis == "harmful":
                warn(
                    "The gathers stack better without elevation statics, and seem to have had them "
                    "already. These come on top of them."
                )
        if self.datum is None:
            return Datum(ground.floating, velocity, ground.floating, ground.plausible)
        _warn_if_far(self.datum - ground.floating, velocity, float(gathers["time"][-1]), unit)
        level = np.full(len(ground.floating), self.datum)
        return Datum(level, velocity, ground.floating, ground.plausible)

    def _station_places(self, gathers: xr.Dataset, table: StaticsTable) -> StationPlaces:
        if not has_headers(gathers):
            raise InputError(f"Statics need the trace headers. {NO_HEADERS}")
        keys = {
            key for x in (*table.statics.values(), *table.polarities.values()) for key in x.keys
        }
        words = [name_or_place(word) for word in self.station_words or ()]
        if not words and "station" in keys:
            raise InputError(
                "The table of --statics goes by station numbers, which have no standard place in "
                "a header. Say where they lie, as with --station-words source_point,233:i4."
            )
        width = gathers["header"].dtype.itemsize
        if any(isinstance(word, Word) and word.last_byte > width for word in words):
            raise InputError(f"--station-words reaches past the headers' {width} bytes.")
        step = None
        if "station_cmp" in keys and not (step := measure_offset_per_cmp(sampled_headers(gathers))):
            raise InputError(
                "The table of --statics goes by `station_cmp`, which needs shot numbers, CDP "
                "numbers and signed offsets that agree. `velflow inspect FILE` shows what the "
                "headers hold."
            )
        numbers = dict(zip(ENDS, words, strict=False))
        places = StationPlaces(HeaderForm.of(gathers["header"]), numbers, step)
        # A list of a few reversed stations says nothing of how far apart the stations are.
        for each in table.polarities.values():
            if {"x", "station_cmp"} & set(each.keys):
                return places.with_spacing(sampled_headers(gathers), each.keys)
        return places


def _warn_if_far(height: NDArray[np.float64], velocity: float, end: float, unit: str) -> None:
    """A shift keeps an event's moveout and changes its time, so the hyperbola is another."""
    far, time = height[np.abs(height).argmax()], _SHALLOW * end
    bias = np.sqrt(time / max(time + 2 * far / velocity, time / 4)) - 1
    if abs(bias) > TOLERANCE:
        warn(
            f"--datum is up to {abs(far):,.0f} {unit} {'above' if far > 0 else 'below'} the "
            f"ground, which biases the velocities: by about {bias:+.0%} at {time:.2g} s. Give "
            "--floating-datum instead, and the --datum to `velflow stack`."
        )


def _warn_of_other_elevation_statics(statics: Statics, gathers: xr.Dataset) -> None:
    """What `velflow statics` finds completes the elevation statics that its gathers had."""
    table, found_at = statics.table, statics.table.replacement_velocity
    if not (table.is_found and any(each.value.any() for each in table.statics.values())):
        return
    now = statics.datum and statics.datum.velocity
    now = now or (replacement_velocity_of(gathers) if datum_in_words(gathers) else None)
    if now != found_at:
        said = [
            f"elevation statics at {x:,g} {length_unit(gathers)}/s" if x else "no elevation statics"
            for x in (found_at, now)
        ]
        warn(
            f"The table of --statics was found after {said[0]}, and these gathers get {said[1]}. "
            "Give `statics` and `condition` the same --floating-datum and --replacement-velocity."
        )
