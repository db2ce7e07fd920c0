"""Noticing header words that hold floats where the standard has integers.

As an integer, any float of a likely size lies near ±1.1 billion, where few true values do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.samples import IBM
from velflow.formats.segy.words import COORDINATES, POSITIONS, STANDARD_WORDS, Word, WordPlaces

_TYPES = {"ibm": "IBM", "f4": "IEEE"}
_NUMBERS = ("cdp", "inline", "crossline", "shot")
_LARGEST_COORDINATE, _LARGEST_OFFSET = 2e8, 1e5


@dataclass(frozen=True)
class FloatWords:
    """Words that seem to be floats. `holds` is None where they may yet be integers.

    The message is to follow the word "the".
    """

    holds: Literal["offset", "positions"] | None
    message: str


def find_float_words(headers: HeaderWords, sample_format: int) -> tuple[FloatWords, ...]:
    """Judge a few of a file's headers. Words that the user has placed are left alone."""
    # Where nothing else tells, the headers' floats are of the samples' kind.
    types = sorted(_TYPES, key=lambda kind: (kind == "ibm") != (sample_format == IBM))
    offset = [name for name in ["offset"] if _looks_float(headers, name)]
    coordinates = _float_coordinates(headers)
    found = [_numbers(headers, types)]
    if offset or coordinates:
        found.append(_geometry(headers, offset + coordinates, types))
    return tuple(filter(None, found))


def _looks_float(headers: HeaderWords, name: str) -> bool:
    if name in headers.places.given or headers.is_extended.any():
        return False
    values = headers.word(name)
    exponent = values[values & 0x7FFFFFFF != 0] >> 24 & 0x7F
    return bool(len(exponent)) and bool(np.mean((exponent >= 0x3D) & (exponent <= 0x4C)) > 0.9)


def _float_coordinates(headers: HeaderWords) -> list[str]:
    floats = [name for name in COORDINATES if _looks_float(headers, name)]
    filled = {name for name in POSITIONS if headers.word(name).any()}
    return floats if (filled or {"cdp_x", "cdp_y"}) <= set(floats) else []


def _reading(
    headers: HeaderWords, names: Sequence[str], kind: str, unscaled: bool = False
) -> HeaderWords:
    given: dict[str, Word | None] = {name: Word(STANDARD_WORDS[name].byte, kind) for name in names}
    given |= {"coordinate_scalar": None} if unscaled else {}
    return HeaderWords(headers.raw, WordPlaces({**headers.places.given, **given}), headers.order)


def _flag(reading: HeaderWords, headers: HeaderWords) -> str:
    changed = {k: v for k, v in reading.places.given.items() if k not in headers.places.given}
    return "--header " + str(WordPlaces(changed)).replace(" ", ",")


def _lengths(headers: HeaderWords) -> tuple[NDArray[Any], NDArray[Any]]:
    """The absolute offsets by their word, and by the positions."""
    source_x, source_y, receiver_x, receiver_y = map(headers.quantity, POSITIONS)
    return np.abs(headers.word("offset")), np.hypot(receiver_x - source_x, receiver_y - source_y)


def _agree(headers: HeaderWords) -> bool:
    stated, distance = _lengths(headers)
    return bool(stated.any() and np.mean(np.abs(stated - distance) <= 1 + 0.02 * distance) > 0.8)


def _evenness(values: NDArray[Any]) -> int:
    """How many steps between the sorted values are their typical one, if a third or more are."""
    steps = np.diff(np.unique(values))
    if not len(steps):
        return 0
    ratio = steps / np.quantile(steps, 0.5, method="lower")
    count = int(np.count_nonzero(np.abs(ratio - 1) < 0.01))
    return count if count >= len(steps) / 3 else 0


def _is_normalised(headers: HeaderWords, names: Sequence[str], kind: str) -> bool:
    """The first hexadecimal digit of an IBM float's fraction is never 0."""
    words = np.concatenate([headers.word(name) for name in names])
    return kind != "ibm" or bool(np.all(words[words & 0x7FFFFFFF != 0] & 0xF00000))


def _geometry(headers: HeaderWords, names: list[str], types: list[str]) -> FloatWords | None:
    coordinates = [name for name in names if name != "offset"]
    if "offset" not in names and _agree(headers):
        return None
    is_scaled = bool(coordinates) and bool(np.any(np.abs(headers.word("coordinate_scalar")) > 1))

    def offsets(reading: HeaderWords) -> NDArray[Any]:
        return _lengths(reading)["offset" not in names]

    def largest(reading: HeaderWords) -> float:
        return max((np.abs(reading.quantity(name)).max() for name in coordinates), default=0)

    def merit(kind: str, reading: HeaderWords) -> tuple[int, ...]:
        widest = offsets(reading).max()
        is_possible = widest < _LARGEST_OFFSET and largest(reading) < _LARGEST_COORDINATE
        is_possible &= _is_normalised(headers, names, kind)
        are_whole = bool(np.all(offsets(reading) % 1 == 0))
        return _agree(reading), is_possible, _evenness(offsets(reading)), are_whole, widest >= 20

    ways = product(types, (False, True) if is_scaled else (False,))
    readings = [(kind, _reading(headers, names, kind, unscaled)) for kind, unscaled in ways]
    readings.sort(key=lambda each: merit(*each), reverse=True)
    is_settled = _agree(readings[0][1])
    rivals = [x for x in readings if x[0] != readings[0][0] and merit(*x)[1] and not is_settled]
    advice = []
    for kind, reading in [readings[0], *rivals[:1]]:
        least, most = np.quantile(offsets(reading), [0, 1])
        giving = f" they give offsets of {least:.6g} to {most:.6g}" if most else ""
        advice.append(f"As {_TYPES[kind]} floats{giving}: give {_flag(reading, headers)}")
    message = (
        f"bytes for {', '.join(names)} seem to hold floats, not integers. {'. '.join(advice)}."
    )
    if "offset" in names:
        return FloatWords("offset", message)
    if is_settled or largest(headers) > _LARGEST_COORDINATE:
        return FloatWords("positions", message)
    confirming = _flag(_reading(headers, names[:1], "i4"), headers)
    return FloatWords(None, f"{message} {confirming} confirms integers.")


def _numbers(headers: HeaderWords, types: list[str]) -> FloatWords | None:
    names = [name for name in _NUMBERS if _looks_float(headers, name)]
    readings = [
        reading
        for kind in types
        if names and _is_normalised(headers, names, kind)
        for reading in [_reading(headers, names, kind)]
        if all(np.all((x % 1 == 0) & (np.abs(x) <= 2**24)) for x in map(reading.word, names))
    ]
    if not readings:
        return None

    def least_step(reading: HeaderWords) -> float:
        return min(np.diff(np.unique(reading.word(name))).min(initial=np.inf) for name in names)

    best = min(readings, key=least_step)
    values = best.word(names[0])
    return FloatWords(
        None,
        f"bytes for {', '.join(names)} seem to hold floats, not integers: {names[0]} would "
        f"then run from {values.min():.0f} to {values.max():.0f}. If so, give "
        f"{_flag(best, headers)}.",
    )
