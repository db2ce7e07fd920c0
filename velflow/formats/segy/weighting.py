"""The trace weighting factor N, at bytes 169-170: integer samples count in units of 2^−N."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

_LARGEST = 64  # a larger factor would sink any integer beneath a recorder's noise


def are_possible(exponent: NDArray[np.int64]) -> NDArray[np.bool_]:
    return (exponent >= 0) & (exponent <= _LARGEST)


def weights(exponent: NDArray[np.int64]) -> NDArray[np.float32]:
    """What to multiply each trace by; 1 where the word is junk."""
    return np.exp2(-exponent * are_possible(exponent)).astype(np.float32)


def samples_agree(exponent: NDArray[np.int64], peak: NDArray[np.float32], bits: int) -> bool:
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
