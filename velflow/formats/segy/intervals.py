"""Settling a file's sample interval among the words that claim to hold it."""

from __future__ import annotations

import statistics
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.file_header import BinaryHeader
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.words import EXTENSION_INTERVAL

# Intervals, in microseconds, that one header is believed for. Below them lie counts of
# milliseconds, and above them negative numbers.
PLAUSIBLE_INTERVALS = range(17, 32_768)
MIN_INTERVAL = 0.1  # microseconds
_REMEDY = "Give the right one with --dt SECONDS."


def settle_interval(binary: BinaryHeader | None, headers: HeaderWords) -> tuple[float, str]:
    """The interval in microseconds, and where it came from. An error follows the file's name."""
    # Dead and auxiliary traces may say anything: the full pass checks every live one.
    in_traces = _commonest(headers.word("interval"))
    own = set(headers.word("interval")[headers.number("trace_id") <= 1].tolist())
    if binary and len([x for x in own if x in PLAUSIBLE_INTERVALS]) > 1:
        # Traces that differ among themselves are resampled, each by its own word.
        in_traces = binary.interval if binary.interval in own else in_traces
        binary = replace(binary, interval=int(in_traces))
    short = {"the binary header": binary.interval if binary else 0, "the trace headers": in_traces}
    claims = [(value, who) for who, value in short.items() if value]
    believed = [(value, who) for value, who in claims if int(value) in PLAUSIBLE_INTERVALS]

    exact, whose = _extended_interval(binary, headers)
    refines = any(abs(exact - value) < 1 for value, _ in claims)
    is_declared = bool(binary and binary.revision == 2 and ("binary" in whose or not believed))
    if exact >= MIN_INTERVAL and (is_declared or refines):
        if "binary" in whose:
            claims, believed = (
                [x for x in each if x[1] != "the binary header"] for each in (claims, believed)
            )
        believed.insert(0, (exact, whose))
    elif exact and is_declared and (not believed or _in_smaller_units(exact, believed[0][0])):
        raise InputError(radar_fault(exact))
    negative = next((2**16 - value for value, _ in claims if _is_negative(value)), 0)
    if not believed and not negative and len(claims) == 2 and claims[0][0] == claims[1][0]:
        believed = claims  # odd, but said twice
    if not binary and in_traces > PLAUSIBLE_INTERVALS.stop and in_traces % 100 == 0:
        believed = claims  # SU's word has no sign, and it has no other
    if believed and all(abs(value - believed[0][0]) < 1 for value, _ in believed):
        doubts = [
            f"; {value:g} microseconds in {who} is not plausible"
            for value, who in claims
            if abs(value - believed[0][0]) >= 1
        ]
        return believed[0][0], " and ".join(who for _, who in believed) + "".join(doubts)
    said = ", ".join(f"{value / 1e6:g} s in {who}" for value, who in believed or claims)
    if believed:
        raise InputError(f"has sample intervals that disagree: {said}. {_REMEDY}")
    if negative:
        raise InputError(
            f"has no plausible sample interval: its word holds -{negative:g} microseconds, or "
            f"{2**16 - negative:g} if it is unsigned. Give the right one, as with --dt "
            f"{negative / 1e6:g}."
        )
    raise InputError(
        f"has no plausible sample interval: {said or 'the headers hold none'}. {_REMEDY}"
    )


def is_plausible(microseconds: Any) -> Any:
    """Whether an interval, or each of an array of them, is among `PLAUSIBLE_INTERVALS`."""
    return (microseconds >= PLAUSIBLE_INTERVALS.start) & (microseconds < PLAUSIBLE_INTERVALS.stop)


def radar_fault(microseconds: float) -> str:
    """What to say, after a file's name, of an interval under `MIN_INTERVAL`."""
    return (
        f"has a sample interval of {microseconds * 1e3:g} ns, as radar has, which is beyond the "
        f"limit of {MIN_INTERVAL:g} microseconds. --dt {microseconds:g} reads its nanoseconds as "
        "milliseconds, so that a velocity of 0.1 m/ns comes out as 100 m/s."
    )


def _commonest(values: NDArray[Any]) -> float:
    values = values[(values > 1e-7) & (values < 5e5)]
    return statistics.mode(values.tolist()) if len(values) else 0


def _extended_interval(binary: BinaryHeader | None, headers: HeaderWords) -> tuple[float, str]:
    """Revision 2's floating-point interval, or 0."""
    if binary and 1e-7 < binary.extended_interval <= 5e5:
        return round(binary.extended_interval, 9), "the binary header's extended word"
    if headers.is_extended.any():
        values = headers.quantity(EXTENSION_INTERVAL)[headers.is_extended]
        return round(_commonest(values), 9), "the trace headers' extension"
    return 0, ""


def _in_smaller_units(exact: float, short: float) -> bool:
    """Radar programs put picoseconds, or nanoseconds, in the word for microseconds."""
    return any(abs(exact * factor - short) < 1 for factor in (1e3, 1e6))


def _is_negative(value: float) -> bool:
    """Whether a 16-bit word is a rounder number, or a small one, when it is read with a sign."""
    magnitude = 2**16 - value
    return 0 < magnitude <= 2**15 and value % 100 != 0 and (magnitude % 5 == 0 or magnitude < 1000)
