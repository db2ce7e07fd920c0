"""Where Seismic Unix's trace header differs from SEG-Y's.

SU keeps its own words at bytes 181-212 (d1, f1, d2, f2, ungpow, unscale, ntr and mark), and has
none for inline and crossline numbers. Its programs would take SEG-Y's, at 189-196, for the trace
spacing d2 and the first trace's position f2. So velflow writes them in bytes that SU leaves
unassigned, followed by a marker that tells its reader so.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.samples import ByteOrder
from velflow.formats.segy.words import STANDARD_WORDS, Word, WordPlaces

#: The SEG-Y words that are never read from SU. The line numbers are, since `segyread` and earlier
#: releases of velflow leave them at SEG-Y's bytes.
_UNREAD = dict.fromkeys(("cdp_x", "cdp_y", "time_scalar"))
#: `transduction_unit` is padding in SU. Its absence marks SU even if the user places the others.
SU_PLACES = WordPlaces(_UNREAD | {"transduction_unit": None})

_SU_WORDS, _SEGY_LINES, _MOVED_LINES = slice(180, 212), slice(188, 196), slice(220, 228)
_LINES = {"inline": Word(221, "i4"), "crossline": Word(225, "i4")}
# A number and not text, so that it stops matching if a program swaps these bytes wrongly.
_MARKER, _MARKER_VALUE = Word(229, "i4"), int.from_bytes(b"VF3D")
# An integer below this, read as a float, is under 1e-28 or over 1e28: no real d2 or f2.
_LARGEST_LINE_NUMBER = 2**28


def su_places(headers: NDArray[np.uint8], order: ByteOrder) -> WordPlaces:
    """Where the words lie in an SU file that has these headers."""
    is_marked = np.any(_MARKER.read(headers, order) == _MARKER_VALUE)
    return WordPlaces({**SU_PLACES.given, **_LINES}) if is_marked else SU_PLACES


def is_su(places: WordPlaces) -> bool:
    """Whether headers with these places are SU's."""
    return places.get("transduction_unit") is None or _UNREAD.items() <= places.given.items()


def clear_foreign_words(headers: NDArray[np.uint8], source: WordPlaces, target: WordPlaces) -> None:
    """Clear, in big-endian headers, the bytes that mean something else in the target's format."""
    if is_su(source) != is_su(target):
        lines = headers[:, _SEGY_LINES] * _has_line_numbers(headers, "big")[:, None]
        headers[:, _SU_WORDS] = 0
        headers[:, _SEGY_LINES] = lines
    if is_su(source) and _LINES.items() <= source.given.items():
        headers[:, _MOVED_LINES] = headers[:, _MARKER.span] = 0


def move_line_numbers(headers: NDArray[np.uint8], order: ByteOrder) -> None:
    """Move any inline and crossline numbers from SEG-Y's bytes to those for an SU file."""
    rows = _has_line_numbers(headers, order)
    if headers[rows, _SEGY_LINES].any():
        headers[rows, _MOVED_LINES] = headers[rows, _SEGY_LINES]
        headers[rows, _SEGY_LINES] = 0
        headers[rows, _MARKER.span] = list(_MARKER_VALUE.to_bytes(4, order))


def _has_line_numbers(headers: NDArray[np.uint8], order: ByteOrder) -> NDArray[np.bool_]:
    """Which headers hold integers at bytes 189-196, and not SU's floats."""
    numbers = [STANDARD_WORDS[name].read(headers, order) for name in _LINES]
    return np.all(np.abs(numbers) < _LARGEST_LINE_NUMBER, axis=0)
