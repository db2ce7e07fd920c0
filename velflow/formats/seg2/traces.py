"""SEG-2 traces as SEG-Y would hold them: the strings as header words, and the samples descaled."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from velflow.formats.seg2.blocks import Record, Trace, TraceError
from velflow.formats.segy.export_headers import OutgoingHeaders
from velflow.formats.segy.source import Source
from velflow.formats.segy.words import POSITIONS, TRACE_HEADER_BYTES, WordPlaces

#: For each value of UNITS: the survey's unit, and how many of those one is.
_UNITS = {"met": ("m", 1.0), "cen": ("m", 0.01), "fee": ("ft", 1.0), "inc": ("ft", 1 / 12)}
_UNITS |= {"m": ("m", 1.0), "cm": ("m", 0.01), "ft": ("ft", 1.0), "foo": ("ft", 1.0)}
_TRACE_CODES = {"DEAD": 2, "UPHOLE": 5, "TEST_DATA": -1}
_SENSOR_CODES = {"HYDROPHONE": 11, "VERTICAL": 12, "CROSSLINE": 13, "INLINE": 14}
_COUNTS = {
    "shot": "SHOT_SEQUENCE_NUMBER",
    "source_point": "SOURCE_STATION_NUMBER",
    "cdp": "CDP_NUMBER",
    "cdp_trace": "CDP_TRACE",
}
_STATICS = ("source_static", "receiver_static", "total_static")
_NO_VALUE = re.compile(r"^(N/?A|NONE|UNKNOWN|UNDEFINED)$|(?<=[0-9]) *(m|ft|s)$", re.IGNORECASE)
_UNIT_SUFFIX = re.compile(r"(?<=[0-9]) *(m|ft)$", re.IGNORECASE)
_LARGEST_LOCATION, _LONGEST_DELAY = 2e8, 32.0


@dataclass(frozen=True)
class Seg2Traces:
    """What was settled about a file's traces.

    With `is_pretrigger`, a positive DELAY is the time before the shot. `shot` replaces the
    file's own number. `intervals` are all that its traces have, in microseconds.
    """

    intervals: tuple[float, ...]
    is_pretrigger: bool = False
    shot: int | None = None

    def read(self, file: Source, traces: NDArray[np.int64], stride: int) -> NDArray[np.uint8]:
        """(trace, `stride` bytes): a big-endian header, and IEEE floats padded with zeros."""
        raw, rows = np.zeros((len(traces), stride), np.uint8), []
        samples = raw[:, TRACE_HEADER_BYTES:].view(">f4")
        for row, trace in zip(samples, Record.read(file).traces(traces.tolist()), strict=True):
            with np.errstate(all="ignore"):
                row[: trace.count] = trace.samples() * descaling_factor(trace)
            rows.append(header_words(trace))
        if rows:
            words = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
            if self.is_pretrigger:
                words["delay"] = -np.abs(words["delay"])
            if self.shot is not None:
                words["shot"][:] = self.shot
            headers = OutgoingHeaders.blank(len(rows), WordPlaces())
            headers.assign({"elevation_scalar": -100, "line_sequence": traces + 1})
            headers.assign_exactly(words | {"file_sequence": traces + 1})
            raw[:, :TRACE_HEADER_BYTES] = headers.raw
        return raw


def header_words(trace: Trace) -> dict[str, float]:
    """The trace's strings as the quantities of a SEG-Y header."""
    scale, words = length_unit(trace.strings)[1], dict.fromkeys(POSITIONS, 0.0)
    for end in ("source", "receiver"):
        place = _numbers(trace, f"{end.upper()}_LOCATION", _LARGEST_LOCATION)
        names = (f"{end}_x", f"{end}_y", f"{end}_elevation")
        words |= {name: x * scale for name, x in zip(names, [*place, 0, 0, 0], strict=False)}
    statics = [*_numbers(trace, "STATIC_CORRECTIONS", _LONGEST_DELAY), 0, 0, 0]
    sensor = trace.strings.get("RECEIVER", "").upper()
    code = next((code for name, code in _SENSOR_CODES.items() if name in sensor), 1)
    return {
        **words,
        **{name: _count(trace, keyword) for name, keyword in _COUNTS.items()},
        **{name: 1e3 * seconds for name, seconds in zip(_STATICS, statics, strict=False)},
        "channel": _count(trace, "CHANNEL_NUMBER", trace.index + 1),
        "trace_id": _TRACE_CODES.get(trace.strings.get("TRACE_TYPE", "").upper(), code),
        "vertical_sum": min(abs(_count(trace, "STACK")), 2**15 - 1),
        "delay": 1e3 * delay(trace),
        "samples": trace.count * (trace.count < 2**16),
        "interval": min(round(interval(trace)), 2**16 - 1),
    }


def length_unit(strings: dict[str, str]) -> tuple[str | None, float]:
    """The unit of length, "m" or "ft", if the file names one; and the factor from its own."""
    return _UNITS.get(strings.get("UNITS", "").lower()[:3], (None, 1.0))


def units_named(trace: Trace) -> set[tuple[str | None, float]]:
    """As `length_unit`, for UNITS and for each location that ends in a unit, as "100 ft" does."""
    locations = (trace.strings.get(f"{end}_LOCATION", "") for end in ("SOURCE", "RECEIVER"))
    suffixes = {_UNITS[x[1].lower()] for text in locations if (x := _UNIT_SUFFIX.search(text))}
    return (suffixes | {length_unit(trace.strings)}) - {(None, 1.0)}


def interval(trace: Trace) -> float:
    """In microseconds; 0 if it is not given."""
    return round(1e6 * max([*_numbers(trace, "SAMPLE_INTERVAL", 1e3), 0.0][0], 0.0), 9)


def delay(trace: Trace) -> float:
    """In seconds, as written."""
    return [*_numbers(trace, "DELAY", _LONGEST_DELAY), 0.0][0]


def descaling_factor(trace: Trace) -> float:
    """Millivolts for each count. Instruments that do not know it write 0."""
    return [*_numbers(trace, "DESCALING_FACTOR", 1e30), 1.0][0] or 1.0


def _numbers(trace: Trace, keyword: str, largest: float) -> list[float]:
    text = _NO_VALUE.sub("", trace.strings.get(keyword, ""))
    try:
        # A program in a European locale writes a decimal comma.
        parts = (text.replace(",", " ") if "." in text else text.replace(",", ".")).split()
        numbers = [float(part) for part in parts]
    except ValueError:
        numbers = [math.nan]
    if not all(abs(number) <= largest for number in numbers):
        raise TraceError(
            trace.index, f"has {keyword} {text[:40]!r}, which is not a number up to {largest:g}"
        )
    return numbers


def _count(trace: Trace, keyword: str, default: int = 0) -> int:
    found = re.fullmatch(r"([+-]?[0-9]{1,9})(\.[0-9]*)?", trace.strings.get(keyword, ""))
    return int(found[1]) if found else default
