"""The causal half derivative `H = √(1 − Z)` along time, and its transpose."""

from __future__ import annotations

import functools

import numpy as np
import scipy
from numpy.typing import NDArray


def half_derivative(
    traces: NDArray[np.float32], *, transposed: bool = False
) -> NDArray[np.float32]:
    """Convolve (trace, time) with `h₀ = 1, hₙ = hₙ₋₁·(n − 1.5)/n`, with no wrap-around."""
    samples = traces.shape[-1]
    length, response = _response(samples, transposed)
    spectrum = scipy.fft.rfft(traces, length)
    spectrum *= response
    return scipy.fft.irfft(spectrum, length, overwrite_x=True)[..., :samples]


@functools.lru_cache(maxsize=8)
def _response(samples: int, transposed: bool) -> tuple[int, NDArray[np.complex64]]:
    lag = np.arange(1, samples)
    length = scipy.fft.next_fast_len(2 * samples - 1, real=True)
    response = scipy.fft.rfft(np.cumprod([1, *((lag - 1.5) / lag)]), length).astype(np.complex64)
    return length, response.conj() if transposed else response
