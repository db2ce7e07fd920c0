"""Statics from first breaks, by the time-term method (Scheidegger and Willmore, 1957).

    t = source delay + receiver delay + f(offset) + b(midpoint)·offset

The curve f is the same everywhere, and b lets the refractor's speed change along the ground. Where
the picks are, b is fitted and what is left is summed; the delays and f follow from those sums.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_KNOTS = 10
# Nearer than this share of the longest offset, the first arrival has not left the weathering.
_NEAREST = 0.12
_FEWEST_PICKS = 12
_LEAST_PICKED = 0.4  # of the traces
_CAUCHY_WIDTH = 2.5  # median absolute misfits
_MOST_PASSES, _REMEMBERED = 14, 5
_SETTLED = 0.01  # periods
# Refractions get faster with offset, and reflections slower. This allows for error.
_LEAST_SLOPE_RATIO = 0.85
# The delays must take away this share of the misfit, and leave under so many periods.
_LEAST_EXPLAINED, _MOST_MISFIT = 0.25, 0.25


def knots_for(longest_offset: float) -> Floats:
    """The offsets between which f is straight. They crowd near the source, where it bends most."""
    return longest_offset * np.linspace(np.sqrt(_NEAREST), 1, _KNOTS) ** 2


def median_breaks(distance: Floats, time: Floats, knots: Floats) -> Floats:
    """A first guess at f: the median `time` about each knot, or NaN if few have a pick."""
    nearest = np.rint(np.interp(distance, knots, np.arange(len(knots)), left=-1))
    chosen = (time[nearest == knot] for knot in range(len(knots)))
    return np.array(
        [
            np.nanmedian(x) if np.isfinite(x).sum() > _LEAST_PICKED * len(x) else np.nan
            for x in chosen
        ]
    )


def bends_like_refractions(knots: Floats, curve: Floats, slack: float = 1.0) -> bool:
    """Whether f rises, and no more steeply far out than near in; a rough one needs `slack`."""
    middle = np.interp(knots[[0, -1]].mean(), knots, curve)
    near, far = middle - curve[0], curve[-1] - middle
    return bool(min(near, far) > 0 and slack * near > _LEAST_SLOPE_RATIO * far)


class Misfits(NamedTuple):
    """`by_trace` and `by_knot` are (..., 2): a weight, and that times the misfit in seconds.

    `size` holds the count of picks, and that times their median absolute misfit.
    """

    by_trace: Floats
    by_knot: Floats
    size: Floats


def misfits(
    time: Floats, distance: Floats, cell: Floats, knots: Floats, curve: Floats, period: float
) -> Misfits:
    """How late the picks of some neighbouring CMPs are, with their delays taken off already.

    `time` is in seconds, or NaN; `cell` (trace, 2) is each midpoint's bin; and `curve` is f at the
    `knots`. Wild picks get little weight.
    """
    found = Misfits(np.zeros((len(time), 2)), np.zeros((len(knots), 2)), np.zeros(2))
    used = np.flatnonzero(np.isfinite(time) & (distance >= knots[0]))
    if len(used) < _FEWEST_PICKS:
        return found
    distance, cell = distance[used], cell[used] - cell[used].mean(axis=0)
    late = time[used] - np.interp(distance, knots, curve)
    slowness = np.column_stack([np.ones(len(used)), cell]) * (distance / knots[-1])[:, None]
    misfit = late - np.median(late / distance) * distance
    for _ in range(3):
        size = float(np.median(np.abs(misfit)))
        weight = 1 / (1 + (misfit / (_CAUCHY_WIDTH * size + _SETTLED * period)) ** 2)
        normal = slowness.T * weight
        misfit = late - slowness @ np.linalg.lstsq(normal @ slowness, normal @ late, 1e-9)[0]
    found.by_trace[used] = np.column_stack([weight, weight * misfit])
    place = np.interp(distance, knots, np.arange(len(knots)))
    share = (1 - np.abs(place - np.arange(len(knots))[:, None])).clip(0)
    found.by_knot[:] = share @ found.by_trace[used]
    found.size[:] = len(used), len(used) * size
    return found


@dataclass(frozen=True)
class Delays:
    """Each station's delay in seconds; f at the knots; and the median misfit before and after."""

    seconds: Floats
    curve: Floats
    misfit_before: float
    misfit_after: float

    def are_clear(self, knots: Floats, period: float) -> bool:
        """Whether the picks are refractions, whose scatter is largely that of the stations."""
        most = min((1 - _LEAST_EXPLAINED) * self.misfit_before, _MOST_MISFIT * period)
        return bends_like_refractions(knots, self.curve) and bool(self.misfit_after < most)


def solve_delays(
    sums: Callable[[Floats, Floats], Misfits], curve: Floats, station_count: int, period: float
) -> Delays:
    """Fit the delays. ``sums(delays, curve)`` gives the survey's `Misfits`, summed by station.

    Each call is a pass over the picks, so Jacobi's iteration is hastened by Anderson's (1965)
    mixing. A station without picks gets no delay.
    """
    unknowns = np.concatenate([np.zeros(station_count), curve])
    tried, steps, sizes = [], [], []
    for _ in range(_MOST_PASSES):
        by_station, by_knot, (count, size) = sums(*np.split(unknowns, [station_count]))
        if not count:
            return Delays(np.zeros(station_count), curve, 0.0, 0.0)
        sizes.append(size / count)
        weight, late = np.concatenate([by_station, by_knot]).T.copy()
        # Sources, receivers and f would each take the whole of the mean.
        late[:station_count] -= weight[:station_count] * by_knot[:, 1].sum() / by_knot[:, 0].sum()
        step = late / (weight + 1)
        tried.append(unknowns + step)
        steps.append(step * np.sqrt(weight / weight.sum()))
        differences = np.diff(steps[-_REMEMBERED:], axis=0)
        mix = np.linalg.lstsq(differences.T, steps[-1], 1e-6)[0]
        change = tried[-1] - mix @ np.diff(tried[-_REMEMBERED:], axis=0) - unknowns
        unknowns = unknowns + change
        is_hopeless = len(sizes) > 2 and sizes[-1] > (1 - _LEAST_EXPLAINED / 2) * sizes[0]
        if is_hopeless or np.sqrt(np.average(change**2, weights=weight)) < _SETTLED * period:
            break
    return Delays(unknowns[:station_count], unknowns[station_count:], sizes[0], sizes[-1])
