"""VFUNC cards: the keyword and a place, then pairs of milliseconds and velocity."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from velflow._errors import InputError
from velflow.formats.cells import LineError, number
from velflow.formats.picks.records import Function, Listing, decimal

SIGNATURE = re.compile(r"^[ \t]*VFUNC[ \t;,]*[-+0-9]", re.IGNORECASE | re.MULTILINE)
_WIDTH = 8
_PAIRS_PER_LINE = 4
_KEY_NAMES = {1: ("cmp",), 2: ("inline", "crossline")}


def parse(text: str) -> Listing:
    """Read cards in 8-column fields or separated by blanks. `*`, `#` and `!` begin comments."""
    listing = Listing(time_unit="ms")
    cards: list[tuple[int, list[float], list[float]]] = []
    for line, whole in enumerate(text.split("\n"), 1):
        content, *comment = re.split(r"[*#!]", whole, maxsplit=1)
        listing.remarks += "".join(f" {part}" for part in comment)
        if SIGNATURE.match(content):
            cards.append((line, _fields(re.sub("(?i)vfunc", " " * 5, content), line), []))
        elif not cards:
            if re.fullmatch(r"[\s0-9.]*[0-9]\s+[0-9][\s0-9.]*", content):
                raise LineError(line, "these numbers come before any VFUNC card.")
            listing.remarks += f" {content}"
        elif content.strip().upper() != "END":
            cards[-1][2].extend(_fields(content, line))
    for line, place, values in cards:
        if len(place) not in _KEY_NAMES or len(place) != len(cards[0][1]):
            raise LineError(
                line, "every VFUNC card needs one CDP, or every one an inline and a crossline."
            )
        if not values or len(values) % 2:
            raise LineError(
                line, f"{len(values)} numbers follow this card, not pairs of time and velocity."
            )
        keys = dict(zip(_KEY_NAMES[len(place)], place, strict=True))
        listing.add(line, keys, values[::2], values[1::2])
    return listing


def _fields(text: str, line: int) -> list[float]:
    cells = re.sub(r";|,(?![0-9])|(?<![0-9]),", " ", text).split()
    if any(len(cell) > _WIDTH for cell in cells):  # full fields run together
        text = text.rstrip()
        columns = [text[first : first + _WIDTH].strip() for first in range(0, len(text), _WIDTH)]
        if len(text) % _WIDTH == 0 and not any(" " in column for column in columns):
            cells = [column for column in columns if column]
    return [number(cell, line) for cell in cells]


def lines(functions: Iterable[Function]) -> Iterator[str]:
    """The file's lines."""
    for place, time, velocity, _ in functions:
        yield "VFUNC".ljust(_WIDTH) + "".join(_field(key, 0) for key in place) + "\n"
        pairs = [
            _field(1e3 * seconds, 5) + _field(speed, 1)
            for seconds, speed in zip(time.tolist(), velocity.tolist(), strict=True)
        ]
        for first in range(0, len(pairs), _PAIRS_PER_LINE):
            yield "".join(pairs[first : first + _PAIRS_PER_LINE]) + "\n"


def _field(value: float, places: int) -> str:
    """Decimals give way to a leading blank, for readers that split at blanks."""
    while len(text := decimal(value, places)) >= _WIDTH and places:
        places -= 1
    if len(text) > _WIDTH:
        raise InputError(f"{text} does not fit in VFUNC's {_WIDTH} columns: export to CSV.")
    return text.rjust(_WIDTH)
