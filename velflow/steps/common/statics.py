"""What stands behind `--statics` and `--datum`: each trace's shift, from its header."""

from __future__ import annotations

import secrets
import warnings
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr
import xxhash
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from velflow._errors import InputError, VelflowWarning, counted, warn
from velflow.engine.planner import Pending, Planner
from velflow.formats.segy.export_headers import OutgoingHeaders
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.su_words import is_su
from velflow.formats.segy.words import STANDARD_WORDS, Word, apply_scalar, name_or_place
from velflow.formats.statics import read_statics
from velflow.formats.station_table import ENDS, ROW_TYPES, StaticsTable
from velflow.graph.blocks import Output
from velflow.operators.velocity.doubt import TOLERANCE
from velflow.steps.common.datum import datum_coordinate, datum_in_words, replacement_velocity_of
from velflow.steps.common.elevations import (
    Ground,
    Plausible,
    estimate_replacement_velocity,
    rise_to,
)
from velflow.steps.common.headers import NO_HEADERS, HeaderForm, has_headers, over_headers
from velflow.steps.common.parameters import Flag, Parameters, Source
from velflow.steps.common.stations import StationPlaces, measure_offset_per_cmp, sampled_headers
from velflow.store.identities import Positions
from velflow.store.schema import length_unit

FROM_HEADER = "header"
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
        checksums = _check(statics, gathers)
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


class TraceShifts(NamedTuple):
    """For each trace: what to add to its times, and whether to turn it over."""

    seconds: NDArray[np.float64]
    is_reversed: NDArray[np.bool_]


class Datum(NamedTuple):
    """`elevation` is each CMP's. So is `ground`, which stands in where none is `plausible`."""

    elevation: NDArray[np.float64]
    velocity: float
    ground: NDArray[np.float64]
    plausible: Plausible

    def at(self, cmps: Positions) -> Datum:
        return self._replace(elevation=self.elevation[cmps], ground=self.ground[cmps])


@dataclass(frozen=True)
class Statics:
    """How to find a trace's shift. `sign` is for the words and the table, and not the datum."""

    places: StationPlaces
    table: StaticsTable
    from_words: bool = False
    sign: int = 1
    datum: Datum | None = None

    @property
    def form(self) -> HeaderForm:
        return self.places.form

    def at(self, cmps: Positions) -> Statics:
        """The same, for only the CMPs at these positions."""
        return replace(self, datum=self.datum and self.datum.at(cmps))

    def shifts(self, headers: NDArray[np.bytes_], fold: Any) -> TraceShifts:
        """Those of the traces that have these headers, of which each CMP in turn has its `fold`."""
        words = self.form.read(headers)
        return self.total(words, [self.listed(words, kind) for kind in ROW_TYPES], fold)

    def listed_seconds(self, words: HeaderWords) -> NDArray[np.float64]:
        """The shifts without the datum's."""
        return self.sign * np.nansum([self.listed(words, x).seconds for x in ROW_TYPES], axis=0)

    def total(self, words: HeaderWords, listed: list[TraceShifts], fold: Any) -> TraceShifts:
        """The sum of the `listed` statics and the datum's."""
        shift = self.sign * np.nansum([each.seconds for each in listed], axis=0)
        if self.datum is not None:
            # Rays are taken as vertical through the ground that is stripped off or filled in.
            own = self.datum.at(np.repeat(np.arange(len(self.datum.elevation)), fold))
            shift += (
                rise_to(own.elevation, own.plausible.elevations(words, own.ground), words)
                / own.velocity
            )
        return TraceShifts(shift, np.logical_xor.reduce([each.is_reversed for each in listed]))

    def listed(self, words: HeaderWords, kind: str) -> TraceShifts:
        """The statics of one of `ROW_TYPES`, as given; NaN where a table lacks the station."""
        seconds, is_reversed = np.zeros(len(words.raw)), np.zeros(len(words.raw), bool)
        if self.from_words and kind in ENDS:
            seconds = words.quantity(f"{kind}_static") / 1e3
        if stations := self.table.statics.get(kind):
            seconds = stations.at(self.places.of(words, kind, stations.keys)) / 1e3
        if stations := self.table.polarities.get(kind):
            places = self.places.of(words, kind, stations.keys)
            is_reversed = stations.at(places, self.places.spacing) == -1
        return TraceShifts(seconds, is_reversed)


@dataclass(frozen=True)
class SurveyStatics:
    """`statics`, with a checksum of the shifts that they give the traces of each CMP.

    A block is known by those, so a change to some stations leaves the blocks elsewhere as they are.
    """

    statics: Statics
    checksums: NDArray[np.uint64]

    @classmethod
    def unchecked(cls, statics: Statics, gathers: xr.Dataset) -> SurveyStatics:
        """For a result that is only sampled. It is like no other, and no header is read for it."""
        return cls(statics, np.full(gathers.sizes["cmp"], secrets.randbits(64), np.uint64))

    def take(self, cmps: Positions) -> Pending:
        """For `map_cmps`: the `Statics`, for the CMPs at these positions."""
        return _StaticsOfCmps(self.statics.at(cmps), self.checksums[cmps])

    def recorded_in(self, gathers: xr.Dataset) -> xr.Dataset:
        """`gathers` with headers that tell of these statics, and with the coordinate `datum`."""
        header = gathers["header"].variable
        outputs = {"header": Output({"slot": header.shape[1]}, header.dtype)}
        made = over_headers(_record, gathers, outputs, self.take)["header"]
        gathers = gathers.assign_coords(header=xr.Variable(header.dims, made.data, header.attrs))
        if not (datum := self.statics.datum):
            return gathers
        unit, height = length_unit(gathers), float(np.abs(datum.elevation - datum.ground).max())
        return gathers.assign_coords(
            datum_coordinate(datum.elevation, datum.velocity, unit, height=height)
        )


@dataclass(frozen=True)
class _StaticsOfCmps(Pending):
    statics: Statics
    checksums: NDArray[np.uint64]

    def planned(self, planner: Planner) -> Any:
        return self.statics

    def described(self) -> Any:
        datum = self.statics.datum
        return self.statics.form, datum and datum.elevation, self.checksums


def _record(header: NDArray[np.bytes_], offset: NDArray[Any], statics: Statics) -> dict[str, Any]:
    live, places = np.isfinite(offset), statics.form.places
    words = OutgoingHeaders(statics.form.read(header[live]).raw, places)
    seconds = statics.shifts(header[live], live.sum(axis=1)).seconds
    new = {"total_static": words.quantity("total_static") + 1e3 * seconds}
    if statics.datum is not None:
        step = apply_scalar(np.ones(len(words.raw)), words.scalar("elevation_scalar"))
        level = np.repeat(statics.datum.elevation, live.sum(axis=1))
        new |= {f"{end}_datum": np.rint(level / step) * step for end in ENDS}
    words.assign({k: v for k, v in new.items() if places.get(k) == STANDARD_WORDS[k]})
    header = header.copy()
    header[live] = words.raw.view(header.dtype)[:, 0]
    return {"header": header}


_COUNTS = ("traces", "applied", *ENDS, *(f"reversed {kind}" for kind in ROW_TYPES))
_MEASURES = (*_COUNTS, "largest_listed", "largest_shift")


def _measure(header: NDArray[np.bytes_], offset: NDArray[Any], statics: Statics) -> dict[str, Any]:
    """For each CMP: the `_COUNTS` of traces, and the rest of `_MEASURES` as maxima."""
    words, live = statics.form.read(header), np.isfinite(offset)
    listed = [statics.listed(words, kind) for kind in ROW_TYPES]
    total = statics.total(words, listed, header.shape[1])
    at_ends = [each.seconds for each in listed[: len(ENDS)]]
    counts = [np.ones(header.size), words.word("total_static") != 0, *np.isnan(at_ends)]
    counts += [each.is_reversed for each in listed]
    sizes = [np.nansum(np.abs(at_ends), 0), total.seconds]
    values = np.abs([*counts, *sizes]).reshape(-1, *header.shape) * live
    shifts = np.column_stack([total.seconds + 0.0, total.is_reversed]).reshape(*header.shape, 2)
    return {
        "measures": np.concatenate(
            [values[: len(counts)].sum(axis=2), values[len(counts) :].max(axis=2)]
        ).T,
        "checksum": [
            xxhash.xxh3_64_intdigest(x[kept].tobytes())
            for x, kept in zip(shifts, live, strict=True)
        ],
    }


def _check(statics: Statics, gathers: xr.Dataset) -> NDArray[np.uint64]:
    """Refuse or warn of what the headers show; and give the checksum of each CMP's shifts."""
    outputs = {
        "measures": Output({"measure": len(_MEASURES)}, np.float64),
        "checksum": Output(dtype=np.uint64),
    }
    measured = xr.Dataset(over_headers(_measure, gathers, outputs, statics.at)).compute()
    counts, sizes = np.split(measured["measures"].values, [len(_COUNTS)], axis=1)
    found = dict(zip(_MEASURES, [*counts.sum(axis=0), *sizes.max(axis=0)], strict=True))
    traces, length = int(found["traces"]), float(np.ptp(gathers["time"].values))
    if found["largest_shift"] > length:
        raise InputError(
            f"The statics reach {found['largest_shift']:g} s, and would move traces of "
            f"{length:g} s out of their record. Check their unit, and any --datum and "
            "--replacement-velocity."
        )
    remarks = []
    for end in (each for each in ENDS if each in statics.table.statics):
        keys = " and ".join(statics.table.statics[end].keys)
        lacking = f"The table of --statics has no {keys} for the {end}s of"
        if found[end] == traces:
            raise InputError(
                f"{lacking} any trace. `velflow inspect FILE` shows what the headers hold."
            )
        if found[end]:
            remarks.append(f"{lacking} {found[end]:,.0f} of {traces:,} traces: they get none.")
    remarks += [
        f"No trace has any {kind} that the table of --statics calls reversed."
        for kind in statics.table.polarities
        if not found[f"reversed {kind}"]
    ]
    if statics.from_words and not found["largest_listed"]:
        remarks.append(
            "The static words (bytes 99-102) are zero in every trace. If the statics lie "
            "elsewhere, ingest with `--header source_static=BYTE:TYPE`, and likewise "
            "receiver_static."
        )
    # What `velflow statics` finds is meant to come on top of the field statics.
    if found["applied"] and (statics.datum is not None or not statics.table.is_found):
        remarks.append(
            f"The headers of {found['applied']:,.0f} of {traces:,} traces say that statics have "
            "been applied already (bytes 103-104). These come on top of them."
        )
    for remark in remarks:
        warnings.warn(remark, VelflowWarning, stacklevel=2)
    return measured["checksum"].values
