"""The sample formats, and their conversion to float32."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

ByteOrder = Literal["big", "little"]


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
# The seven bits after a float's sign: in IEEE's four bytes, about 1e-19 and 1e15.
_TINY, _HUGE = 0x20, 0x58
_LARGEST_WEIGHTING = 64  # a larger factor would sink any integer beneath a recorder's noise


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


def ibm_floats(words: NDArray[Any]) -> NDArray[np.float64]:
    """The IBM floats whose bits these unsigned integers hold."""
    words = words.astype(np.uint32)
    values = _IBM_SCALE.take(words >> 24)
    values *= (words & 0xFFFFFF).view(np.int32)
    return values


def _decode_ibm(words: NDArray[np.uint32]) -> NDArray[np.float32]:
    samples = np.empty(words.shape, np.float32)
    step = max(_IBM_BATCH // words.shape[1], 1)
    for first in range(0, len(words), step):
        samples[first : first + step] = ibm_floats(words[first : first + step])
    return samples


def likelier_format(raw: NDArray[np.uint8], code: int, order: ByteOrder) -> int:
    """The format of the same width that these bytes bear out: `code`, unless they contradict it."""
    kind, width = SAMPLE_FORMATS[code]
    codes = {each.kind: other for other, each in SAMPLE_FORMATS.items() if each.width == width}
    if "f" in codes:
        words = np.unique(raw.view(f"{'>' if order == 'big' else '<'}u{width}"))
        words = (words[words << 1 != 0] >> (8 * width - 32)).astype(np.uint32)
        if kind in ("i", "u") and _are_floats(words):
            is_ibm = "ibm" in codes and not np.any(words >> 20 & 0xF == 0)
            return IBM if is_ibm else codes["f"]
        if kind in ("f", "ibm"):
            if _are_integers(words):
                return codes["i"]
            return _kind_of_float(words, code) if width == 4 else code
    other = codes["u" if kind == "i" else "i"]
    # With the wrong sign, samples on either side of the traces' mean lie a whole range apart.
    spread = {each: decode(raw, each, order).std(dtype=np.float64) for each in (code, other)}
    return other if raw.size >= 100 * width and spread[other] < 0.4 * spread[code] else code


def _are_floats(words: NDArray[np.uint32]) -> bool:
    """Whether as floats none is huge and some are not tiny, as integers near zero would be."""
    exponent = words >> 24 & 0x7F
    if len(words) < 20:
        return False
    return bool(np.mean(exponent > _HUGE) < 0.01 and np.mean(exponent > _TINY) > 0.2)


def _are_integers(words: NDArray[np.uint32]) -> bool:
    """Whether as floats the positive ones are tiny and the negative ones huge; or any size."""
    exponent, is_negative = words >> 24 & 0x7F, words >> 31 == 1
    near_zero = np.where(is_negative, exponent > 0x7F - _TINY, exponent < _TINY)
    is_ordinary = (exponent > 0x30) & (exponent < 0x50)
    is_full_scale = len(words) >= 200 and np.mean(exponent > _HUGE) > 0.25 > is_ordinary.mean()
    return len(words) >= 20 and (near_zero.mean() > 0.95 or bool(is_full_scale))


def _kind_of_float(words: NDArray[np.uint32], code: int) -> int:
    """IBM or IEEE.

    The first hexadecimal digit of a normalised IBM fraction is never 0. The same four bits of IEEE
    floats are 0 in about one sample in twelve, and 8 or more in half.
    """
    words = words[(words & 0x7F000000 != 0) & (words & 0xFFFFFF != 0)]
    share = np.bincount(words >> 20 & 0xF, minlength=16) / max(len(words), 1)
    if code == IBM and len(words) >= 20 and 0.01 < share[0] < 0.3 and share[8:].sum() > 0.25:
        return IEEE
    if code == IEEE and len(words) >= 500 and share[0] == 0 and share[1] > 0.12 and share[1:].all():
        return IBM
    return code


def is_valid_weighting(exponent: NDArray[np.int64]) -> NDArray[np.bool_]:
    return (exponent >= 0) & (exponent <= _LARGEST_WEIGHTING)


def weights(exponent: NDArray[np.int64]) -> NDArray[np.float32]:
    """What to multiply each trace by; 1 where the word is junk."""
    return np.exp2(-exponent * is_valid_weighting(exponent)).astype(np.float32)


def weighting_fits(exponent: NDArray[np.int64], peak: NDArray[np.float32], bits: int) -> bool:
    """Whether traces with these peaks, as integers of so many `bits`, were scaled by 2^N.

    Either weighting evens their amplitudes out, or each was scaled to fill its integers.
    """
    exponent, level = exponent[peak > 0], np.log2(peak[peak > 0])
    if not len(level):
        return True
    is_filled = level.min() >= bits - 2.1 or (
        len(level) > 2 and np.ptp(level) <= 1 and level.min() >= 14
    )
    return bool(is_filled or np.std(level - exponent) <= np.std(level) + 0.25)
