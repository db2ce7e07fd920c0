"""Finding a gather's spiky, ringing and noisy traces (Yilmaz, 2001, on trace editing).

Each is judged against the rest of its gather, so no threshold depends on scale or sampling.
"""

from __future__ import annotations

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Traces = NDArray[np.float32]

_FEWEST_TRACES = 4
# A spike is `_SPIKE_RATIO` times anything within `_SPIKE_SURROUNDINGS` samples on either side, on
# its own trace and the two beside it. A sharp reflection goes on in those.
_SPIKE_RATIO, _SPIKE_SURROUNDINGS = 6.0, 10
# A trace rings if one spectral line holds this share of its power, and this many times the share
# that is usual in its gather.
_RINGING_SHARE, _RINGING_RATIO = 0.3, 3.0
# A trace is noisy if, for most of its length, it is this many times as strong as its neighbours.
_NOISY_RATIO, _NEIGHBOURS, _WINDOWS = 5.0, 3, 16


def remove_spikes(traces: Traces) -> tuple[Traces, int]:
    """The traces with spikes of up to three samples bridged, and how many had any."""
    size = np.abs(traces)
    # Second differences leave little of the waves, which a spike may be riding on.
    bend = np.abs(np.diff(traces, 2, axis=1, prepend=traces[:, :1], append=traces[:, -1:]))
    peaks = bend.max(axis=1)
    if len(traces) < _FEWEST_TRACES or not peaks.any():
        return traces, 0
    usual = np.quantile(peaks[peaks > 0], 0.25)
    spiky, cleaned = 0, traces
    for row in np.flatnonzero((peaks > 2 * usual) & (peaks > size.max(axis=1) / 4)):
        places = np.flatnonzero(bend[row] > max(2 * usual, 1e-3 * peaks[row]))
        lags = np.arange(4, 4 + _SPIKE_SURROUNDINGS)
        around = np.pad(bend[row], lags[-1])[places[:, None] + lags[-1] + np.r_[-lags, lags]]
        beside = bend[[abs(row - 1), row + 1 if row + 1 < len(bend) else row - 1]].max(axis=0)
        beside = scipy.ndimage.maximum_filter1d(beside, 2 * lags[-1] + 1)[places]
        beside = np.minimum(beside, _SPIKE_RATIO * usual)  # more than that is a spike too
        places = places[bend[row, places] > _SPIKE_RATIO * np.maximum(around.max(axis=1), beside)]
        if not len(places):
            continue
        good = np.setdiff1d(np.arange(traces.shape[1]), places[:, None] + [-1, 0, 1])
        if len(good):
            cleaned = cleaned if spiky else traces.copy()
            cleaned[row] = np.interp(np.arange(traces.shape[1]), good, traces[row, good])
            spiky += 1
    return cleaned, spiky


def is_ringing(traces: Traces) -> NDArray[np.bool_]:
    """Flag traces dominated by one frequency, such as power-line hum or a resonating geophone."""
    live, scaled = _live_and_scaled(traces)
    if live.sum() < _FEWEST_TRACES or traces.shape[1] < 8:
        return np.zeros(len(traces), bool)
    spectrum = scipy.fft.rfft(scaled, scipy.fft.next_fast_len(traces.shape[1], real=True))
    power = np.square(spectrum.real) + np.square(spectrum.imag)
    line = (power[:, :-2] + power[:, 1:-1] + power[:, 2:]).max(axis=1)
    share = line / np.maximum(power.sum(axis=1), 1e-30)
    return share > max(_RINGING_SHARE, _RINGING_RATIO * np.median(share[live]))


def is_noisy(traces: Traces, offset: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Flag traces that are much stronger than those at nearby offsets, for most of their length."""
    live, scaled = _live_and_scaled(traces)
    noisy, length = np.zeros(len(traces), bool), traces.shape[1] // _WINDOWS
    if live.sum() < _FEWEST_TRACES or not length:
        return noisy
    windows = scaled[:, : _WINDOWS * length].reshape(len(traces), _WINDOWS, length)
    order = np.flatnonzero(live)[np.argsort(np.abs(offset[live]), kind="stable")]
    power = np.einsum("twl,twl->tw", windows, windows)[order]
    # Noise-free traces are zero between events, so their median needs a floor.
    level = np.maximum(np.median(power, axis=1), 1e-3 * power.mean(axis=1))
    nearby = sliding_window_view(np.pad(level, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    noisy[order] = level > _NOISY_RATIO**2 * np.median(nearby, axis=1)
    return noisy


def _live_and_scaled(traces: Traces) -> tuple[NDArray[np.bool_], Traces]:
    """The mask of live traces, and all scaled to a peak of 1 so that squares cannot overflow."""
    peak = np.maximum(traces.max(axis=1), -traces.min(axis=1))
    return peak > 0, traces / (peak.max(initial=0) or np.float32(1))
