"""Each trace's static shift and polarity, from its header, a table and a datum."""

from __future__ import annotations

import secrets
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import xxhash
from numpy.typing import NDArray

from velflow._errors import InputError, VelflowWarning
from velflow.engine.planner import Pending, Planner
from velflow.formats.segy.export_headers import OutgoingHeaders
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.words import STANDARD_WORDS, apply_scalar
from velflow.formats.station_table import ENDS, ROW_TYPES, StaticsTable
from velflow.graph.blocks import Output
from velflow.steps.common.datum import datum_coordinate
from velflow.steps.common.elevations import (
    Plausible,
    rise_to,
)
from velflow.steps.common.headers import HeaderForm, over_headers
from velflow.steps.common.stations import StationPlaces
from velflow.store.identities import Positions
from velflow.store.schema import length_unit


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


def checked_shifts(statics: Statics, gathers: xr.Dataset) -> NDArray[np.uint64]:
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
