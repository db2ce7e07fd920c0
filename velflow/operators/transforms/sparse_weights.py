"""The weights that make an inverted panel sparse: large where the last panel had strong events.

Panels and their envelopes are (gather, axis, time), and `period` is in samples.
"""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float32]

# One half would minimise the L1 norm; a little more sharpens the peaks.
_WEIGHT_POWER = 0.6
_LEAST_ENVELOPE = 1e-4
_QUIETEST_LEVEL = 1e-3
_ENVELOPE_PERIODS, _LEVEL_PERIODS = 0.7, 10


def envelope_window(period: float, samples: int) -> int:
    """The count of samples over which the RMS of a panel is its envelope."""
    return _odd(_ENVELOPE_PERIODS * period, samples)


def background(envelope: Floats, period: float, every: int = 1) -> Floats:
    """The envelope that noise and smearing give at each time: events are a minority.

    It is smooth, so it may be measured only at `every` so many samples.
    """
    samples = envelope.shape[-1]
    median = np.median(envelope[..., ::every], axis=1, keepdims=True).repeat(every, axis=-1)
    window = _odd(_LEVEL_PERIODS / 2 * period, samples)
    return scipy.ndimage.uniform_filter1d(median[..., :samples], window)


def sparse_weights(envelope: Floats, threshold: Floats, period: float) -> Floats:
    """The weights, in place of `envelope`. What stays under `threshold` gets the least."""
    # Against the strongest event at or below each time, so that deep ones are not starved on
    # data that decay.
    window = _odd(_LEVEL_PERIODS * period, envelope.shape[-1])
    level = scipy.ndimage.maximum_filter1d(envelope.max(axis=1, keepdims=True), window)
    level = np.maximum.accumulate(level[..., ::-1], axis=-1)[..., ::-1]
    level = scipy.ndimage.uniform_filter1d(level, window) + _QUIETEST_LEVEL * level[..., :1]
    weights = np.maximum(envelope, threshold, out=envelope)
    weights -= threshold
    weights /= np.where(level > 0, level, np.inf)
    weights += _LEAST_ENVELOPE
    return np.power(weights, _WEIGHT_POWER, out=weights)


def _odd(length: float, samples: int) -> int:
    """An odd window of about this length, so that it is centred."""
    return max(int(min(length, samples)) | 1, 3)
