"""Smooth weights from 0 to 1, for filters, mutes and windows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray


def cosine_ramp(values: NDArray[Any], zero_at: float = 0, one_at: float = 1) -> NDArray[Any]:
    """Half a cosine between `zero_at` and `one_at`, and constant beyond them."""
    return np.sin(np.pi / 2 * np.clip((values - zero_at) / (one_at - zero_at), 0, 1)) ** 2


def hann(half_length: float) -> NDArray[np.float64]:
    """Weights at the whole lags within ±`half_length` samples: 1 at lag zero, and 0 at the ends."""
    return cosine_ramp(np.abs(np.arange(-int(half_length), int(half_length) + 1)), half_length, 0)
