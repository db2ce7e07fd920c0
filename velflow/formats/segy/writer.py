"""Writing SEG-Y (big-endian, IEEE floats; revision 1 unless it needs 2) and SU."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow._errors import InputError, RunError
from velflow.files.new_file import new_file
from velflow.formats.segy.export_headers import OutgoingHeaders
from velflow.formats.segy.file_header import FILE_HEADER_BYTES, TEXT_BYTES
from velflow.formats.segy.header_byte_order import swapped
from velflow.formats.segy.samples import IEEE, ByteOrder
from velflow.formats.segy.su_words import SU_PLACES, move_line_numbers
from velflow.formats.segy.text_header import continued_text_header, new_text_header
from velflow.formats.segy.words import TRACE_HEADER_BYTES, WordPlaces

#: Amplitudes (trace, time), and their headers: whole, or as words by their names in
#: `STANDARD_WORDS`, each a number or one number a trace. NaN is written as zero.
Batch = tuple[ArrayLike, Mapping[str, ArrayLike] | OutgoingHeaders]
Sorting = Literal["cmp", "shot", "stacked", "other"]

_SORTING_CODES = {"cmp": 2, "shot": 5, "stacked": 4, "other": -1}
_SIGNED_LIMIT, _UNSIGNED_LIMIT = 32_767, 65_535


@dataclass(frozen=True)
class SurveyHeaders:
    """What is kept of the file that the traces came from."""

    text: str | None = None
    binary: bytes = b""  # from byte 3201
    trace_header_bytes: int = TRACE_HEADER_BYTES


@dataclass(frozen=True)
class _Sampling:
    count: int
    interval: float  # microseconds
    delay: tuple[int, int]  # the word, and its scalar

    @classmethod
    def of(cls, times: ArrayLike) -> _Sampling:
        time = np.asarray(times, dtype=np.float64)
        return cls(len(time), _interval_in_microseconds(time), _delay_words(time[0]))

    @property
    def whole_interval(self) -> int:
        return max(round(self.interval), 1)

    @property
    def fits_short_words(self) -> bool:
        return self.count <= _UNSIGNED_LIMIT and self.interval == self.whole_interval


@dataclass(frozen=True)
class TraceFormat:
    """How a file holds its traces, after its `head`. Any batch can be encoded by itself.

    It is SU if it has an `su_byte_order`.
    """

    head: bytes
    sampling: _Sampling
    header_bytes: int = TRACE_HEADER_BYTES
    su_byte_order: ByteOrder | None = None

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + 4 * self.sampling.count

    @property
    def places(self) -> WordPlaces:
        return SU_PLACES if self.su_byte_order else WordPlaces()

    def encode(self, batch: Batch, first: int) -> tuple[memoryview, bool]:
        """The bytes of the traces from `first` on, counted from 0; and if a delay has a scalar.

        Coordinates are in the file's unit. The delay, sample count and interval are filled in.
        """
        (amplitude, words), sampling = batch, self.sampling
        samples = np.atleast_2d(np.asarray(amplitude, np.float32))
        if samples.shape[1:] != (sampling.count,):
            raise RunError(f"Traces of shape {samples.shape} do not have {sampling.count} samples.")
        if not len(samples):
            return memoryview(b""), False
        if isinstance(words, OutgoingHeaders):
            headers = words
        else:
            headers = OutgoingHeaders.blank(len(samples), self.places, first)
            headers.assign(words)
        headers.set_times(sampling.count, sampling.interval, sampling.delay)
        has_scaled_delay = bool(np.any(headers.word("delay") != headers.quantity("delay")))
        raw, mark = (
            (swapped(headers, "su"), "<") if self.su_byte_order == "little" else (headers.raw, ">")
        )
        if self.su_byte_order:
            move_line_numbers(raw, self.su_byte_order)
        shapes = [("header", "u1", raw.shape[1:]), ("samples", f"{mark}f4", samples.shape[1:])]
        traces = np.empty(len(samples), shapes)
        traces["header"], traces["samples"] = raw, samples
        return traces.view(np.uint8).data, has_scaled_delay

    def caveats(self, has_scaled_delay: bool) -> list[str]:
        """What common readers will get wrong in the file, a sentence for each."""
        if self.su_byte_order:
            return _su_caveats(self.sampling)
        return _segy_caveats(
            self.sampling, self.header_bytes > TRACE_HEADER_BYTES, has_scaled_delay
        )


def write_segy(
    path: str | os.PathLike[str],
    batches: Iterable[Batch],
    *,
    trace_count: int,
    overwrite: bool = False,
    **description: Any,
) -> None:
    """Stream `trace_count` traces into a new SEG-Y file, which appears only once it is complete.

    The `description` is the arguments of `segy_format`.
    """
    form, written = segy_format(**description), 0
    with new_file(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        file.write(form.head)
        for batch in batches:
            written += file.write(form.encode(batch, written)[0]) // form.trace_bytes
        if written != trace_count:
            raise RunError(f"{path} was to hold {trace_count:,} traces, but got {written:,}.")


def segy_format(
    time: ArrayLike,
    units: str = "m",
    text: Sequence[str] = (),
    sorting: Sorting = "cmp",
    fold: int = 1,
    survey: SurveyHeaders | None = None,
) -> TraceFormat:
    """The format of a SEG-Y file.

    Parameters
    ----------
    time : the evenly spaced sample times, in seconds.
    units : "m" or "ft".
    text : lines for the text header, to follow those of the `survey` if it has any.
    sorting, fold : the order of the traces and their number in an ensemble, for the binary header.
    """
    sampling, survey = _Sampling.of(time), survey or SurveyHeaders()
    extensions = survey.trace_header_bytes // TRACE_HEADER_BYTES - 1
    revision = 1 if sampling.fits_short_words and not extensions else 2
    head = bytearray(
        continued_text_header(survey.text, text) if survey.text else new_text_header(text, revision)
    )
    head += survey.binary.ljust(FILE_HEADER_BYTES - TEXT_BYTES, b"\0")
    count, interval = sampling.count * (sampling.count <= _UNSIGNED_LIMIT), sampling.whole_interval
    words: dict[int, tuple[str, float]] = {
        3213: ("H", min(fold, _SIGNED_LIMIT)),
        3215: ("H", 0),
        3217: ("H", interval),
        3221: ("H", count),
        3225: ("H", IEEE),
        3227: ("H", min(fold, _SIGNED_LIMIT)),
        3229: ("h", _SORTING_CODES[sorting]),
        3255: ("H", {"m": 1, "ft": 2}[units]),
        3501: ("B", revision),
        3503: ("H", 1),
    }
    if not survey.binary:
        words |= {3219: ("H", interval), 3223: ("H", count)}
    if revision == 2:
        words |= {3297: ("I", 0x01020304), 3502: ("B", 1), 3507: ("H", extensions)}
        words[3269] = ("I", sampling.count * (not count))
    if interval != sampling.interval or interval > _SIGNED_LIMIT:
        words[3273] = ("d", sampling.interval)
    for byte, (code, value) in words.items():
        struct.pack_into(f">{code}", head, byte - 1, value)
    return TraceFormat(bytes(head), sampling, survey.trace_header_bytes)


def su_format(time: ArrayLike, byte_order: ByteOrder = "big") -> TraceFormat:
    """Seismic Unix's format, which is traces alone, for sample times in seconds."""
    sampling = _Sampling.of(time)
    if not sampling.fits_short_words or sampling.delay[1] != 1:
        raise InputError(
            "SU holds up to 65,535 samples, whole microseconds apart, from a whole millisecond "
            f"within 32.767 s of zero. These are {sampling.count:,}, {sampling.interval:g} "
            f"microseconds apart, from {np.asarray(time)[0] * 1e3:g} ms: export to SEG-Y."
        )
    return TraceFormat(b"", sampling, su_byte_order=byte_order)


def _su_caveats(sampling: _Sampling) -> list[str]:
    if max(sampling.interval, sampling.count) <= _SIGNED_LIMIT:
        return []
    return [
        f"segyio and ObsPy may misread or refuse {sampling.count:,} samples {sampling.interval:g} "
        f"microseconds apart, as they take a word over {_SIGNED_LIMIT:,} for negative."
    ]


def _segy_caveats(sampling: _Sampling, is_extended: bool, has_scaled_delay: bool) -> list[str]:
    interval, whole = sampling.interval, sampling.whole_interval
    caveats = {
        f"segyio will read the interval of {interval / 1e3:g} ms as 4 ms, and ObsPy must be told "
        f"the format: they take a word over {_SIGNED_LIMIT:,} for negative.": whole > _SIGNED_LIMIT,
        f"segyio and ObsPy will read the interval of {interval:g} microseconds as {whole}: they do "
        "not know revision 2's word for it.": interval != whole,
        f"ObsPy must be told the format for traces of {sampling.count:,} samples, and cannot read "
        f"over {_UNSIGNED_LIMIT:,}.": sampling.count > _SIGNED_LIMIT,
        "ObsPy, like older programs, will not apply the scalar at bytes 215-216 that the start "
        "time needs.": has_scaled_delay,
        "segyio 1.9 and ObsPy cannot read the traces' extended headers: --headers standard leaves "
        "them out.": is_extended,
    }
    return [sentence for sentence, holds in caveats.items() if holds]


def _interval_in_microseconds(time: NDArray[np.float64]) -> float:
    if len(time) < 2:
        return 1000.0  # a lone sample has no interval, but readers insist on one
    interval = round(float(time[-1] - time[0]) / (len(time) - 1) * 1e6, 4)
    if not np.allclose(np.diff(time) * 1e6, interval, rtol=1e-3) or not 0 < interval <= 65_535:
        raise InputError(
            "SEG-Y needs evenly spaced times at most 0.065535 s apart, but these are "
            f"{np.diff(time).min():g} to {np.diff(time).max():g} s apart."
        )
    return interval


def _delay_words(start: float) -> tuple[int, int]:
    """The delay in milliseconds, with the plainest scalar that holds it exactly."""
    for scalar in (1, -10, -100, -1000, -10_000, 10, 100):
        delay = start * 1e3 * (-scalar if scalar < 0 else 1 / scalar)
        if abs(delay - round(delay)) < 1e-6 and abs(delay) <= _SIGNED_LIMIT:
            return round(delay), scalar
    raise InputError(
        f"SEG-Y's 16-bit delay word cannot hold a start time of {start:.9g} s. "
        "Begin on a whole millisecond, with --time-range FIRST:"
    )
