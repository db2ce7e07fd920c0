"""The layout of SEG-2 files, and what is assumed where instruments differ."""

from __future__ import annotations

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from velflow._errors import InputError
from velflow.formats.seg2 import traces as seg2
from velflow.formats.seg2.blocks import FORMATS, MAX_RECORD_BYTES, Record, Trace, TraceError
from velflow.formats.segy.find_traces import Framing
from velflow.formats.segy.intervals import MIN_INTERVAL, is_plausible, radar_fault
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.options import ReadOptions
from velflow.formats.segy.padded_source import PaddedSource
from velflow.formats.segy.samples import IEEE
from velflow.formats.segy.source import Source
from velflow.formats.segy.words import TRACE_HEADER_BYTES, WordPlaces, parse_word
from velflow.operators.first_breaks import first_breaks

_TRACES_PICKED = 256


@dataclass(frozen=True)
class Seg2File:
    """A file's layout, and what is judged together with the survey's other records.

    `delays` are its values of DELAY, in seconds. `shows_pretrigger` says whether the shot seems to
    come the longest after the first sample; it is None if the record does not tell.
    """

    layout: FileLayout
    shot: int
    delays: frozenset[float]
    shows_pretrigger: bool | None
    counts_stations: bool

    @property
    def delay(self) -> float:
        return max(self.delays)


def open_record(source: Source, options: ReadOptions) -> Seg2File:
    """Check every trace of a SEG-2 file. `settle_records` finishes its layout."""
    try:
        with source.unchanged():
            record = Record.read(source)
            traces, words, damage = _sound_traces(record)
    except InputError as error:
        if str(error).startswith(source.name):
            raise
        raise InputError(f"{source.name} is damaged SEG-2: {error}.") from None
    samples, faults, warnings = max(trace.count for trace in traces), [], []
    if not 0 < len(traces) * samples <= MAX_RECORD_BYTES // 2:
        raise InputError(f"{source.name} has {len(traces):,} traces of up to {samples:,} samples.")
    if damage and options.salvage:
        warnings.append(f"{source.name}: {damage}. The {len(traces):,} before it are taken.")
    elif damage:
        faults.append(
            f"{source.name}: {damage}. Pass --salvage to take the {len(traces):,} before it."
        )
    intervals = [seg2.interval(trace) for trace in traces]
    interval = round(options.dt * 1e6, 6) if options.dt else statistics.mode(intervals)
    distinct = tuple(sorted(set(intervals) - {0}))
    if not options.dt and (fault := _interval_fault(interval, distinct)):
        faults.append(f"{source.name} {fault}")
        interval = 0

    framing = Framing("seg2", "big", IEEE, 0, 0, samples, "the trace descriptors")
    named = {unit for trace in traces for unit in seg2.units_named(trace)}
    if len(named) > 1 and not options.units:
        faults.append(
            f"{source.name} gives its locations in more than one unit, in UNITS or after their "
            "numbers. If they are all in one, give it with --units."
        )
    units, formats = min(named, default=(None,))[0], {x.sample_format for x in traces}
    layout = FileLayout(
        source=PaddedSource.of(source, framing, len(traces), seg2.Seg2Traces(distinct)),
        framing=framing,
        dialect="segy",
        signature=None,
        trace_count=len(traces),
        interval=interval,
        interval_is_given=options.dt is not None,
        start_time=options.start_time,
        units=options.units or units,
        places=_places(options, source.name),
        is_weighted=False,
        is_nmo_corrected=False,
        float_words=(),
        origins={
            "file_type": "its contents",
            "byte_order": "the file descriptor",
            "sample_format": " and ".join(f"{FORMATS[code][0]}s" for code in sorted(formats))
            + ", times any DESCALING_FACTOR",
            "samples": framing.samples_origin,
            "traces": "the file descriptor",
            "dt": "--dt" if options.dt else "SAMPLE_INTERVAL",
            "units": "--units"
            if options.units
            else "UNITS, or the locations"
            if units
            else "the default, as the file does not say",
        },
        warnings=tuple(warnings),
        faults=tuple(faults),
    )
    delays = frozenset(map(seg2.delay, traces))
    steps = np.abs(np.diff([each["receiver_x"] for each in words]))
    return Seg2File(
        layout,
        shot=int(words[0]["shot"]),
        delays=delays,
        shows_pretrigger=_shows_pretrigger(traces, max(delays), interval),
        counts_stations=len(steps) > 0 and float(np.median(steps)) == 1,
    )


def _sound_traces(record: Record) -> tuple[list[Trace], list[dict[str, float]], str]:
    """The traces before the first that is damaged, their words, and what is wrong with that."""
    traces, words = [], []
    try:
        for trace in record.traces(range(len(record.starts))):
            seg2.descaling_factor(trace)
            words.append(seg2.header_words(trace))
            traces.append(trace)
    except TraceError as error:
        if not traces:
            raise
        return traces, words, str(error)
    return traces, words, ""


def _interval_fault(commonest: float, distinct: Sequence[float]) -> str:
    if not commonest:
        return "has no SAMPLE_INTERVAL. Give it with --dt SECONDS."
    if commonest < MIN_INTERVAL:
        return radar_fault(commonest)
    if len(distinct) > 1 and not all(map(is_plausible, distinct)):
        return (
            f"mixes sample intervals from {distinct[0] / 1e6:g} to {distinct[-1] / 1e6:g} s, "
            "which cannot be merged. Save each kind of trace in a file of its own."
        )
    return ""


def _places(options: ReadOptions, name: str) -> WordPlaces:
    given = {word: parse_word(word, place) for word, place in options.header.items()}
    if any(word and word.last_byte > TRACE_HEADER_BYTES for word in given.values()):
        raise InputError(f"--header reaches past the 240 bytes that are made for {name}.")
    return WordPlaces(given)


def _shows_pretrigger(traces: Sequence[Trace], delay: float, interval: float) -> bool | None:
    """A true delay skips the quiet before the arrivals, and would hardly leave as much again."""
    alike = [trace for trace in traces if trace.count == traces[0].count]
    if delay <= 0 or not interval:
        return None
    if (shot := delay * 1e6 / interval) >= alike[0].count:
        return False
    with np.errstate(all="ignore"):
        chosen = alike[:: 1 + len(alike) // _TRACES_PICKED]
        picks = first_breaks(np.array([trace.samples() for trace in chosen], np.float32))
    if not len(picks := np.sort(picks[np.isfinite(picks)])):
        return None
    if np.quantile(picks, 0.25) < 0.9 * shot - 2:
        return False
    is_summit = "SUMMIT" in traces[0].strings.get("INSTRUMENT", "").upper()
    return True if is_summit or picks[picks >= 0.9 * shot - 2][0] < 1.1 * shot + 2 else None


def settle_records(files: Sequence[Seg2File], has_geometry: bool) -> list[FileLayout]:
    """The layouts of one survey's SEG-2 files. The first has the warnings that concern them all."""
    if not files:
        return []
    first, warnings = files[0].layout, []
    origins = {"delay": "DELAY, which is negative if recording began before the shot"}
    delayed = [file for file in files if file.delay > 0]
    votes = [file.shows_pretrigger for file in delayed]
    is_pretrigger = votes.count(True) > votes.count(False)
    if delayed and first.start_time is None:
        delay = delayed[0].delay
        origins["delay"] = f"DELAY, as the time {'before' if is_pretrigger else 'after'} the shot"
        warnings.append(
            f"Instruments differ on the sign of SEG-2's DELAY. Its {delay:g} s is taken as the "
            + (
                "time recorded before the shot, since the first arrivals begin only then"
                if is_pretrigger
                else "time from the shot to the first sample, as the standard has it"
            )
            + "."
            # That flag holds for every trace.
            + f" --start-time {-delay if is_pretrigger else delay:g} confirms that."
            * ({each for file in files for each in file.delays} == {delay})
        )
    if not has_geometry:
        unit = first.units or "m"
        origins["positions"] = f"SOURCE_LOCATION and RECEIVER_LOCATION, taken as lengths in {unit}"
        if all(file.counts_stations for file in files):
            warnings.append(
                "RECEIVER_LOCATION goes up by 1 from channel to channel, so the locations may "
                f"count stations. They are taken as lengths in {unit}. If they are not, velocities "
                "will be wrong: give the positions in a table, with --geometry."
            )
    shots: Sequence[int | None] = [None] * len(files)
    numbers = _numbers_in_names([file.layout.source.name for file in files])
    own = {file.shot for file in files}
    if (len(own) < len(files) or own == {0}) and numbers:
        shots = numbers
        origins["shots"] = "the files' names, as SHOT_SEQUENCE_NUMBER does not tell them apart"
    elif len(own) < len(files):
        warnings.append(
            "Neither SHOT_SEQUENCE_NUMBER nor a number in their names tells the SEG-2 files apart, "
            "so some shots share a number. Number the files, as in 001.dat."
        )
    layouts = []
    for file, shot in zip(files, shots, strict=True):
        source = file.layout.source
        assert isinstance(source, PaddedSource) and isinstance(source.traces, seg2.Seg2Traces)
        traces = replace(source.traces, is_pretrigger=is_pretrigger and file.delay > 0, shot=shot)
        layouts.append(replace(file.layout, source=replace(source, traces=traces)))
    layouts[0] = replace(
        layouts[0], origins=first.origins | origins, warnings=(*first.warnings, *warnings)
    )
    return layouts


def _numbers_in_names(names: Sequence[str]) -> list[int]:
    """The last number in each name that tells them all apart; none if there is no such."""
    found = [
        [int(x[-9:]) for x in re.findall("[0-9]+", PurePosixPath(name).stem)] for name in names
    ]
    columns = zip(*map(reversed, found), strict=False)
    return next((list(each) for each in columns if len(set(each)) == len(names)), [])
