"""Many files as one survey, and its traces sorted into gathers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy import limits
from velflow.formats.segy.alignment import RecordingTimes
from velflow.formats.segy.findings import Findings
from velflow.formats.segy.headers import TraceHeaders
from velflow.formats.segy.keys import resolve_keys
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.offsets import resolve_offsets
from velflow.formats.segy.options import GatherOptions
from velflow.formats.segy.screening import screen_traces
from velflow.formats.segy.sorting import Gathers, sort_into_gathers
from velflow.formats.segy.trace_table import (
    Piece,
    Status,
    TraceTable,
    scan_piece,
    split_into_pieces,
)

#: Applies a function to every piece, anywhere and in any order, and yields (piece, result).
Mapper = Callable[[Callable[[Piece], Any], Sequence[Piece]], Iterable[tuple[Piece, Any]]]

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
    if total <= 2 * limits.MAX_FOLD or options.bin_size:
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
        f"{limits.MAX_FOLD:,}. {_FOLD_REMEDY}"
    )


def read_survey(
    layouts: Sequence[FileLayout], options: GatherOptions, mapper: Mapper
) -> SegySurvey:
    """Read every trace through `mapper`, and sort the live ones into gathers."""
    starts, findings = file_starts(layouts), Findings()
    table = TraceTable.empty(int(starts[-1]))
    for piece, part in mapper(partial(scan_piece, options=options), split_into_pieces(layouts)):
        table.insert(piece.position, part)

    status = screen_traces(table, layouts, starts, options.salvage, findings)
    live = status == Status.LIVE
    time = key = gathers = None
    if live.any():
        time = _time_axis(table, layouts[0], findings)
        offset = resolve_offsets(table, live, starts.tolist(), options.offsets, findings)
        key, columns = resolve_keys(table, live, offset, options, findings)
        gathers = sort_into_gathers(list(columns), table, live, offset, options.keep_duplicates)
        _check_fold(gathers, key, time.count if time else 1, findings)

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
    has_positions = table.counts["positioned"] > 0
    return SegySurvey(layouts, time, key, gathers, table.ranges, counts, has_positions, findings)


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
    most = min(limits.MAX_FOLD, limits.MAX_GATHER_BYTES // (4 * samples))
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
            f"the {words} numbers may not name common {points}. {_FOLD_REMEDY}"
        )
    elif len(fold) > 2 and gathers.keys[0][0] == 0 and gathers.keys[0][1] > 10:
        findings.warnings.append(
            f"The first gather holds {fold[0]:,} traces numbered 0, far from any other. They "
            f"probably never got their {words} numbers: leave that gather out of the analysis."
        )


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _FILES_NAMED:,} more" if len(names) > _FILES_NAMED else ""
    return ", ".join(names[:_FILES_NAMED]) + more
