"""The causal half derivative `H = √(1 − Z)` along time, and its transpose."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# H = (1 − Z)·∫ sech(u) / (1 − Z/(1 + e²ᵘ)) du/π, and the trapezoid rule converges fast on that.
# So a few one-pole filters give H, several times faster than a Fourier transform does.
_STEP = 0.5
_NODES = np.arange(-80, 81) * _STEP
_WEIGHTS = _STEP / np.pi / np.cosh(_NODES)
# Beyond these nodes the poles are as good as 1, which cancels 1 − Z, and as good as 0.
_SLOW, _FAST = _NODES < -7, _NODES > 3
_POLES = (*(1 / (1 + np.exp(2 * _NODES[~_SLOW & ~_FAST]))).tolist(), 0.0)
_GAINS = (*_WEIGHTS[~_SLOW & ~_FAST].tolist(), float(_WEIGHTS[_FAST].sum()))
_DIRECT = float(_WEIGHTS[_SLOW].sum())


def half_derivative(
    traces: NDArray[np.float32], *, transposed: bool = False
) -> NDArray[np.float32]:
    """Convolve (trace, time) with `h₀ = 1, hₙ = hₙ₋₁·(n − 1.5)/n`, with no wrap-around."""
    from velflow.kernels.half_derivative import Bank, filtered

    return filtered(Bank(_DIRECT, _POLES, _GAINS), traces, backward=transposed)
