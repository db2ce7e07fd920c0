"""VFUNC cards: the keyword and a place, then pairs of milliseconds and velocity."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.cells import LineError, number
from velflow.formats.picks.columns import (
    Column,
    as_bytes,
    beside,
    decimals,
    lengths,
    literal,
    replaced,
)
from velflow.formats.picks.records import Functions, Listing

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


def lines(functions: Functions) -> bytes:
    """A card for each function, and its pairs beneath it."""
    rank, is_last = functions.ranks()
    cards = beside("VFUNC".ljust(_WIDTH), *(_field(key, 0) for key in functions.places.T), "\n")
    pairs = beside(
        cards[functions.place_of_pick] * (rank == 0)[:, None],
        _field(1e3 * functions.time, 5),
        _field(functions.velocity, 1),
        literal("\n", is_last | ((rank + 1) % _PAIRS_PER_LINE == 0)),
    )
    return as_bytes(pairs)


def _field(values: NDArray[Any], places: int) -> Column:
    """Decimals give way to a leading blank, for readers that split at blanks."""
    column = decimals(values, places)
    while (is_full := (length := lengths(column)) >= _WIDTH).any() and places:
        places -= 1
        column = replaced(column, is_full, decimals(values[is_full], places))
    if len(too_long := column[length > _WIDTH]):
        text = as_bytes(too_long[:1]).decode()
        raise InputError(f"{text} does not fit in VFUNC's {_WIDTH} columns: export to CSV.")
    return beside((np.arange(_WIDTH) >= length[:, None]) * np.uint8(ord(" ")), column)
