"""Writing SEG-Y through segyio: revision 1, big-endian, IEEE floats."""

from __future__ import annotations

import os
import struct
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow._errors import InputError, RunError
from velflow.files.new_file import new_file
from velflow.formats.segy.words import COORDINATES, STANDARD_WORDS

Batch = tuple[ArrayLike, Mapping[str, ArrayLike]]
Sorting = Literal["cmp", "shot", "stacked", "other"]

_SORTING_CODES = {"cmp": 2, "shot": 5, "stacked": 4, "other": -1}
_EXTENDED_INTERVAL_POSITION = 3272
_TEXT_LINES = 38  # the standard prescribes the last two of the forty


def write_segy(
    path: str | os.PathLike[str],
    batches: Iterable[Batch],
    *,
    trace_count: int,
    time: ArrayLike,
    units: str = "m",
    text: Sequence[str] = (),
    sorting: Sorting = "cmp",
    fold: int = 1,
    overwrite: bool = False,
) -> None:
    """Stream traces into a new SEG-Y file, which appears only once it is complete.

    Parameters
    ----------
    batches : pairs of amplitudes, (trace, time), and header words by their names in
        `STANDARD_WORDS`, each a number or one number a trace. Coordinates are in `units` and are
        scaled here; other words are rounded. NaN is written as zero. The sequence, scalar, delay,
        sample count and interval words are filled in.
    trace_count : the number of traces in all the batches.
    time : the evenly spaced sample times, in seconds.
    units : "m" or "ft".
    text : lines for the text header. Long ones are wrapped, and the first 38 are kept.
    sorting, fold : the order of the traces and their number in an ensemble, for the binary header.
    """
    import segyio

    time = np.asarray(time, dtype=np.float64)
    if trace_count < 1:
        raise InputError(f"There are no traces to write to {path}.")
    interval = _interval_in_microseconds(time)
    whole_interval = max(round(interval), 1)
    short_count = len(time) if len(time) <= 65_535 else 0
    constants = {"trace_id": 1, "samples": short_count, "interval": whole_interval}
    constants |= _delay_words(time[0])

    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, time * 1e3, trace_count
    with new_file(path, overwrite=overwrite) as temporary:
        with segyio.create(temporary, spec) as file:
            revision = 1 if short_count and interval == whole_interval else 2
            file.text[0] = _text_header(text, revision)
            field = segyio.BinField
            file.bin.update(
                {
                    field.Traces: min(fold, 32_767),
                    field.AuxTraces: 0,
                    field.Interval: whole_interval,
                    field.IntervalOriginal: whole_interval,
                    field.Samples: short_count,
                    field.SamplesOriginal: short_count,
                    field.EnsembleFold: min(fold, 32_767),
                    field.SortingCode: _SORTING_CODES[sorting],
                    field.MeasurementSystem: {"m": 1, "ft": 2}[units],
                    field.SEGYRevision: revision,
                    field.TraceFlag: 1,
                }
            )
            written = 0
            for amplitude, words in batches:
                traces = np.array(amplitude, dtype=np.float32, order="C", ndmin=2)
                if traces.shape[1:] != time.shape or written + len(traces) > trace_count:
                    raise RunError(f"Traces of shape {traces.shape} do not fit in {path}.")
                places, rows = _header_table({**constants, **words}, written, len(traces))
                for trace, row in zip(traces, rows, strict=True):
                    file.header[written] = zip(places, row, strict=True)
                    file.trace[written] = trace
                    written += 1
            if written != trace_count:
                raise RunError(f"{path} was to hold {trace_count:,} traces, but got {written:,}.")
        if interval != whole_interval:
            with temporary.open("rb+") as raw:  # segyio does not know this word of revision 2
                raw.seek(_EXTENDED_INTERVAL_POSITION)
                raw.write(struct.pack(">d", interval))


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


def _delay_words(start: float) -> dict[str, int]:
    """The delay in milliseconds, with the plainest scalar that holds it exactly."""
    for scalar in (1, -10, -100, -1000, -10_000, 10, 100):
        delay = start * 1e3 * (-scalar if scalar < 0 else 1 / scalar)
        if abs(delay - round(delay)) < 1e-6 and abs(delay) <= 32_767:
            return {"delay": round(delay), "time_scalar": scalar}
    raise InputError(
        f"SEG-Y's 16-bit delay word cannot hold a start time of {start:.9g} s. "
        "Select times that start on a whole millisecond."
    )


def _header_table(
    words: Mapping[str, Any], first: int, count: int
) -> tuple[list[int], list[list[int]]]:
    """The byte positions of the words, and a row of their whole values for each trace."""
    values = {
        name: np.nan_to_num(np.broadcast_to(np.asarray(value, dtype=np.float64), count))
        for name, value in words.items()
    }
    coordinates = [name for name in COORDINATES if name in values]
    largest = max((np.abs(values[name]).max(initial=0) for name in coordinates), default=0)
    divisor = next((divisor for divisor in (100, 10) if largest * divisor < 2**31 - 1), 1)
    values |= {name: values[name] * divisor for name in coordinates}
    values["coordinate_scalar"] = np.full(count, -divisor if divisor > 1 else 1)
    values["coordinate_units"] = np.ones(count)

    sequence = first + 1 + np.arange(count)
    columns = {1: sequence, 5: sequence}
    for name, value in values.items():
        word, value = STANDARD_WORDS[name], np.rint(value)
        limits = np.iinfo(word.type)
        if (outside := value[(value < limits.min) | (value > limits.max)]).size:
            raise InputError(f"{name} = {outside[0]:.0f} does not fit in SEG-Y's {word}.")
        columns[word.byte] = value.astype(np.int64)
    return list(columns), np.column_stack(list(columns.values())).tolist()


def _text_header(text: Sequence[str], revision: int) -> bytes:
    plain = ("".join(c if " " <= c <= "~" else "?" for c in line) for line in text)
    lines = [part for line in plain for part in textwrap.wrap(line, 76) or [""]]
    lines = (lines + [""] * _TEXT_LINES)[:_TEXT_LINES]
    lines += ["SEG Y REV1" if revision == 1 else "SEG-Y_REV2.0", "END TEXTUAL HEADER"]
    return "".join(f"C{n:2} {line:76}" for n, line in enumerate(lines, 1)).encode("ascii")
