"""One pass over a survey that keeps, for each trace, the little needed to sort it into gathers.

The pass reads samples too: only they show which traces are dead, broken or duplicated, and the
fold must be known before the store is laid out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.headers import TraceHeaders
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.options import GatherOptions
from velflow.formats.segy.samples import decode
from velflow.formats.segy.selection import is_among
from velflow.formats.segy.words import STANDARD_WORDS, Word, name_or_place

_PIECE_BYTES = 128 * 2**20
_PIECE_TRACES = 2**16

_DEAD_CODES = (2, 3)
# Time breaks, upholes, sweeps, timing, water breaks, gun and vibrator signatures, and tables.
_AUXILIARY_CODES = (-1, *range(4, 11), *range(18, 25))

_COLUMNS = {
    "status": np.uint8,
    "number": np.int32,  # the CDP, or the shot when that is the key
    "inline": np.int32,
    "crossline": np.int32,
    "offset": np.float32,
    "dx": np.float32,  # from source to receiver
    "dy": np.float32,
    "finer": np.bool_,  # whether the positions tell the offset more closely than its word
    "x": np.float64,  # where the trace says its gather is; zero in both if it does not say
    "y": np.float64,
    "longitude": np.float64,  # the same in degrees, where the coordinates are angles
    "latitude": np.float64,
    "peak": np.float32,  # negative if the trace has non-finite samples
    "fingerprint": np.uint64,
}


class Status(IntEnum):
    LIVE = 0
    DEAD = 1
    AUXILIARY = 2
    DAMAGED = 3
    UNSELECTED = 4


@dataclass(frozen=True)
class Piece:
    """A run of one file's traces. It starts at `position` in the survey, in file number `file`."""

    layout: FileLayout
    first: int
    end: int
    position: int
    file: int

    @property
    def traces(self) -> NDArray[np.int64]:
        return np.arange(self.first, self.end)


@dataclass(frozen=True)
class Tally:
    """How many traces are of some kind; and the first, as a file's number and a trace's in it."""

    count: int = 0
    first: tuple[int, int] = (0, 0)

    def __add__(self, later: Tally) -> Tally:
        return Tally(self.count + later.count, self.first if self.count else later.first)

    def describe(self, layouts: Sequence[FileLayout]) -> str:
        file, trace = self.first
        first = f"trace {trace + 1:,} of {layouts[file].source.name}"
        return f"{self.count:,} traces, starting with {first}" if self.count > 1 else first


@dataclass
class TraceTable:
    """Columns with a row a trace, and what is known of the live traces as a whole."""

    columns: dict[str, NDArray[Any]]
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    trace_codes: set[int] = field(default_factory=set)
    angle_units: set[int] = field(default_factory=set)
    faults: set[str] = field(default_factory=set)

    @classmethod
    def joined(cls, pieces: Sequence[Piece], tables: Iterable[TraceTable]) -> TraceTable:
        """The tables of consecutive pieces as one, with columns that say where each trace lies."""
        sizes = [piece.end - piece.first for piece in pieces]
        # Columns of zeros stay untouched, and so take no memory.
        columns: dict[str, Any] = {x: np.zeros(sum(sizes), dtype) for x, dtype in _COLUMNS.items()}
        whole, start = cls(columns), pieces[0].position
        for piece, part in zip(pieces, tables, strict=True):
            for name, values in part.columns.items():
                if values.dtype.itemsize > columns[name].dtype.itemsize:
                    columns[name] = columns[name].astype(values.dtype)
                columns[name][piece.position - start :][: len(values)] = values
            whole.include(part)
        columns["position"] = np.arange(start, start + sum(sizes))
        columns["piece"] = np.repeat(np.arange(len(pieces), dtype=np.int32), sizes)
        columns["file"] = np.repeat(np.array([x.file for x in pieces], np.int32), sizes)
        columns["file_trace"] = _narrow(np.concatenate([piece.traces for piece in pieces]))
        return whole

    def summary(self) -> TraceTable:
        """The table without its columns."""
        return replace(self, columns={})

    def tally(self, chosen: NDArray[np.bool_]) -> Tally:
        """The `chosen` rows of a joined table."""
        file, trace = (int(self.columns[name][chosen.argmax()]) for name in ("file", "file_trace"))
        return Tally(int(np.count_nonzero(chosen)), (file, trace))

    def include(self, part: TraceTable) -> None:
        """Take in what is known of another table's traces as a whole."""
        for name, (low, high) in part.ranges.items():
            known = self.ranges.get(name, (low, high))
            self.ranges[name] = (min(low, known[0]), max(high, known[1]))
        self.counts.update(part.counts)
        self.trace_codes |= part.trace_codes
        self.angle_units |= part.angle_units
        self.faults |= part.faults


@dataclass
class Findings:
    """`faults` stop an ingest, but not an inspection; `origins` say how each choice was made."""

    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=dict)

    def include(self, later: Findings) -> None:
        self.faults += later.faults
        self.warnings += later.warnings
        self.origins |= later.origins


def traces_per_piece(layout: FileLayout, piece_bytes: int = _PIECE_BYTES) -> int:
    """How many traces each piece of a file has, but the last."""
    return min(max(piece_bytes // layout.framing.stride, 1), _PIECE_TRACES)


def split_into_pieces(
    layouts: Sequence[FileLayout], piece_bytes: int = _PIECE_BYTES
) -> list[Piece]:
    """The survey's traces, file after file, in runs that make a task each."""
    pieces, position = [], 0
    for file, layout in enumerate(layouts):
        step = traces_per_piece(layout, piece_bytes)
        for first in range(0, layout.trace_count, step):
            end = min(first + step, layout.trace_count)
            pieces.append(Piece(layout, first, end, position + first, file))
        position += layout.trace_count
    return pieces


def scan_piece(piece: Piece, options: GatherOptions) -> TraceTable:
    """Read every byte of a piece, a little at a time."""
    layout = piece.layout
    with layout.source.unchanged():
        headers, peak, non_finite, checksum = _read(piece)
    code = headers.number("trace_id")
    status = np.zeros(len(code), np.uint8)
    status[headers.damaged()] = Status.DAMAGED
    status[(peak == 0) | np.isin(code, _DEAD_CODES)] = Status.DEAD
    status[np.isin(code, _AUXILIARY_CODES) & (status != Status.DAMAGED)] = Status.AUXILIARY
    selected, offered = _select(headers, options.select)
    status[~selected & (status != Status.DAMAGED)] = Status.UNSELECTED
    live = status == Status.LIVE

    positions, start = headers.positions(), headers.start_time()
    source_x, source_y, receiver_x, receiver_y = np.nan_to_num(list(positions.values()))
    x, y = _gather_position(headers, options, source_x, source_y, receiver_x, receiver_y)
    longitude, latitude = headers.longitude_and_latitude(of_source=options.key == "shot")
    peak = headers.weighted(peak[:, None])[:, 0]
    identity = [headers.word("shot"), headers.word("channel"), start, *positions.values()]
    columns = {
        "status": status,
        "number": _narrow(headers.number("shot" if options.key == "shot" else "cdp")),
        "inline": _narrow(headers.number("inline")),
        "crossline": _narrow(headers.number("crossline")),
        "offset": headers.word("offset").astype(np.float32),
        "dx": (receiver_x - source_x).astype(np.float32),
        "dy": (receiver_y - source_y).astype(np.float32),
        "finer": _positions_are_finer(headers, source_x, source_y, receiver_x, receiver_y),
        "x": x,
        "y": y,
        "longitude": longitude,
        "latitude": latitude,
        "peak": np.where(non_finite > 0, -peak, peak),
        "fingerprint": _checksums(np.column_stack(identity)) << np.uint64(32) | checksum,
    }
    table = TraceTable({name: values for name, values in columns.items() if values.any()}, offered)
    counted = live | ((status == Status.DEAD) & ~np.isin(code, _DEAD_CODES))
    table.counts.update(
        non_finite=int(np.count_nonzero(non_finite[counted])),
        non_finite_samples=int(non_finite[counted].sum()),
    )
    if live.any():
        table.ranges |= _ranges(TraceHeaders(layout, headers.raw[live]))
        table.ranges["start_time"] = (start[live].min().item(), start[live].max().item())
        statics = headers.quantity("source_static") + headers.quantity("receiver_static")
        unapplied = live & (statics != 0) & (headers.word("total_static") == 0)
        table.counts.update(unapplied_statics=int(unapplied.sum()))
        units = headers.number("coordinate_units")[live & (latitude != 0)]
        table.angle_units = set(np.unique(units).tolist())
        table.trace_codes = set(np.unique(code[live]).tolist())
        table.counts.update(positioned=int(np.isfinite(positions["source_x"][live]).sum()))
        table.faults = set(headers.interval_faults(live))
    return table


def _select(
    headers: TraceHeaders, selection: dict[str, str]
) -> tuple[NDArray[np.bool_], dict[str, tuple[float, float]]]:
    """Which traces pass `--select`; and the range of each word that it names, in all of them."""
    selected, ranges = np.ones(len(headers.raw), bool), {}
    for name, wanted in selection.items():
        word = name_or_place(name)
        if isinstance(word, Word) and word.last_byte > headers.raw.shape[1]:
            raise InputError(
                f"--select {name} reaches past the trace headers of {headers.layout.source.name}."
            )
        values = headers.quantity(word)
        selected &= is_among(values, wanted)
        ranges[f"select {name}"] = (values.min().item(), values.max().item())
    return selected, ranges


def _ranges(headers: TraceHeaders) -> dict[str, tuple[float, float]]:
    """Every word's least and greatest value. Most words are empty, and need no closer look."""
    filled = np.bitwise_or.reduce(headers.raw, axis=0)
    ranges = dict.fromkeys(STANDARD_WORDS, (0.0, 0.0))
    for name in STANDARD_WORDS:
        word = headers.places.get(name)
        if word and (filled[word.span].any() or headers.is_extended.any()):
            values = headers.quantity(name)
            ranges[name] = (values.min().item(), values.max().item())
    return ranges


def _read(
    piece: Piece,
) -> tuple[TraceHeaders, NDArray[np.float32], NDArray[np.int64], NDArray[np.uint64]]:
    """The headers; and each trace's finite peak, count of non-finite samples and checksum."""
    framing, source, count = piece.layout.framing, piece.layout.source, piece.end - piece.first
    headers = np.empty((count, framing.header_bytes), np.uint8)
    peak, non_finite = np.empty(count, np.float32), np.zeros(count, np.int64)
    checksum = np.empty(count, np.uint64)
    step = max(source.bytes_per_read // framing.stride, 1)
    for first in range(0, count, step):
        rows = slice(first, min(first + step, count))
        start = framing.first_trace + (piece.first + first) * framing.stride
        data = source.read(start, (rows.stop - first) * framing.stride)
        raw = np.frombuffer(data, np.uint8).reshape(-1, framing.stride)
        headers[rows] = raw[:, : framing.header_bytes]
        samples = decode(raw[:, framing.header_bytes :], framing.sample_format, framing.byte_order)
        checksum[rows] = _checksums(samples)
        # As integers, magnitudes keep their order, with infinity and NaN above all the rest.
        magnitude = samples.view(np.uint32)
        magnitude &= np.uint32(0x7FFFFFFF)
        peak[rows] = magnitude.max(axis=1).view(np.float32)
        for row in np.flatnonzero(~np.isfinite(peak[rows])):
            finite = samples[row][np.isfinite(samples[row])]
            peak[first + row] = finite.max(initial=0)
            non_finite[first + row] = framing.samples - len(finite)
    return TraceHeaders(piece.layout, headers), peak, non_finite, checksum


def _checksums(rows: NDArray[Any]) -> NDArray[np.uint64]:
    return np.array(list(map(google_crc32c.value, map(np.ndarray.tobytes, rows))), np.uint64)


def _narrow(numbers: NDArray[np.int64]) -> NDArray[np.integer]:
    narrow = numbers.astype(np.int32)
    return narrow if np.array_equal(narrow, numbers) else numbers


def _positions_are_finer(
    headers: TraceHeaders, *positions: NDArray[np.float64]
) -> NDArray[np.bool_]:
    word, step = np.abs(headers.word("offset")), headers.position_step()
    distance = np.hypot(positions[2] - positions[0], positions[3] - positions[1])
    has_fractions = np.any(np.array(positions) % 1 != 0, axis=0)
    return (word % 1 == 0) & has_fractions & (step <= 0.1) & (np.abs(distance - word) > 1.5 * step)


def _gather_position(
    headers: TraceHeaders, options: GatherOptions, *positions: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The bin centre where the header has a credible one, or else the midpoint: (2, trace)."""
    source, receiver = np.array(positions[:2]), np.array(positions[2:])
    if options.key == "shot":
        return source
    return (source + receiver) / 2 if options.bin_size else headers.bin_centre(source, receiver)
