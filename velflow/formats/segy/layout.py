"""Everything needed to read a file's traces, worked out once and checked."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy import diagnosis
from velflow.formats.segy.file_header import FILE_HEADER_BYTES, TEXT_BYTES, BinaryHeader, text_lines
from velflow.formats.segy.framing import Framing, Signature, Support, Trial, best_trial
from velflow.formats.segy.options import ReadOptions
from velflow.formats.segy.samples import SAMPLE_FORMATS, likelier_format
from velflow.formats.segy.source import Source
from velflow.formats.segy.words import (
    EXTENSION_WORDS,
    STANDARD_WORDS,
    TIME_SCALARS,
    Word,
    parse_word,
)

# Intervals, in microseconds, that one header is believed for. Below them lie counts of
# milliseconds, and above them negative numbers.
PLAUSIBLE_INTERVALS = range(17, 32_768)

_SU_HAS_ITS_OWN = ("cdp_x", "cdp_y", "time_scalar")
_EXTENSION_NAMES = (b"SEG00001", "SEG00001".encode("cp037"))
_BYTES_SAMPLED = 2**18


@dataclass(frozen=True)
class FileLayout:
    """A file, and how to read it. It is small and picklable, so tasks carry it.

    `words` holds the trace header words to believe; any other reads as zero. `origins` says where
    each inferred value came from. A file with `faults` can be described, but not read.
    """

    source: Source
    framing: Framing
    signature: Signature | None  # None if it cannot tell a damaged header from a sound one
    trace_count: int
    interval: float  # microseconds
    interval_is_given: bool
    start_time: float | None  # seconds, in place of the delays
    units: str | None
    words: dict[str, Word]
    extension_words: dict[str, Word]
    origins: dict[str, str]
    warnings: tuple[str, ...]
    faults: tuple[str, ...]

    def text_attribute(self) -> dict[str, str]:
        """The text header as a dataset's attribute; none for SU."""
        if self.framing.file_type != "segy":
            return {}
        return {"text_header": "\n".join(text_lines(self.source.read(0, TEXT_BYTES)))}

    def __dask_tokenize__(self) -> str:
        """All that decides the values read, and nothing of how the user spelt the path."""
        file = self.source.url, self.source.size, self.source.version
        times = self.interval, self.start_time
        return repr((file, self.framing, self.trace_count, times, self.words, self.extension_words))


def detect_layout(source: Source, options: ReadOptions) -> FileLayout:
    """Work out how to read `source`, from a few small reads spread through it."""
    with source.unchanged():
        head = source.read(0, FILE_HEADER_BYTES)
        trial = best_trial(source, head, options)
        if trial is None or diagnosis.hides_shorter_traces(source, trial):
            raise InputError(diagnosis.why_unreadable(source, head, options))
        return _Detection(source, head, options, trial).layout()


class _Detection:
    """Settles the values one by one, noting where each came from and what is amiss."""

    def __init__(self, source: Source, head: bytes, options: ReadOptions, trial: Trial) -> None:
        self.source, self.options, self.trial, self.framing = source, options, trial, trial.framing
        is_segy = self.framing.file_type == "segy"
        self.binary = BinaryHeader.parse(head, self.framing.byte_order) if is_segy else None
        self.origins: dict[str, str] = {}
        self.warnings: list[str] = []
        self.faults: list[str] = []

    def layout(self) -> FileLayout:
        count = self._trace_count()
        traces = self.trial.traces[self.trial.traces < count]
        headers = self.trial.headers[: len(traces)]
        self._note_framing()
        self._check_sample_format(traces)
        words = self._words(headers)
        extension = headers[0, 472:480].tobytes() in _EXTENSION_NAMES
        wide = {name: word for name, word in EXTENSION_WORDS.items() if name in words and extension}
        can_tell = self.trial.support == Support.HEADERS and self.trial.signature.is_strong
        return FileLayout(
            source=self.source,
            framing=self.framing,
            signature=self.trial.signature if can_tell else None,
            trace_count=count,
            interval=self._interval(headers, words.get("interval")),
            interval_is_given=self.options.dt is not None,
            start_time=self.options.start_time,
            units=self._units(),
            words=words,
            extension_words={k: v for k, v in wide.items() if k not in self.options.header},
            origins=self.origins,
            warnings=tuple(f"{self.source.name}: {warning}" for warning in self.warnings),
            faults=tuple(f"{self.source.name} {fault}" for fault in self.faults),
        )

    def _trace_count(self) -> int:
        count, damage, padding = diagnosis.count_traces(self.source, self.trial, self.binary)
        if count == 0:
            raise InputError(f"{self.source.name} {damage or 'holds no traces'}.")
        if damage and self.options.salvage:
            self.warnings.append(f"it {damage}. The {count:,} whole traces are taken.")
        elif damage:
            self.faults.append(f"{damage}. Pass --salvage to take the {count:,} whole traces.")
        if padding >= self.framing.stride:
            self.warnings.append(f"{padding:,} blank bytes after trace {count:,} are ignored.")
        self.origins["traces"] = "the file's size"
        return count

    def _note_framing(self) -> None:
        given, is_segy = self.options, self.binary is not None
        detected = {
            "file_type": "its contents",
            "byte_order": "the binary header" if is_segy else "the trace headers",
            "sample_format": "the binary header" if is_segy else "the SU format",
            "samples": self.framing.samples_origin,
        }
        if is_segy:
            detected["extended_text_headers"] = "where the first trace header lies"
            detected["extended_trace_headers"] = "the binary header and the traces' spacing"
        for name, origin in detected.items():
            flag = "--" + name.replace("_", "-")
            self.origins[name] = origin if getattr(given, name) is None else flag
        if self.binary and not given.samples:
            claims = {"the binary header says": self.binary.samples}
            if self.trial.support == Support.HEADERS:
                counts = STANDARD_WORDS["samples"].read(self.trial.headers, self.framing.byte_order)
                claims["the trace headers say"] = statistics.mode(counts.tolist())
            for who, claim in claims.items():
                if claim != self.framing.samples % 2**16 and claim:
                    self.origins["samples"] += f"; {who} {claim:,}, which does not fit the file"
        if (self.framing.first_trace - FILE_HEADER_BYTES) % TEXT_BYTES and is_segy:
            self.origins["extended_text_headers"] = "the binary header's offset of the first trace"

    def _check_sample_format(self, traces: NDArray[np.int64]) -> None:
        framing, code = self.framing, self.framing.sample_format
        if self.options.sample_format or SAMPLE_FORMATS[code].width != 4:
            return
        length = min(4 * framing.samples, _BYTES_SAMPLED // 4)
        start = (
            framing.first_trace + framing.header_bytes + (framing.samples - length // 4) // 2 * 4
        )
        chosen = traces[:: 1 + len(traces) * length // _BYTES_SAMPLED]
        raw = self.source.read_rows(start, framing.stride, chosen, length)
        if (likelier := likelier_format(raw, code, framing.byte_order)) != code:
            self.warnings.append(
                f"the samples are labelled and read as {SAMPLE_FORMATS[code]}s, but look like "
                f"{SAMPLE_FORMATS[likelier]}s. If they are, pass --sample-format {likelier}; "
                f"--sample-format {code} confirms the label."
            )

    def _words(self, headers: NDArray[np.uint8]) -> dict[str, Word]:
        words = dict(STANDARD_WORDS)
        if self.trial.support == Support.SIZE_ALONE:
            words = {}
            self.warnings.append(
                f"there are no recognisable trace headers every {self.framing.samples:,} samples, "
                "so their words are ignored. If that count is wrong, give --samples."
            )
        elif self.binary is None:
            words = {name: word for name, word in words.items() if name not in _SU_HAS_ITS_OWN}
        for name, place in self.options.header.items():
            words.pop(name, None)
            if word := parse_word(name, place):
                if word.last_byte > self.framing.header_bytes:
                    raise InputError(
                        f"--header {name}={place} reaches past the {self.framing.header_bytes} "
                        f"bytes of the trace headers in {self.source.name}."
                    )
                words[name] = word
        # Revision 0 left these bytes free, so a scalar that is junk anywhere is junk everywhere.
        if "time_scalar" in words and "time_scalar" not in self.options.header:
            scalars = words["time_scalar"].read(headers, self.framing.byte_order)
            if (junk := scalars[~np.isin(np.abs(scalars), TIME_SCALARS)]).size:
                del words["time_scalar"]
                self.origins["time_scalar"] = f"; the time scalar, {junk[0]}, is junk and ignored"
        return words

    def _interval(self, headers: NDArray[np.uint8], word: Word | None) -> float:
        if self.options.dt is not None:
            self.origins["dt"] = "--dt"
            return round(self.options.dt * 1e6, 6)
        claims: list[tuple[float, str]] = []
        if self.binary:
            short, exact = self.binary.interval, self.binary.extended_interval
            if 0.1 <= exact <= 5e5 and (self.binary.revision == 2 or abs(exact - short) < 1):
                claims.append((round(exact, 6), "the binary header's extended word"))
            elif short:
                claims.append((short, "the binary header"))
        if word:
            # Dead and auxiliary traces may say anything: the full pass checks every live one.
            values = word.read(headers, self.framing.byte_order)
            values = values[(values > 0) & (values < 5e5)]
            claims += (
                [(statistics.mode(values.tolist()), "the trace headers")] if len(values) else []
            )

        believed = [
            (value, who)
            for value, who in claims
            if int(value) in PLAUSIBLE_INTERVALS or "extended" in who
        ]
        if not believed and len(claims) == 2 and claims[0][0] == claims[1][0]:
            believed = claims  # odd, but said twice
        if believed and all(abs(value - believed[0][0]) < 1 for value, _ in believed):
            self.origins["dt"] = " and ".join(dict.fromkeys(who for _, who in believed))
            for value, who in claims:
                if (value, who) not in believed:
                    self.origins["dt"] += f"; {value:g} microseconds in {who} is not plausible"
            return believed[0][0]
        said = ", ".join(f"{value / 1e6:g} s in {who}" for value, who in believed or claims)
        if believed:
            problem = f"has sample intervals that disagree: {said}"
        else:
            problem = f"has no plausible sample interval: {said or 'the headers hold none'}"
        self.faults.append(f"{problem}. Give the right one with --dt SECONDS.")
        self.origins["dt"] = "nowhere"
        return 0.0

    def _units(self) -> str | None:
        stated = {1: "m", 2: "ft"}.get(self.binary.measurement_system) if self.binary else None
        self.origins["units"] = (
            "--units"
            if self.options.units
            else "the binary header"
            if stated
            else "the default, as the file does not say"
        )
        return self.options.units or stated
