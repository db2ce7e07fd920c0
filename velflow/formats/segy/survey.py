"""Many files as one survey, and its traces sorted into gathers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.alignment import RecordingTimes
from velflow.formats.segy.headers import TraceHeaders
from velflow.formats.segy.keys import resolve_keys
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.offsets import resolve_offsets
from velflow.formats.segy.options import GatherOptions
from velflow.formats.segy.overlaps import check_overlaps
from velflow.formats.segy.quantities import ANGLE_NAMES
from velflow.formats.segy.sort_traces import Gathers, sort_into_gathers
from velflow.formats.segy.suspect_traces import screen_traces
from velflow.formats.segy.trace_table import (
    Findings,
    Piece,
    Status,
    TraceTable,
    scan_piece,
    split_into_pieces,
)
from velflow.formats.segy.words import WordPlaces

#: Applies a function to every piece, anywhere and in any order, and yields (piece, result).
Mapper = Callable[[Callable[[Piece], Any], Sequence[Piece]], Iterable[tuple[Piece, Any]]]

MAX_FOLD = 50_000
MAX_GATHER_BYTES = 2**30
_FILES_NAMED = 5
_FOLD_REMEDY = (
    "Say where the right numbers lie with --header cdp=BYTE:TYPE, choose other words with --key, "
    "or bin the midpoints with --bin-size."
)


@dataclass(frozen=True)
class SegySurvey:
    """The result of reading every trace once. `gathers` is None if no trace is live."""

    layouts: Sequence[FileLayout]
    time: RecordingTimes | None
    key: str | None
    gathers: Gathers | None
    ranges: dict[str, tuple[float, float]]
    counts: dict[str, int]
    has_positions: bool
    findings: Findings
    #: In 3-D, each bin's CDP number, if all its traces have the same.
    cdp: NDArray[np.int64] | None = None
    #: The gathers' longitudes and latitudes in degrees, and the code of the unit that they had.
    angles: tuple[NDArray[np.float64], int] | None = None


def check_alike(layouts: Sequence[FileLayout]) -> None:
    """Refuse, by name, files that cannot form one survey."""
    aspects = {
        "sample count": (lambda x: x.framing.samples, "{:,}", "Ingest them apart."),
        "sample interval": (
            lambda x: x.interval / 1e6,
            "{:g} s",
            "Ingest them apart, or give --dt if the headers are wrong.",
        ),
        "unit of length": (
            lambda x: x.units,
            "{}",
            "Ingest them apart, or give --units if the headers are wrong.",
        ),
    }
    for aspect, (value_of, form, remedy) in aspects.items():
        names: dict[Any, list[str]] = {}
        for layout in filter(value_of, layouts):
            names.setdefault(value_of(layout), []).append(layout.source.name)
        if len(names) > 1:
            lines = [f"  {form.format(value)}: {_some(files)}" for value, files in names.items()]
            raise InputError("\n".join([f"The files differ in their {aspect}:", *lines, remedy]))


def is_nmo_corrected(layouts: Sequence[FileLayout], options: GatherOptions) -> bool:
    """Whether the user, or the text header of every file, says that the traces have had NMO."""
    if options.moveout:
        return options.moveout == "corrected"
    corrected = [layout.source.name for layout in layouts if layout.is_nmo_corrected]
    if 0 < len(corrected) < len(layouts):
        raise InputError(
            f"Only some of the files have had NMO, as their text headers say: {_some(corrected)}. "
            "Ingest them apart, or give --moveout if the headers are wrong."
        )
    return bool(corrected)


def common_places(layouts: Sequence[FileLayout]) -> WordPlaces:
    """Where the survey's words lie. One on which the files differ has its standard place."""
    first, *others = (layout.places.given.items() for layout in layouts)
    return WordPlaces(dict(place for place in first if all(place in other for other in others)))


def little_endian_dialect(layouts: Sequence[FileLayout]) -> str:
    """The files' dialect if they all share it and are little-endian, and otherwise empty."""
    (order, dialect), *others = {(x.framing.byte_order, x.dialect) for x in layouts}
    return dialect if order == "little" and not others else ""


def length_unit(layouts: Sequence[FileLayout]) -> str:
    """The unit that any of the files states, or else metres."""
    return next((layout.units for layout in layouts if layout.units), "m")


def file_starts(layouts: Sequence[FileLayout]) -> NDArray[np.int64]:
    """Where each file's traces begin in the survey's, and where the last ends."""
    return np.cumsum([0, *(layout.trace_count for layout in layouts)])


def name_files(layouts: Sequence[FileLayout]) -> str:
    """The survey's files in a few words, for messages."""
    more = f" and {len(layouts) - 1:,} more" if len(layouts) > 1 else ""
    return layouts[0].source.name + more


def refuse_one_huge_gather(layouts: Sequence[FileLayout], options: GatherOptions) -> None:
    """Catch, before the whole survey is read, keys that would put all of it in one gather."""
    total = int(file_starts(layouts)[-1])
    if total <= 2 * MAX_FOLD or options.bin_size or options.select:
        return
    names = (options.key or "cdp,inline,crossline").split(",")
    seen = set()
    for layout in layouts:
        traces = np.random.default_rng(0).integers(layout.trace_count, size=64)
        headers = TraceHeaders.read(layout, traces)
        seen |= set(zip(*(headers.number(name).tolist() for name in names), strict=True))
        if len(seen) > 1:
            return
    raise InputError(
        f"{name_files(layouts)}: all {names[0].replace('cdp', 'CDP')} numbers seem to be "
        f"{seen.pop()[0]}, which would put {total:,} traces in one gather; the limit is "
        f"{MAX_FOLD:,}. {_FOLD_REMEDY}"
    )


def read_survey(
    layouts: Sequence[FileLayout], options: GatherOptions, mapper: Mapper
) -> SegySurvey:
    """Read every trace through `mapper`, and sort the live ones into gathers."""
    starts, findings = file_starts(layouts), Findings()
    table = TraceTable.empty(int(starts[-1]))
    for piece, part in mapper(partial(scan_piece, options=options), split_into_pieces(layouts)):
        table.insert(piece.position, part)

    status = screen_traces(table, layouts, starts, options, findings)
    live = status == Status.LIVE
    time = key = gathers = cdp = angles = None
    if live.any():
        time = _time_axis(table, layouts[0], findings)
        _judge_float_words(layouts, table, options, findings)
        offset = resolve_offsets(table, live, starts.tolist(), options.offsets, findings)
        numbers = table.columns["number"]
        key, columns = resolve_keys(table, live, offset, options, findings)
        if len(layouts) > 1 and not (options.key or options.bin_size):
            files = [layout.source.name for layout in layouts], starts
            check_overlaps(key, columns, table, live, offset, files, findings)
        gathers = sort_into_gathers(list(columns), table, live, offset, options.keep_duplicates)
        _check_fold(gathers, key, time.count if time else 1, findings)
        if len(columns) == 2 and not options.bin_size and table.ranges["cdp"] != (0, 0):
            cdp = gathers.shared(numbers)
        angles = _angles(table, gathers, findings)
        _check_statics(table, options, findings)

    tally = np.bincount(status, minlength=len(Status)).tolist()
    duplicates = gathers.duplicates if gathers else 0
    counts = {
        "read": int(starts[-1]),
        "kept": len(gathers.trace) if gathers else 0,
        "dead": tally[Status.DEAD],
        "auxiliary": tally[Status.AUXILIARY],
        "duplicate": duplicates,
        "damaged": tally[Status.DAMAGED] + tally[Status.CORRUPT],
        "non_finite": table.counts["non_finite"],
        "non_finite_samples": table.counts["non_finite_samples"],
    }
    if options.select:
        counts["unselected"] = tally[Status.UNSELECTED]
    has_positions = table.counts["positioned"] > 0
    return SegySurvey(
        layouts, time, key, gathers, table.ranges, counts, has_positions, findings, cdp, angles
    )


def _judge_float_words(
    layouts: Sequence[FileLayout], table: TraceTable, options: GatherOptions, findings: Findings
) -> None:
    """Words that are surely floats stop an ingest if the offsets or the bins would rest on them."""
    from_positions = options.offsets == "coordinates" or table.ranges["offset"] == (0, 0)
    needed = {"offset": not from_positions, "positions": from_positions or bool(options.bin_size)}
    first = next((layout for layout in layouts if layout.float_words), layouts[0])
    for words in first.float_words:
        said = findings.faults if needed.get(str(words.holds)) else findings.warnings
        where = f"In {first.source.name}, the" if len(layouts) > 1 else "The"
        said.append(f"{where} {words.message}")


def _angles(
    table: TraceTable, gathers: Gathers, findings: Findings
) -> tuple[NDArray[np.float64], int] | None:
    if not table.angle_units:
        return None
    unit, firsts = min(table.angle_units), gathers.start[:-1]
    findings.origins["positions"] = (
        f"longitudes and latitudes in {ANGLE_NAMES[unit]}: they are kept for export, but give no "
        "offsets or bins"
    )
    degrees = np.array([table.columns[name][gathers.trace] for name in ("longitude", "latitude")])
    known = degrees[1] != 0
    # Measured from one of the gather's own, for those that straddle the 180th meridian.
    origin = np.fmax.reduceat(np.where(known, degrees, np.nan), firsts, axis=1)
    apart = (degrees - np.repeat(origin, gathers.fold, axis=1) + 180) % 360 - 180
    total = np.add.reduceat(np.where(known, apart, 0), firsts, axis=1)
    return np.round(origin + total / np.maximum(np.add.reduceat(known * 1, firsts), 1), 10), unit


def _check_statics(table: TraceTable, options: GatherOptions, findings: Findings) -> None:
    words = ("source_static", "receiver_static")
    if (count := table.counts["unapplied_statics"]) and not options.header.keys() & set(words):
        largest = np.abs([table.ranges[name] for name in words]).max()
        findings.warnings.append(
            f"The static words (bytes 99-102) are filled in {count:,} traces, with up to "
            f"{largest:g} ms, but the headers say that no statics have been applied. Velocities "
            "will be wrong until `velflow condition --statics header` applies them. That adds them "
            "to the traces' times. Seismic Unix subtracts them: for its sign, add `--statics-sign "
            "subtract`. --header source_static=99 silences this warning."
        )


def _time_axis(table: TraceTable, layout: FileLayout, findings: Findings) -> RecordingTimes | None:
    earliest, latest = table.ranges["start_time"]
    origin = "the trace headers' delay" + layout.origins.get("time_scalar", "")
    if latest > earliest:
        origin += f"; traces start as late as {latest / 1e6:g} s, and are aligned"
    findings.origins["start_time"] = origin if layout.start_time is None else "--start-time"
    if not layout.interval:
        return None
    try:
        time = RecordingTimes.spanning(earliest, latest, layout.interval, layout.framing.samples)
    except InputError as error:
        findings.faults.append(str(error))
        return None
    if time.count > 2 * layout.framing.samples:
        findings.warnings.append(
            f"The traces start from {earliest / 1e6:g} to {latest / 1e6:g} s, so aligning them "
            f"takes {time.count:,} samples. If those delays are junk, give --start-time SECONDS."
        )
    return time


def _check_fold(gathers: Gathers, key: str, samples: int, findings: Findings) -> None:
    fold = gathers.fold
    most = min(MAX_FOLD, MAX_GATHER_BYTES // (4 * samples))
    words = {"cdp": "CDP", "shot": "shot"}.get(key, "inline and crossline")
    if fold.max() > most:
        number = ",".join(str(column[fold.argmax()]) for column in gathers.keys)
        cause = "All" if len(fold) == 1 else "Many"
        findings.faults.append(
            f"{cause} {words} numbers are {number}, which puts {fold.max():,} traces in one "
            f"gather; the limit for traces of {samples:,} samples is {most:,}. {_FOLD_REMEDY}"
        )
    elif fold.max() == 1:
        findings.warnings.append(
            f"Every gather has fold 1, which says nothing of velocity: the data are stacked, or "
            f"the {words} numbers only count traces. For shot records, use --key shot or "
            "--bin-size."
        )
    elif gathers.scatter > max(0.1 * np.abs(gathers.offset).max(), 100):
        points = "sources" if key == "shot" else "midpoints"
        findings.warnings.append(
            f"The {points} lie {gathers.scatter:,.0f} (RMS) from the centres of their gathers, so "
            f"the {words} numbers may not name common {points}. {_FOLD_REMEDY} If several "
            "lines are mixed, choose one with --select WORD=VALUES."
        )
    elif len(fold) > 2 and gathers.keys[0][0] == 0 and gathers.keys[0][1] > 10:
        findings.warnings.append(
            f"The first gather holds {fold[0]:,} traces numbered 0, far from any other. They "
            f"probably never got their {words} numbers: leave them out with --select "
            f"{key.partition(',')[0]}=1:"
        )


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _FILES_NAMED:,} more" if len(names) > _FILES_NAMED else ""
    return ", ".join(names[:_FILES_NAMED]) + more
