"""The sample formats, and their conversion to float32."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.words import ByteOrder


class SampleFormat(NamedTuple):
    kind: str  # "ibm", or NumPy's letter
    width: int

    def __str__(self) -> str:
        names = {"ibm": "IBM float", "f": "IEEE float", "i": "integer", "u": "unsigned integer"}
        return f"{self.width}-byte {names[self.kind]}"


IBM, IEEE = 1, 5
SAMPLE_FORMATS = {
    1: SampleFormat("ibm", 4),
    2: SampleFormat("i", 4),
    3: SampleFormat("i", 2),
    5: SampleFormat("f", 4),
    6: SampleFormat("f", 8),
    7: SampleFormat("i", 3),
    8: SampleFormat("i", 1),
    9: SampleFormat("i", 8),
    10: SampleFormat("u", 4),
    11: SampleFormat("u", 2),
    12: SampleFormat("u", 8),
    15: SampleFormat("u", 3),
    16: SampleFormat("u", 1),
}

# An IBM float is ±fraction · 16^(exponent − 64) / 2²⁴, with sign and exponent in its first byte.
# That product is exact in float64, whether or not the fraction is normalised.
_IBM_SCALE = np.outer([1, -1], 16.0 ** (np.arange(128) - 64) / 2**24).ravel()
_IBM_BATCH = 2**15  # samples, so that the float64 temporaries stay in cache


def decode(raw: NDArray[np.uint8], code: int, order: ByteOrder) -> NDArray[np.float32]:
    """Rows of bytes as rows of samples. What float32 cannot hold becomes infinite."""
    kind, width = SAMPLE_FORMATS[code]
    mark = ">" if order == "big" else "<"
    with np.errstate(all="ignore"):
        if kind == "ibm":
            return _decode_ibm(raw.view(f"{mark}u4"))
        if width == 3:
            count = raw.shape[1] // 3
            wide = np.zeros((len(raw), count, 4), np.uint8)
            high = slice(0, 3) if order == "big" else slice(1, 4)
            wide[..., high] = raw.reshape(len(raw), count, 3)
            return (wide.view(f"{mark}{kind}4")[..., 0] >> 8).astype(np.float32)
        return raw.view(f"{mark}{kind}{width}").astype(np.float32)


def _decode_ibm(words: NDArray[np.uint32]) -> NDArray[np.float32]:
    samples = np.empty(words.shape, np.float32)
    step = max(_IBM_BATCH // words.shape[1], 1)
    for first in range(0, len(words), step):
        batch = words[first : first + step].astype(np.uint32)
        scale = _IBM_SCALE.take(batch >> 24)
        scale *= (batch & 0xFFFFFF).view(np.int32)
        samples[first : first + step] = scale
    return samples


def likelier_format(raw: NDArray[np.uint8], code: int, order: ByteOrder) -> int:
    """IEEE if samples labelled IBM look like IEEE floats, IBM if the reverse, else `code`.

    The first hexadecimal digit of a normalised IBM fraction is never 0. The same four bits of IEEE
    floats are 0 in about one sample in twelve, and 8 or more in half.
    """
    if code not in (IBM, IEEE):
        return code
    words = np.unique(raw.view(">u4" if order == "big" else "<u4"))
    words = words[(words & 0x7F000000 != 0) & (words & 0xFFFFFF != 0)]
    share = np.bincount(words >> 20 & 0xF, minlength=16) / max(len(words), 1)
    if code == IBM and len(words) >= 20 and 0.01 < share[0] < 0.3 and share[8:].sum() > 0.25:
        return IEEE
    if code == IEEE and len(words) >= 500 and share[0] == 0 and share[1] > 0.12 and share[1:].all():
        return IBM
    return code
