"""SEG-Y and SU files whose traces vary in length: runs of equal traces, found header by header."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.file_header import (
    FILE_HEADER_BYTES,
    TEXT_BYTES,
    BinaryHeader,
    count_text_headers,
)
from velflow.formats.segy.find_traces import Framing, Signature, Support, Trial, filled_words
from velflow.formats.segy.intervals import is_plausible
from velflow.formats.segy.options import ReadOptions
from velflow.formats.segy.padded_source import PaddedSource
from velflow.formats.segy.samples import IEEE, SAMPLE_FORMATS
from velflow.formats.segy.source import Source
from velflow.formats.segy.words import STANDARD_WORDS

MAX_RUNS = 10_000
_PROBES = 28


@dataclass(frozen=True)
class TraceRuns:
    """For each run: the index of its first trace, that trace's first byte, and a trace's bytes."""

    firsts: tuple[int, ...]
    starts: tuple[int, ...]
    strides: tuple[int, ...]

    def read(self, file: Source, traces: NDArray[np.int64], stride: int) -> NDArray[np.uint8]:
        """(trace, `stride` bytes): each one's header and samples, and then zeros."""
        raw = np.zeros((len(traces), stride), np.uint8)
        runs = np.searchsorted(self.firsts, traces, side="right") - 1
        for run in np.unique(runs).tolist():
            rows, own = runs == run, self.strides[run]
            raw[rows, :own] = file.read_rows(
                self.starts[run], own, traces[rows] - self.firsts[run], own
            )
        return raw


def may_change_length(source: Source, framing: Framing, count: int) -> bool:
    """Whether a sound header claims another length, about where `count` even traces end."""
    last = (source.size - framing.first_trace - framing.header_bytes) // framing.stride
    near = np.arange(max(count - 1, 0), min(count + 1, last) + 1)
    samples, is_sound = _claims(framing.read_headers(source, near), framing)
    return bool(np.any(is_sound & (samples != framing.samples)))


def uneven_trial(source: Source, head: bytes, options: ReadOptions) -> tuple[Source, Trial] | None:
    """The file with its traces padded, if their own lengths differ and lead exactly to its end."""
    for framing in () if options.samples else _framings(source, head, options):
        if not (runs := _walk(source, framing)) or len(runs) < 2:
            continue
        starts, lengths, counts = zip(*runs, strict=True)
        firsts = np.cumsum([0, *counts]).tolist()
        strides = tuple(replace(framing, samples=each).stride for each in lengths)
        longest, count = replace(framing, samples=max(lengths)), firsts.pop()
        padded = PaddedSource.of(source, longest, count, TraceRuns(tuple(firsts), starts, strides))
        probed = np.unique(np.linspace(0, count - 1, _PROBES).astype(np.int64))
        headers = longest.read_headers(padded, probed)
        filled = tuple(filled_words(headers[:1])[0].tolist())
        signature = Signature(framing.byte_order, tuple(sorted(set(lengths))), (), filled)
        return padded, Trial(longest, Support.HEADERS, signature, padded.size, probed, headers)
    return None


def _framings(source: Source, head: bytes, options: ReadOptions) -> Iterator[Framing]:
    extra, origin = options.extended_trace_headers or 0, "the longest trace, as they vary"
    for order in (options.byte_order,) if options.byte_order else ("big", "little"):
        if options.file_type != "su" and len(head) == FILE_HEADER_BYTES:
            code = options.sample_format or BinaryHeader.parse(head, order).sample_format
            if code in SAMPLE_FORMATS:
                texts = options.extended_text_headers
                if texts is None:
                    texts = count_text_headers(source, until_end_stanza=False)
                first = FILE_HEADER_BYTES + TEXT_BYTES * texts
                yield Framing("segy", order, code, first, extra, 0, origin)
        if options.file_type != "segy":
            yield Framing("su", order, options.sample_format or IEEE, 0, extra, 0, origin)


def _claims(
    headers: NDArray[np.uint8], framing: Framing
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each header's sample count, and whether that and its interval could be true."""
    samples, interval = (
        STANDARD_WORDS[name].read(headers, framing.byte_order) for name in ("samples", "interval")
    )
    return samples, is_plausible(interval) & (samples > 0)


def _walk(source: Source, framing: Framing) -> list[tuple[int, int, int]] | None:
    """Each run's first byte, samples and traces; None if the headers do not lead to the end."""
    runs: list[tuple[int, int, int]] = []
    at = framing.first_trace
    while at + framing.header_bytes <= source.size:
        run = replace(framing, first_trace=at)
        samples, is_sound = _claims(run.read_headers(source, np.zeros(1, np.int64)), run)
        run = replace(run, samples=int(samples[0]))
        if not is_sound[0] or not (count := _run_length(source, run)):
            return None
        if len(runs) == MAX_RUNS:
            raise InputError(
                f"{source.name} changes the length of its traces over {MAX_RUNS:,} times, which "
                "is the limit. Pad them to one length first, as Seismic Unix's suvlength does."
            )
        runs.append((at, run.samples, count))
        at += count * run.stride
    return runs if at == source.size else None


def _run_length(source: Source, run: Framing) -> int:
    room, count, step = (source.size - run.first_trace) // run.stride, 0, 16
    while count < room:
        headers = run.read_headers(source, np.arange(count, min(count + step, room)))
        samples, is_sound = _claims(headers, run)
        if not (same := is_sound & (samples == run.samples)).all():
            return count + int(same.argmin())
        count, step = count + len(same), min(2 * step, 2**14)
    return count
