"""Band-limited interpolation, by a sinc under a Kaiser window (Kaiser, 1974)."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The window's shape for each number of taps. Beside it, the largest error and where that holds.
_KAISER_SHAPE = {
    8: 5.0,  # 0.5%, up to 60% of the Nyquist frequency
    12: 8.0,  # 0.1%, up to 50%
    16: 7.0,  # 0.1%, up to 70%
}


def tap_lags(taps: int) -> NDArray[np.int32]:
    """Where the taps lie, in samples from the last sample at or before the point that is read."""
    return np.arange(1 - taps // 2, taps // 2 + 1, dtype=np.int32)


def sinc_weights(fraction: ArrayLike, taps: int) -> NDArray[np.float32]:
    """(…, taps): the weights at `tap_lags` that read a trace `fraction` (0 to 1) past a sample."""
    distance = tap_lags(taps) - np.asarray(fraction, np.float64)[..., None]
    window = np.i0(_KAISER_SHAPE[taps] * np.sqrt(np.maximum(1 - (2 * distance / taps) ** 2, 0)))
    # Rounded, so that a point on a sample takes nothing from the others.
    weights = np.round(np.sinc(distance), 12) * window
    return (weights / weights.sum(axis=-1, keepdims=True)).astype(np.float32)


@cache
def sinc_table(taps: int, phases: int) -> NDArray[np.float32]:
    """(phases + 1, taps): `sinc_weights` at even fractions from 0 to 1. Not to be written to."""
    return sinc_weights(np.linspace(0, 1, phases + 1), taps)


def delayed(trace: NDArray[np.float32], samples: float) -> NDArray[np.float32]:
    """`trace` moved later by any number of `samples`, or earlier; zeros come in at the end."""
    taps, count = 16, len(trace)
    whole, fraction = divmod(-samples, 1)
    # Sample n of this is the trace at n - taps // 2 + fraction.
    between = np.convolve(trace, sinc_weights(fraction, taps)[::-1])
    source = np.arange(count) + int(whole) + taps // 2
    inside = (source >= 0) & (source < len(between))
    return np.where(inside, between[source.clip(0, len(between) - 1)], np.float32(0))
