"""Six-point interpolation whose error is a small share of linear interpolation's, at any frequency.

A windowed sinc errs alike at all frequencies, and so does worse than a straight line on data that
are finely sampled. These weights are a least-squares fit relative to the straight line's error.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

TAPS = 6
#: How many of the taps lie before the last sample at or before the point that is read.
LEAD = TAPS // 2 - 1

_PHASES = 2048
_FREQUENCIES = np.linspace(0.02, 0.7 * np.pi, 64)  # In radians a sample.


def weights(fraction: NDArray[np.float64], means: int = 0) -> NDArray[np.float64]:
    """(…, tap): the weights that read a series `fraction` (0 to 1) past a sample.

    They read it smoothed by so many running `means`, each one sample long.
    """
    return _table(means)[np.rint(fraction * _PHASES).astype(np.intp)]


@functools.cache
def _table(means: int) -> NDArray[np.float64]:
    omega, lags = _FREQUENCIES[:, None], np.arange(TAPS) - LEAD
    gain = np.sinc(omega / (2 * np.pi)) ** means
    wanted = gain * np.exp(1j * omega * np.linspace(0, 1, _PHASES + 1)) / omega**2
    response = np.exp(1j * omega * lags) / omega**2
    fit = np.linalg.pinv(np.concatenate([response.real, response.imag]))
    # Not by BLAS, whose rounding depends on its thread count.
    return np.einsum("tf,fp->pt", fit, np.concatenate([wanted.real, wanted.imag]))
