"""Finding a gather's spiky, ringing and noisy traces (Yilmaz, 2001, on trace editing).

Each is judged against the rest of its gather, so no threshold depends on scale or sampling.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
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
    from velflow.kernels.conditioning import levels_of

    # Second differences leave little of the waves, which a spike may be riding on.
    sizes, peaks = levels_of(traces)[:2]
    if len(traces) < _FEWEST_TRACES or not peaks.any():
        return traces, 0
    usual = _quantile(peaks[peaks > 0], 0.25)
    suspects = np.flatnonzero((peaks > 2 * usual) & (peaks > sizes / 4))
    if not len(suspects):
        return traces, 0
    bend = np.abs(np.diff(traces, 2, axis=1, prepend=traces[:, :1], append=traces[:, -1:]))
    # Most suspects are strong first arrivals, which bend as sharply a few samples away.
    own, nearest = bend[suspects], np.zeros((len(suspects), bend.shape[1]), bend.dtype)
    for lag in (4, 5, 7):
        np.maximum(nearest[:, lag:], own[:, :-lag], out=nearest[:, lag:])
        np.maximum(nearest[:, :-lag], own[:, lag:], out=nearest[:, :-lag])
    spiky, cleaned = 0, traces
    for row in suspects[(own > np.maximum(_SPIKE_RATIO * nearest, 2 * usual)).any(axis=1)]:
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
    from velflow.kernels.conditioning import levels_of, line_powers

    peak = levels_of(traces).peak
    if np.count_nonzero(peak) < _FEWEST_TRACES or traces.shape[1] < 8:
        return np.zeros(len(traces), bool)
    length = scipy.fft.next_fast_len(traces.shape[1], real=True)
    # Scaled to a peak of 1, so that squares cannot overflow.
    line, total = line_powers(scipy.fft.rfft(traces / peak.max(), length))
    share = line / np.maximum(total, 1e-30)
    return share > max(_RINGING_SHARE, _RINGING_RATIO * _quantile(share[peak > 0], 0.5))


def is_noisy(traces: Traces, offset: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Flag traces that are much stronger than those at nearby offsets, for most of their length."""
    from velflow.kernels.conditioning import window_energies

    noisy, length = np.zeros(len(traces), bool), traces.shape[1] // _WINDOWS
    power = window_energies(traces, length, _WINDOWS)
    live = power.any(axis=1) | traces[:, _WINDOWS * length :].any(axis=1)
    if live.sum() < _FEWEST_TRACES or not length:
        return noisy
    order = np.flatnonzero(live)[np.argsort(np.abs(offset[live]), kind="stable")]
    # Noise-free traces are zero between events, so their median needs a floor.
    level = np.maximum(_quantile(power, 0.5), 1e-3 * power.mean(axis=1))[order]
    # At the ends of the spread, the neighbours on one side count twice.
    last, lags = len(order) - 1, np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    nearby = level[last - np.abs(last - np.abs(np.arange(last + 1)[:, None] + lags))]
    noisy[order] = level > _NOISY_RATIO**2 * _quantile(nearby, 0.5)
    return noisy


def _quantile(values: NDArray[Any], share: float) -> Any:
    """`np.quantile` along the last axis, whose checks take longer than sorting so few values."""
    ordered, place = np.sort(values), share * (values.shape[-1] - 1)
    lower, upper = ordered[..., math.floor(place)], ordered[..., math.ceil(place)]
    return lower + (upper - lower) * (place % 1)
