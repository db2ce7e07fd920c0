"""Turning trace headers from one byte order into the other, word by word."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.words import REVISION_1_WORDS, REVISION_2_WORDS, TRACE_HEADER_BYTES, Word

_SU_WORDS = [
    *(word for word in REVISION_1_WORDS.values() if word.byte < 181),
    *(Word(byte, "f4") for byte in range(181, 209, 4)),
    *(Word(byte, "i2") for byte in range(209, 241, 2)),
]
_EXTENSION_WORDS = [
    Word(TRACE_HEADER_BYTES + byte, f"i{width}")
    for width, firsts in {
        8: (*range(1, 137, 8), 145, 161, 169),
        4: (137, 141, 153),
        2: (157, 159),
    }.items()
    for byte in firsts
]
_NAME, _STANDARD_NAMES = slice(232, 240), (b"SEG00000", "SEG00000".encode("cp037"))


def swapped(headers: HeaderWords, dialect: str) -> NDArray[np.uint8]:
    """The headers in the other byte order. Extensions whose words are unknown stay as they are.

    `dialect` says how they divide into words; see `FileLayout.dialect`.
    """
    segy_words = REVISION_2_WORDS if dialect == "segy2" else REVISION_1_WORDS
    words = _SU_WORDS if dialect == "su" else list(segy_words.values())
    if headers.is_extended.any():
        words = words + _EXTENSION_WORDS
    for placed in filter(None, headers.places.given.values()):
        apart = (x for x in words if x.last_byte < placed.byte or x.byte > placed.last_byte)
        words = [*apart, placed]
    order = np.arange(headers.raw.shape[1])
    for word in words:
        order[word.span] = order[word.span][::-1].copy()
    result = headers.raw.take(order, axis=1)
    # Revision 2 may have text in the last eight bytes.
    is_named = np.isin(headers.raw[:, _NAME].copy().view("S8")[:, 0], _STANDARD_NAMES)
    result[is_named, _NAME] = headers.raw[is_named, _NAME]
    return result
