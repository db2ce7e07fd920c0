"""Band-limited interpolation, by a sinc under a Kaiser window (Kaiser, 1974)."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The Kaiser β for each number of taps. The comments give the largest error, and its band.
_KAISER_SHAPE = {
    8: 5.0,  # 0.5%, up to 60% of the Nyquist frequency
    12: 8.0,  # 0.1%, up to 50%
    16: 7.0,  # 0.1%, up to 70%
}
_SHIFT_TAPS, _SHIFT_PHASES = 16, 8192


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


def shift_traces(traces: NDArray[np.float32], samples: NDArray[np.float64]) -> NDArray[np.float32]:
    """Each trace moved later by its number of `samples`, whole or not. Zeros come in at the end."""
    from velflow.kernels.conditioning import read_shifted

    whole, phase = np.divmod(np.rint(-samples * _SHIFT_PHASES).astype(np.int64), _SHIFT_PHASES)
    weights = sinc_table(_SHIFT_TAPS, _SHIFT_PHASES)[phase]
    return read_shifted(traces, whole + tap_lags(_SHIFT_TAPS)[0], weights)
