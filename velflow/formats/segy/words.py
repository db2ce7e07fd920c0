"""The words of a trace header: where they lie, and how to read them."""

from __future__ import annotations

import re
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError

ByteOrder = Literal["big", "little"]

TRACE_HEADER_BYTES = 240
WORD_TYPES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")


class Word(NamedTuple):
    """A number in a header: its first byte, counted from 1 as the standard does, and its type."""

    byte: int
    type: str

    @property
    def last_byte(self) -> int:
        return self.byte + int(self.type[1:]) - 1

    def __str__(self) -> str:
        return f"bytes {self.byte}-{self.last_byte}"

    def read(self, headers: NDArray[np.uint8], order: ByteOrder) -> NDArray[Any]:
        """This word of each row of (header, byte), as int64 or float64."""
        raw = np.ascontiguousarray(headers[:, self.byte - 1 : self.last_byte])
        values = raw.view((">" if order == "big" else "<") + self.type)[:, 0]
        with np.errstate(invalid="ignore"):
            return values.astype(np.float64 if self.type[0] == "f" else np.int64)


STANDARD_WORDS = {
    "shot": Word(9, "i4"),
    "channel": Word(13, "i4"),
    "cdp": Word(21, "i4"),
    "cdp_trace": Word(25, "i4"),
    "trace_id": Word(29, "i2"),
    "offset": Word(37, "i4"),
    "coordinate_scalar": Word(71, "i2"),
    "source_x": Word(73, "i4"),
    "source_y": Word(77, "i4"),
    "receiver_x": Word(81, "i4"),
    "receiver_y": Word(85, "i4"),
    "coordinate_units": Word(89, "i2"),
    "delay": Word(109, "i2"),
    "samples": Word(115, "u2"),
    "interval": Word(117, "u2"),
    "cdp_x": Word(181, "i4"),
    "cdp_y": Word(185, "i4"),
    "inline": Word(189, "i4"),
    "crossline": Word(193, "i4"),
    "time_scalar": Word(215, "i2"),
}
# Revision 2's first extension holds wider copies, which replace the above unless they are zero.
EXTENSION_WORDS = {
    "shot": Word(240 + 17, "i8"),
    "cdp": Word(240 + 25, "i8"),
    "source_x": Word(240 + 97, "f8"),
    "source_y": Word(240 + 105, "f8"),
    "receiver_x": Word(240 + 113, "f8"),
    "receiver_y": Word(240 + 121, "f8"),
    "offset": Word(240 + 129, "f8"),
    "cdp_x": Word(240 + 161, "f8"),
    "cdp_y": Word(240 + 169, "f8"),
}
TIME_SCALARS = (0, 1, 10, 100, 1000, 10_000)  # and their negatives
COORDINATES = ("source_x", "source_y", "receiver_x", "receiver_y", "cdp_x", "cdp_y")


def parse_word(name: str, place: str) -> Word | None:
    """Read `BYTE`, `BYTE:TYPE`, or `none` for a word that is to be taken as zero."""
    if name not in STANDARD_WORDS:
        raise InputError(f"There is no word {name!r}; choose from {', '.join(STANDARD_WORDS)}.")
    if place.strip().lower() == "none":
        return None
    match = re.fullmatch(r"\s*([0-9]{1,5})(?::(\w+))?\s*", place)
    if not match or int(match[1]) < 1 or (match[2] and match[2].lower() not in WORD_TYPES):
        raise InputError(
            "Write it as NAME=BYTE:TYPE, as in offset=37:i4. "
            f"Bytes count from 1, and the types are {', '.join(WORD_TYPES)}."
        )
    return Word(int(match[1]), (match[2] or STANDARD_WORDS[name].type).lower())


def apply_scalar(values: NDArray[Any], scalar: NDArray[Any]) -> NDArray[np.float64]:
    """Scale as SEG-Y does: a positive scalar multiplies, a negative one divides, zero is one."""
    return values * np.where(scalar > 0, scalar, 1.0) / np.where(scalar < 0, -scalar, 1.0)
