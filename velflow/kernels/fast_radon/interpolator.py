"""Six-point interpolation that is much more accurate than linear interpolation at any frequency.

A windowed sinc has about the same error at all frequencies, so on finely sampled data it is worse
than linear interpolation, whose error goes as ω². These weights minimise the error divided by ω².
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

    They also smooth it by `means` running means, each one sample long.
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
