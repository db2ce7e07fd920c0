"""Cutting zero-offset time into bands, each with an even grid in `T = t²`.

A grid of step `2·t` samples a trace finely enough from the time `t` on, so late bands get coarse
grids. A curve that comes earlier than its band's grid allows, as on near traces at the first
times or with a negative slowness squared, goes to a finer grid over the same band. The few that
are too early for that as well are summed directly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.fast_radon import interpolator
from velflow.kernels.fast_radon.interpolator import LEAD, TAPS

#: Bands and tables begin and end on multiples of this, which every vector's length divides.
ALIGNMENT = 16
#: The zeros before and after a trace, which the interpolator may read.
PADDING = 16

# A band ends at this many times its first time; bands that begin before `_EARLY` are wider.
_RATIO, _EARLY_RATIO, _EARLY = 1.5, 2, 200
# A last band shorter than this fraction of its predecessor's first time is joined to that one.
_SHORTEST_BAND = 0.15
# The first band's grid is fine enough for this time, or a later one on a very wide spread.
_MIN_FIRST_TIME = 32
# A stretched trace is as long as the largest shift over the grid's step, so that step must grow.
_MOVEOUT_PER_FIRST_TIME = 24
# The interpolator and the derivatives read about this many grid samples before a band.
_READ_BEFORE = 4
# Partial stacks read a little beyond the curves that they stand for.
_TABLE_MARGIN = 32


class Bands(NamedTuple):
    """An array for each field, by band; or one band's scalars, while that is being planned.

    Sample `n` of a band's grid lies at `T = origin + n·step`.
    """

    first: Any  # The band's panel samples are `first:stop`.
    stop: Any
    adds: Any  # Whether it is a finer grid, whose sums are added to those of the band's first.
    earliest: Any  # The square of its first time.
    origin: Any
    step: Any
    length: Any  # The grid samples `0:length` cover the band.
    min_shift: Any  # The grid takes the curves with `min_shift <= shift < max_shift`.
    max_shift: Any
    table_first: Any  # The grid samples at which traces may be read.
    table_stop: Any
    table_taps: Any  # Add to a grid sample to get its place in `Grids.stretching`.
    panel_taps: Any  # Add to a panel sample to get its place in `Grids.unstretching`.


class Taps(NamedTuple):
    """A resampling: output `n` is `Σ weights[n, k]·input[start[n] + k]`."""

    start: Any
    weights: Any


class Grids(NamedTuple):
    bands: Bands
    stretching: Taps  # From a padded trace to the grids.
    unstretching: Taps  # From the grids to a panel row.
    unstretching_energy: Taps  # The same by linear interpolation, which stays positive.
    direct: NDArray[np.float64]  # Rows of (first, stop, limit): smaller shifts have no grid.
    longest: int  # The largest of `bands.length`.
    early: int  # The panel samples from this one on have only one grid, and no direct sums.


class Timing(NamedTuple):
    """The traces' times, and how they are read. Only coherence has a `stretch` mute."""

    samples: int
    origin: float
    weighted: bool = False
    stretch: float | None = None


def grids_for(timing: Timing, curvature: NDArray[np.float64]) -> Grids:
    """Grids for these curves. Gathers of about the same widest offset share them."""
    latest = max(timing.origin + timing.samples + TAPS, 1) ** 2
    upward, downward = (
        _round_up(min(max(float(extreme), 0), latest))
        for extreme in (-curvature.min(), curvature.max())
    )
    return _grids(timing, -upward, downward)


def _round_up(shift: float) -> float:
    """To a power of √2, so that similar gathers share cached grids."""
    return 2 ** (math.ceil(2 * math.log2(max(shift, 1))) / 2) if shift else 0.0


@functools.lru_cache(maxsize=16)
def _grids(timing: Timing, lowest: float, highest: float) -> Grids:
    bands, direct, tables, panels = [], [], [], []
    table_count = panel_count = 0
    first_time = max(_MIN_FIRST_TIME, math.sqrt(highest) / _MOVEOUT_PER_FIRST_TIME)
    for first, stop in _band_edges(timing, first_time):
        tau = timing.origin + np.arange(first, stop)
        earliest, latest = max(tau[0], 0.0) ** 2, max(tau[-1], 0.0) ** 2
        limit = math.inf
        for step, min_shift in _steps(earliest, first_time, lowest):
            origin = earliest - LEAD * step
            length = math.floor((latest - origin) / step) + TAPS - LEAD
            span = origin + max(min_shift, lowest), latest + min(limit, highest)
            table = _table_samples(timing, origin, step, span, latest)
            bands.append(
                Bands(
                    first=first,
                    stop=stop,
                    adds=int(limit < math.inf),
                    earliest=earliest,
                    origin=origin,
                    step=step,
                    length=length,
                    min_shift=min_shift,
                    max_shift=limit,
                    table_first=table.start,
                    table_stop=table.stop,
                    table_taps=table_count - table.start,
                    panel_taps=panel_count - first,
                )
            )
            tables.append(origin + step * np.array(table))
            panels.append((tau, (np.maximum(tau, 0) ** 2 - origin) / step))
            table_count, panel_count = table_count + len(table), panel_count + len(tau)
            limit = min_shift
        if limit > lowest:
            direct.append((first, min(stop, timing.samples), limit))
    tau, place = map(np.concatenate, zip(*panels, strict=True))
    early = [band.stop for band in bands if band.adds] + [stop for _, stop, _ in direct]
    return Grids(
        Bands(*map(np.array, zip(*bands, strict=True))),
        _stretching(timing, np.concatenate(tables)),
        *_unstretching(timing, tau, place),
        np.array(direct, np.float64).reshape(-1, 3),
        max(band.length for band in bands),
        _aligned(max(early, default=0)),
    )


def _band_edges(timing: Timing, first_time: float) -> Iterator[tuple[int, int]]:
    first, end = 0, _aligned(timing.samples)
    while first < end:
        start = max(timing.origin + first, first_time)
        ratio = _EARLY_RATIO if start < _EARLY else _RATIO
        stop = _aligned(ratio * start - timing.origin)
        stop = end if end - stop < _SHORTEST_BAND * start else stop
        yield first, stop
        first = stop


def _steps(earliest: float, first_time: float, lowest: float) -> Iterator[tuple[float, float]]:
    """A band's grids, coarse and then fine: each one's step, and its smallest shift."""
    if earliest >= first_time**2:
        time = math.sqrt(earliest)
        # For curves that bend only slightly upward, one finer grid is cheaper than two grids.
        if earliest + lowest >= 0.6 * earliest:
            yield 2 * math.sqrt(earliest + lowest), -math.inf
            return
        yield 2 * time, 0.0
        time = max(time / 2.5, math.sqrt(max(earliest + lowest, 0)))
        yield 2 * time, time**2 - earliest
        return
    for time in first_time, first_time / 4:
        min_shift = (time + _READ_BEFORE) ** 2 - earliest
        yield 2.0 * time, min_shift
        if min_shift <= lowest:
            return


def _table_samples(
    timing: Timing, origin: float, step: float, span: tuple[float, float], latest: float
) -> range:
    """The grid samples that lie on the traces, and inside the `span` of `T` plus a margin."""
    low = max(span[0] - _TABLE_MARGIN * step, max(timing.origin - TAPS, 0) ** 2)
    high = min(span[1], latest * timing.stretch**2) if timing.stretch else span[1]
    high += _TABLE_MARGIN * max(step, math.sqrt(max(high, 0)))
    high = min(high, max(timing.origin + timing.samples + LEAD, 0) ** 2)
    first = -_aligned((origin - low) / step)
    return range(first, max(first, _aligned((high - origin) / step)))


def _aligned(count: float) -> int:
    return math.ceil(count / ALIGNMENT) * ALIGNMENT


def _stretching(timing: Timing, squares: NDArray[np.float64]) -> Taps:
    time = np.sqrt(np.maximum(squares, 0))
    place, last = time - timing.origin, timing.samples - 1
    beyond = 0 if timing.stretch else TAPS / 2
    is_read = (squares > 0) & (place >= -beyond) & (place <= last + beyond)
    whole, fraction = np.divmod(place.clip(-beyond, last + beyond), 1)
    gain = is_read * (np.maximum(time, 1) ** -1.5 if timing.weighted else 1.0)
    # Semblance is defined with linear interpolation, which smooths like two running means.
    weights = interpolator.weights(fraction, means=2 if timing.stretch else 0)
    return _taps(whole - LEAD + PADDING, weights, gain)


def _unstretching(timing: Timing, tau: NDArray[Any], place: NDArray[Any]) -> tuple[Taps, Taps]:
    whole = np.maximum(np.floor(place), LEAD)
    fraction = np.maximum(place - whole, 0)
    gain = np.maximum(tau, 0) if timing.weighted else tau >= 0
    # A shift by `a + f·a'` boosts high frequencies, and one running mean cancels that.
    weights = interpolator.weights(fraction, means=1)
    straight = np.stack([1 - fraction, fraction], axis=1)
    return _taps(whole - LEAD, weights, gain), _taps(whole, straight, gain)


def _taps(start: NDArray[np.float64], weights: NDArray[np.float64], gain: NDArray[Any]) -> Taps:
    return Taps(start.astype(np.int32), np.ascontiguousarray(weights * gain[:, None], np.float32))
