"""Zero-phase band-pass filtering."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.kernels.workspace import read_only, scratch
from velflow.operators.tapers import cosine_ramp

_SHORTEST_MUTE = 15  # samples


def pass_band(frequency: NDArray[np.floating], corners: Sequence[float]) -> NDArray[np.float32]:
    """The gain at each `frequency`: Ormsby's (1961) trapezoid, with cosine flanks.

    It rises from 0 to 1 between the first two `corners`, and falls between the last two.
    """
    low_cut, low_pass, high_pass, high_cut = corners
    rise = 1 - (low_pass - frequency) / max(low_pass - low_cut, 1e-30)
    fall = 1 - (frequency - high_pass) / max(high_cut - high_pass, 1e-30)
    return cosine_ramp(np.minimum(rise, fall)).astype(np.float32)


def band_pass(
    traces: NDArray[np.float32], interval: float, corners: Sequence[float]
) -> NDArray[np.float32]:
    """(trace, time) filtered by `pass_band`; `interval` is in seconds, and `corners` in Hz.

    Zeros at a trace's ends, and long runs of them within it, stay zero: they are its mutes.
    """
    from velflow.kernels.conditioning import levels_of, subtract_from_live

    count, levels = traces.shape[1], levels_of(traces)
    length, gain = _padded_filter(count, interval, tuple(corners))
    # Against the padding, a bias would be a step at each end, which the filter would pass. A trace
    # that ends in a zero shows no bias, and the mean of a sparse one is its signal.
    is_biased = (corners[1] > 0) & (traces[:, -1] != 0) & (levels.live > count / 2)
    bias = np.where(is_biased, levels.total / np.maximum(levels.live, 1), np.float32(0))
    padded = scratch("band_pass", (len(traces), length), np.float32)
    subtract_from_live(read_only(traces), bias, padded)
    spectrum = scipy.fft.rfft(padded)
    spectrum *= gain
    filtered = np.ascontiguousarray(scipy.fft.irfft(spectrum, length, overwrite_x=True)[:, :count])
    for row in np.flatnonzero((traces[:, 0] == 0) | (traces[:, -1] == 0)):
        if len(live := np.flatnonzero(traces[row])):
            filtered[row, : live[0]] = filtered[row, live[-1] + 1 :] = 0
    # The filter would ring into them, and AGC would then make events of that.
    if len(rows := np.flatnonzero(levels.live <= count - _SHORTEST_MUTE)):
        muted = scipy.ndimage.minimum_filter1d(traces[rows] == 0, _SHORTEST_MUTE, axis=1)
        filtered[rows] *= ~scipy.ndimage.maximum_filter1d(muted, _SHORTEST_MUTE, axis=1)
    return filtered


@functools.lru_cache(maxsize=8)
def _padded_filter(
    count: int, interval: float, corners: tuple[float, ...]
) -> tuple[int, NDArray[np.complex64]]:
    """The length to which traces of `count` samples are padded, and the gains of that spectrum."""
    # The filter rings for about the inverse of its narrower flank, which must not wrap around.
    flanks = [end - start for start, end in (corners[:2], corners[2:]) if end > 0]
    ringing = 2 / max(min(flanks) * interval, 2 / count)
    length = scipy.fft.next_fast_len(count + round(ringing), real=True)
    return length, pass_band(np.fft.rfftfreq(length, interval), corners).astype(np.complex64)
