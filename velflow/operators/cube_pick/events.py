"""From the ridges of neighbouring panels to one velocity function.

A semblance peak is tilted: velocity falls along it as time grows. So each event counts only by its
centre, and a layer of constant interval velocity joins it to the next.

All times here are in periods of the data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.cube_pick.ridges import Ridge

_EVENT_PERIODS = 0.625  # smooths the evidence before it is cut into events
_DEEPEST_SADDLE = 0.8  # a minimum below this share of the higher peak separates two events
_LONGEST_JUMP = 0.06  # so does a larger step in ln(velocity)
_LONGEST_EVENT, _PIECE = 8.75, 2.5  # periods: a longer ridge is cut into pieces of this length
_LEAST_EVIDENCE = 0.01
# An event is dropped if it has under `_SIDE_LOBE` of the power of one within `_NEARBY_PERIODS`, or
# under `_NOISE` of the power of the strongest.
_SIDE_LOBE, _NEARBY_PERIODS, _NOISE = 0.008, 5, 0.0003
# In ln(velocity): the change from one CMP to the next, the scatter of a weak event about the
# trend, and the distance from the trend at which a ridge has half its weight.
_DRIFT, _SCATTER, _OUTLIER = 0.002, 0.02, 0.1
_ROUGHNESS = 0.04  # the RMS change of ln(interval velocity) in one period
_TYPICAL_INTERVAL = 1.25  # over the stacking velocity
_REFITS = 2
_CONFIDENCE_PERIODS = 5
_STEEPEST_TAIL = 1.3  # interval over stacking velocity, beneath the last event


class PickedEvents(NamedTuple):
    time: NDArray[np.float64]
    log_velocity: NDArray[np.float64]
    variance: NDArray[np.float64]
    evidence: NDArray[np.float64]


def fit_events(
    ridges: Ridge,
    time: NDArray[np.float64],
    taper: NDArray[np.float64],
    distance: NDArray[np.float64],
    smoothing: float,
) -> PickedEvents | None:
    """The events that some CMPs' ridges (cmp, time) share, on a smooth trend; None without any.

    Each CMP counts by its `taper`, and less with its `distance` in bins where the nearer ones are
    precise. `smoothing` scales the trend's stiffness in time.
    """
    evidence = taper[:, None] * ridges.evidence * (time > 0)
    weight = ridges.precision / (1 + ridges.precision * (_DRIFT * distance[:, None]) ** 2)
    weight *= taper[:, None] * (time > 0)
    strength = evidence.sum(axis=0) / taper.sum()
    step = time[1] - time[0]
    strongest = ridges.log_velocity[evidence.argmax(axis=0), np.arange(len(time))]
    firsts = _cuts(strength, np.where(strength > _LEAST_EVIDENCE, strongest, np.nan), step)
    events, kept = None, np.ones(1)
    for _ in range(1 + _REFITS):
        events = _centres(firsts, time, kept * weight, kept * evidence / taper.sum(), ridges, step)
        if events is None:
            return None
        events = events._replace(log_velocity=_trend(events, smoothing))
        miss = ridges.log_velocity - np.interp(time, events.time, events.log_velocity)
        kept = 1 / (1 + np.square(np.square(miss / _OUTLIER)))
    return events


def _cuts(
    strength: NDArray[np.float64], log_velocity: NDArray[np.float64], step: float
) -> NDArray[np.int64]:
    """Where each event begins: at the minima of the evidence, and where the velocity jumps."""
    smooth = scipy.ndimage.gaussian_filter1d(strength, _EVENT_PERIODS / step, mode="constant")
    is_minimum = (smooth[1:-1] <= smooth[:-2]) & (smooth[1:-1] < smooth[2:])
    firsts = np.concatenate([[0], np.flatnonzero(is_minimum) + 1])
    peaks = np.maximum.reduceat(smooth, firsts)
    is_deep = smooth[firsts[1:]] < _DEEPEST_SADDLE * np.maximum(peaks[1:], peaks[:-1])
    jumps = np.flatnonzero(np.abs(np.diff(log_velocity)) > _LONGEST_JUMP) + 1
    firsts = np.union1d(firsts[np.concatenate([[True], is_deep])], jumps)
    # A ridge that is longer than any wavelet is a run of events.
    event = np.searchsorted(firsts, np.arange(len(smooth)), side="right") - 1
    is_strong = smooth > np.maximum.reduceat(smooth, firsts)[event] / 2
    is_long = step * np.bincount(event, is_strong)[event] > _LONGEST_EVENT
    piece = max(round(_PIECE / step), 1)
    return np.union1d(firsts, piece * np.flatnonzero(is_long[::piece]))


def _centres(
    firsts: NDArray[np.int64],
    time: NDArray[np.float64],
    weight: NDArray[np.float64],
    evidence: NDArray[np.float64],
    ridges: Ridge,
    step: float,
) -> PickedEvents | None:
    by_time = weight.sum(axis=0)
    moments = [by_time, by_time * time, (weight * ridges.log_velocity).sum(axis=0)]
    total, at, log_velocity = np.add.reduceat(moments, firsts, axis=1)
    peak = np.maximum.reduceat(evidence.sum(axis=0), firsts)
    found = (peak > _LEAST_EVIDENCE) & (total > 0)
    if not found.any():
        return None
    total, peak = total[found], peak[found]
    at, log_velocity = at[found] / total, log_velocity[found] / total
    odds = (peak / (1.05 - peak)) ** 2
    share = odds / (odds / (1 + (np.abs(at - at[:, None]) / _NEARBY_PERIODS) ** 4)).max(axis=1)
    variance = _EVENT_PERIODS / step / total + _SCATTER**2 / (1 + 10 * odds)
    # The weight fades out, so that one CMP does not jump where its neighbour drops an event.
    standing = np.sqrt(share) - np.sqrt(_SIDE_LOBE)
    kept = (standing > 0) & (odds > _NOISE * odds.max())
    return PickedEvents(at[kept], log_velocity[kept], variance[kept] / standing[kept], peak[kept])


def _trend(events: PickedEvents, smoothing: float) -> NDArray[np.float64]:
    """The likeliest ln(velocity) at the events, if interval velocity takes a random walk."""
    if len(events.time) < 2 or not smoothing:
        return events.log_velocity
    time, total = _dix_sums(events)
    gap, typical = np.diff(time), _TYPICAL_INTERVAL**2 * total[1:-1] / time[1:-1]
    stiffness = (smoothing / _ROUGHNESS / typical) ** 2 * 2 / (gap[1:] + gap[:-1])
    # The unknowns are factors on the sums, and these taps give the change from layer to layer.
    taps = total[:-2] / gap[:-1], -total[1:-1] * (1 / gap[:-1] + 1 / gap[1:]), total[2:] / gap[1:]
    bands = np.zeros((3, len(total)))
    bands[0, 1:] = 1 / events.variance
    for row in range(3):
        for band in range(3 - row):
            bands[band, row : row + len(stiffness)] += stiffness * taps[row] * taps[row + band]
    factor = scipy.linalg.solveh_banded(
        bands[: len(gap), 1:], 1 / events.variance, lower=True, check_finite=False
    )
    return events.log_velocity + np.log(np.clip(factor, 0.25, 4)) / 2


def _dix_sums(events: PickedEvents) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Time zero and the events' times, and at each the sum of interval velocity² × thickness."""
    time = np.concatenate([[0], events.time])
    return time, time * np.exp(2 * np.concatenate([[0], events.log_velocity]))


def layered_velocity(events: PickedEvents, time: NDArray[np.float64]) -> NDArray[np.float64]:
    """The stacking velocity at each `time`, with a constant interval velocity between events."""
    at, total = _dix_sums(events)
    last = total[-1] / at[-1]
    tail = np.clip((total[-1] - total[-2]) / (at[-1] - at[-2]), last, _STEEPEST_TAIL**2 * last)
    time = np.maximum(time, events.time[0])
    return np.sqrt((np.interp(time, at, total) + tail * np.maximum(time - at[-1], 0)) / time)


def confidence_of(events: PickedEvents, time: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each event's evidence, fading with the time from it."""
    after = np.searchsorted(events.time, time)
    near = np.clip(after + np.arange(-2, 2)[:, None], 0, len(events.time) - 1)
    nearness = 1 - np.abs(events.time[near] - time) / _CONFIDENCE_PERIODS
    return (events.evidence[near] * np.maximum(nearness, 0)).max(axis=0)
