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
from velflow.formats.statics import ENDS, ROW_TYPES, StationStatics, read_statics
from velflow.graph.blocks import Output
from velflow.operators.velocity.doubt import TOLERANCE
from velflow.steps.common.datum import datum_coordinate, datum_in_words
from velflow.steps.common.elevations import Ground, estimate_replacement_velocity, rise_to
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
        table, from_words = {}, self.statics == FROM_HEADER
        if self.statics is not None and not from_words:
            table = read_statics(self.statics, length_unit(gathers))
            if all(map(_found_none, table.values())):
                table = {}
        if not (table or from_words):
            return None
        return Statics(
            self._station_places(gathers, {key for each in table.values() for key in each.keys}),
            table,
            from_words,
            1 if self.statics_sign == "add" else -1,
        )

    def trace_statics(self, gathers: xr.Dataset) -> SurveyStatics | None:
        """The statics that are asked for, once they are checked against every header."""
        statics = self.listed_statics(gathers)
        if self.datum is not None or self.floating_datum:
            statics = statics or Statics(self._station_places(gathers, set()), {})
            statics = replace(statics, datum=self._datum(gathers, statics))
        if statics is None:
            return None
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
        ground, unit, velocity = Ground.of(gathers), length_unit(gathers), self.replacement_velocity
        if ground.missing:
            warn(
                f"{counted(ground.missing, 'elevation')} in the headers, of sources or receivers, "
                "are zero and seem to be missing. They are taken to be those of the ground nearby."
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
        level = ground.floating
        if self.datum is not None:
            _warn_if_far(self.datum - ground.floating, velocity, float(gathers["time"][-1]), unit)
            level = np.full(len(level), self.datum)
        return Datum(level, velocity, ground.floating if ground.missing else None)

    def _station_places(self, gathers: xr.Dataset, keys: set[str]) -> StationPlaces:
        if not has_headers(gathers):
            raise InputError(f"Statics need the trace headers. {NO_HEADERS}")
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
        return StationPlaces(HeaderForm.of(gathers["header"]), numbers, step)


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


def _found_none(stations: StationStatics) -> bool:
    """Whether `velflow statics` wrote these rows to say that none are needed."""
    return stations.quality is not None and not (
        stations.static.any() or stations.is_reversed.any()
    )


class TraceShifts(NamedTuple):
    """For each trace: what to add to its times, and whether to turn it over."""

    seconds: NDArray[np.float64]
    is_reversed: NDArray[np.bool_]


class Datum(NamedTuple):
    """`elevation` is each CMP's. So is `ground`, if that must stand in for missing elevations."""

    elevation: NDArray[np.float64]
    velocity: float
    ground: NDArray[np.float64] | None

    def at(self, cmps: Positions) -> Datum:
        ground = None if self.ground is None else self.ground[cmps]
        return Datum(self.elevation[cmps], self.velocity, ground)


@dataclass(frozen=True)
class Statics:
    """How to find a trace's shift. `sign` is for the words and the table, and not the datum."""

    places: StationPlaces
    table: dict[str, StationStatics]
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
            shift += rise_to(own.elevation, words, own.ground) / own.velocity
        return TraceShifts(shift, np.logical_xor.reduce([each.is_reversed for each in listed]))

    def listed(self, words: HeaderWords, kind: str) -> TraceShifts:
        """The statics of one of `ROW_TYPES`, as given; NaN where a table lacks the station."""
        unturned = np.zeros(len(words.raw), bool)
        if self.from_words and kind in ENDS:
            return TraceShifts(words.quantity(f"{kind}_static") / 1e3, unturned)
        if not (stations := self.table.get(kind)):
            return TraceShifts(np.zeros(len(words.raw)), unturned)
        rows = stations.rows_at(self.places.of(words, kind, stations.keys))
        seconds = np.where(rows >= 0, stations.static[rows] / 1e3, np.nan)
        return TraceShifts(seconds, stations.is_reversed[rows] & (rows >= 0))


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
        unit = length_unit(gathers)
        return gathers.assign_coords(datum_coordinate(datum.elevation, datum.velocity, unit))


@dataclass(frozen=True)
class _StaticsOfCmps(Pending):
    statics: Statics
    checksums: NDArray[np.uint64]

    def planned(self, planner: Planner) -> Any:
        return self.statics

    def described(self) -> Any:
        return self.statics.form, self.statics.datum, self.checksums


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


_MEASURES = ("traces", "applied", *ENDS, "largest_listed", "largest_shift")


def _measure(header: NDArray[np.bytes_], offset: NDArray[Any], statics: Statics) -> dict[str, Any]:
    """For each CMP: the first four of `_MEASURES` as counts of traces, the rest as maxima."""
    words, live = statics.form.read(header), np.isfinite(offset)
    listed = [statics.listed(words, kind) for kind in ROW_TYPES]
    total = statics.total(words, listed, header.shape[1])
    at_ends = [each.seconds for each in listed[: len(ENDS)]]
    counts = [np.ones(header.size), words.word("total_static") != 0, *np.isnan(at_ends)]
    sizes = [np.nansum(np.abs(at_ends), 0), total.seconds]
    values = np.abs([*counts, *sizes]).reshape(-1, *header.shape) * live
    shifts = np.column_stack([total.seconds + 0.0, total.is_reversed]).reshape(*header.shape, 2)
    return {
        "measures": np.concatenate([values[:4].sum(axis=2), values[4:].max(axis=2)]).T,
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
    by_cmp = measured["measures"].values
    found = dict(
        zip(_MEASURES, [*by_cmp[:, :4].sum(axis=0), *by_cmp[:, 4:].max(axis=0)], strict=True)
    )
    traces, length = int(found["traces"]), float(np.ptp(gathers["time"].values))
    if found["largest_shift"] > length:
        raise InputError(
            f"The statics reach {found['largest_shift']:g} s, and would move traces of "
            f"{length:g} s out of their record. Check their unit, and any --datum and "
            "--replacement-velocity."
        )
    remarks = []
    for end in (each for each in ENDS if each in statics.table):
        keys = " and ".join(statics.table[end].keys)
        lacking = f"The table of --statics has no {keys} for the {end}s of"
        if found[end] == traces:
            raise InputError(
                f"{lacking} any trace. `velflow inspect FILE` shows what the headers hold."
            )
        if found[end] and statics.table[end].static.any():  # a list of reversed ones is whole
            remarks.append(f"{lacking} {found[end]:,.0f} of {traces:,} traces: they get none.")
    if statics.from_words and not found["largest_listed"]:
        remarks.append(
            "The static words (bytes 99-102) are zero in every trace. If the statics lie "
            "elsewhere, ingest with `--header source_static=BYTE:TYPE`, and likewise "
            "receiver_static."
        )
    # What `velflow statics` finds is meant to come on top of the field statics.
    is_residual = statics.table and all(x.quality is not None for x in statics.table.values())
    if found["applied"] and (statics.datum is not None or not is_residual):
        remarks.append(
            f"The headers of {found['applied']:,.0f} of {traces:,} traces say that statics have "
            "been applied already (bytes 103-104). These come on top of them."
        )
    for remark in remarks:
        warnings.warn(remark, VelflowWarning, stacklevel=2)
    return measured["checksum"].values
