"""Where a survey's CMPs lie: their bins, the distances between those, and which are neighbours.

Steps that pool CMPs count them in bins, but whether two CMPs lie over the same earth is a matter of
distance. `SurveyGeometry` knows both. A step measures it once, and passes it along.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError, VelflowWarning
from velflow.operators.units import METRES_PER_UNIT
from velflow.store.schema import is_3d, length_unit

#: A number of inlines, and of crosslines. A 2-D line is one inline.
BinPair = tuple[int, int]

MOST_POOLED_CMPS = 1000
# The pooling radius is this share of the longest offset, so that it lies well inside the earth that
# one gather's rays cross, and at most this many metres.
_RADIUS_SHARE, _LARGEST_RADIUS = 0.25, 300.0
# Without positions, it is this many CMP, inline or crossline numbers.
_RADIUS_NUMBERS = 16
# A step along a line is a gap if it is this many times the usual one, and this share of the radius.
_GAP_RATIO, _GAP_SHARE = 4, 0.25
# Midpoints scatter within their bins, so a bin's size is also measured across this many CMPs.
_BASELINE = 16
_MOST_UNEVENNESS = 0.2
_METRES_PER_DEGREE = 111_195.0


@dataclass(frozen=True)
class Neighbourhoods:
    """The neighbours of some CMPs, themselves included.

    `positions` are all the CMPs to fetch, ascending. ``index[i, k]`` is the place among those of
    the `k`-th neighbour of CMP `i`, or -1 where the survey has none; ``shift[k]`` is how many
    bins away it lies, along the inline and the crossline numbers (0 and CMPs on a 2-D line).
    """

    positions: NDArray[np.int64]
    index: NDArray[np.int64]
    shift: NDArray[np.int64]


class Lattice:
    """The occupied `cells` of a regular grid, as (point, 2) whole numbers."""

    def __init__(self, cells: NDArray[np.int64]) -> None:
        self.cells = cells - cells.min(axis=0)
        self._width = self.cells[:, 1].max() + 1
        keys = self.cells[:, 0] * self._width + self.cells[:, 1]
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def around(
        self, points: slice | NDArray[np.integer], size: BinPair, stride: int = 1
    ) -> Neighbourhoods:
        """A window of `size` cells, `stride` apart, about each of `points`.

        An even size takes the extra cell from the higher-numbered side.
        """
        steps = [stride * (np.arange(count) - (count - 1) // 2) for count in size]
        shift = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, 2)
        line, column = np.moveaxis(self.cells[points][:, None] + shift, -1, 0)
        keys = line * self._width + column
        place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        present = (self._keys[place] == keys) & (column >= 0) & (column < self._width)
        positions, found = np.unique(self._order[place[present]], return_inverse=True)
        index = np.full(keys.shape, -1)
        index[present] = found
        return Neighbourhoods(positions, index, shift)


class SurveyGeometry(Lattice):
    """The CMPs of a conformed dataset, on a grid whose spacing is known.

    Attributes
    ----------
    bins : (cmp, 2), each CMP's inline and crossline, counted from zero in the dataset's increment.
    cells : the same, but where a 2-D line's positions jump and its numbers do not, the gap is kept.
    bin_size : (2,), from one inline and one crossline to the next, in `unit`; NaN if unknown.
    radius : (2,), in bins: how far apart CMPs may be, and still be pooled.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.is_3d, self.unit = is_3d(dataset), length_unit(dataset)
        if self.is_3d:
            self._numbers = [dataset["inline"].values, dataset["crossline"].values]
        else:
            self._numbers = [np.ones(dataset.sizes["cmp"]), dataset["cmp"].values]
        bins, increments = zip(*map(_count_bins, self._numbers), strict=True)
        self.bins, self._increment = np.stack(bins, axis=1), np.array(increments)
        self._points = _midpoints(dataset, self.unit)
        self._x_unit = dataset["x"].attrs.get("units") if "x" in dataset.coords else None
        self.bin_size = np.array([self._bin_size(axis) for axis in (0, 1)])

        distance = _LARGEST_RADIUS / METRES_PER_UNIT[self.unit]
        if "max_offset" in dataset.coords and (longest := float(dataset["max_offset"].max())) > 0:
            distance = min(distance, _RADIUS_SHARE * longest)
        by_numbers = _RADIUS_NUMBERS / self._increment
        # The margin is for positions that were rounded.
        self.radius = np.where(self.bin_size > 0, 1.01 * distance / self.bin_size, by_numbers)
        super().__init__(self.bins if self.is_3d else self._with_gaps(distance))

    def pair(self, counts: tuple[int, ...], flag: str) -> BinPair:
        """A `BinCounts` parameter as (inlines, crosslines): N is N x N in 3-D, 1 x N in 2-D."""
        if self.is_3d:
            return counts[0], counts[-1]
        if len(counts) == 2:
            raise InputError(f"{flag} NxM needs a 3-D survey, and this is a 2-D line: give one N.")
        return 1, counts[0]

    def counts(self, pair: BinPair) -> tuple[int, ...]:
        """The inverse of `pair`."""
        return pair if self.is_3d else pair[1:]

    def every(self, counts: tuple[int, ...]) -> NDArray[np.int64]:
        """The positions of the CMPs that `--every` keeps."""
        positions = np.flatnonzero(np.all(self.bins % self.pair(counts, "--every") == 0, axis=1))
        if not positions.size:
            raise InputError("--every leaves no CMP of this survey: use a smaller step.")
        return positions

    def window(self, counts: tuple[int, ...], flag: str, most: int = MOST_POOLED_CMPS) -> BinPair:
        """`pair`, for a `flag` that joins CMPs. More than `most` are refused."""
        size = self.pair(counts, flag)
        if math.prod(size) > most:
            raise InputError(f"{flag} may join at most {most:,} CMPs.")
        return size

    def narrowed(self, size: BinPair) -> BinPair:
        """As much of a window as lies within the `radius` of its centre."""
        inlines, crosslines = (
            count if count // 2 <= radius else 2 * int(radius) + 1
            for count, radius in zip(size, self.radius, strict=True)
        )
        return inlines, crosslines

    def pooling_window(self, given: tuple[int, ...] | None, usual: BinPair, flag: str) -> BinPair:
        """The `usual` window, `narrowed`; or the one `given`, with a warning if it is too wide."""
        if given is None:
            return self.narrowed(usual)
        size = self.window(given, flag)
        reached = np.minimum(np.array(size) // 2, self.cells.max(axis=0))
        if np.any(reached > self.radius):
            axis = int(np.argmax(reached / self.radius))
            asked, fitting = (
                "x".join(map(str, x)) for x in (given, self.counts(self.narrowed(size)))
            )
            warnings.warn(
                f"{flag} {asked} joins CMPs up to {self.in_words(reached[axis], axis)} from its "
                "centre. Velocity and structure change over such a distance, so the result may be "
                f"wrong. Give {flag} {fitting}, unless the earth here is uniform.",
                VelflowWarning,
                stacklevel=2,
            )
        return size

    def in_words(self, bins: int, axis: int) -> str:
        """The length of so many `bins` along an axis."""
        if self.bin_size[axis] > 0:
            return f"{float(f'{bins * self.bin_size[axis]:.3g}'):,g} {self.unit}"
        name = ("inline", "crossline")[axis] if self.is_3d else "CMP"
        return f"{bins * self._increment[axis]:g} {name} numbers"

    def tiles(self, size: BinPair, weight: NDArray[Any]) -> tuple[Lattice, NDArray[np.int64]]:
        """The occupied tiles of `size` bins, and the position of the CMP nearest each one's middle.

        The middle is that of the CMPs' `weight`, such as their fold. Tiles are counted from CMP
        number one, so they stay where they are when the survey grows.
        """
        origin = (np.min(self._numbers, axis=1) - 1) // self._increment
        tiles, tile = np.unique(
            (self.cells + origin.astype(int)) // size, axis=0, return_inverse=True
        )
        weight = weight + 1e-6
        middle = np.transpose([np.bincount(tile, weight * along) for along in self.cells.T])
        distance = np.hypot(*(self.cells - (middle / np.bincount(tile, weight)[:, None])[tile]).T)
        order = np.lexsort((distance.round(6), tile))
        return Lattice(tiles), order[np.searchsorted(tile[order], np.arange(len(tiles)))]

    def even_spacing(self, cmp_spacing: float | None) -> float:
        """The distance between the `bins` of a 2-D line, for a step that needs it exact and even.

        `cmp_spacing` is the distance from one CMP number to the next, if the user gave it.
        """
        numbers, bins = self._numbers[1].astype(np.float64), self.bins[:, 1]
        if len(numbers) < 2:
            raise InputError("The dataset holds one CMP, but this step needs a line of them.")
        increment = (numbers[-1] - numbers[0]) / bins[-1]
        if np.abs(numbers - numbers[0] - increment * bins).max() > 1e-2 * increment:
            raise InputError(
                "`cmp` must hold whole numbers, or be evenly spaced: renumber the CMPs."
            )
        if cmp_spacing:
            return cmp_spacing * increment
        remedy = "Give the distance from one CMP number to the next with --cmp-spacing."
        if not np.isfinite(self._points).any():
            held = f" They are in {self._x_unit!r}." if self._x_unit else ""
            raise InputError(f"The CMPs have no `x` and `y` in m or ft.{held} {remedy}")
        if not self.bin_size[1] > 0:
            raise InputError(f"The CMPs' `x` and `y` do not change along the line. {remedy}")
        least, typical, most = np.quantile(self._spacings(1, _BASELINE), [0.05, 0.5, 0.95])
        if not most - least < 2 * _MOST_UNEVENNESS * typical:
            raise InputError(
                f"The CMPs are not evenly spaced: by `x` and `y` they lie from {least:.3g} to "
                f"{most:.3g} {self.unit} apart. {remedy}"
            )
        return float(typical)

    def _spacings(self, axis: int, lag: int) -> NDArray[np.float64]:
        """The distance per bin between CMPs `lag` apart on the same line, along `axis`."""
        order = np.lexsort((self.bins[:, axis], self.bins[:, 1 - axis]))
        order = order[np.isfinite(self._points[order])]
        lag = max(min(lag, len(order) - 1), 1)
        first, second = order[:-lag], order[lag:]
        apart = self.bins[second] - self.bins[first]
        paired = (apart[:, 1 - axis] == 0) & (apart[:, axis] > 0)
        return np.abs(self._points[second] - self._points[first])[paired] / apart[paired, axis]

    def _bin_size(self, axis: int) -> float:
        """Scatter inflates the distance between adjacent CMPs, and gaps that across many."""
        found = (self._spacings(axis, lag) for lag in (1, _BASELINE))
        sizes = [float(np.median(each)) for each in found if each.size]
        return min(filter(None, sizes), default=math.nan)

    def _with_gaps(self, radius: float) -> NDArray[np.int64]:
        """`bins`, moved apart at each jump of the positions. `radius` is in `unit`."""
        if not self.bin_size[1] > 0:
            return self.bins
        placed = np.flatnonzero(np.isfinite(self._points))
        distance, apart = np.abs(np.diff(self._points[placed])), np.diff(self.bins[placed, 1])
        usual = apart * max(np.median(distance / apart), self.bin_size[1])
        is_gap = distance > np.maximum(_GAP_RATIO * usual, _GAP_SHARE * radius)
        added = np.zeros_like(self.bins)
        added[placed[1:], 1] = is_gap * (np.rint(distance / self.bin_size[1]) - apart)
        return self.bins + added.cumsum(axis=0)


def _count_bins(numbers: NDArray[np.number]) -> tuple[NDArray[np.int64], float]:
    """Each number's bin, counted from zero, and the step in the numbers from bin to bin."""
    distinct, rank = np.unique(numbers, return_inverse=True)
    if np.any(distinct != np.round(distinct)):
        return rank, float(np.median(np.diff(distinct))) if len(distinct) > 1 else 1
    from_first = (numbers - distinct[0]).astype(np.int64)
    increment = max(np.gcd.reduce(from_first), 1)
    return from_first // increment, increment


def _midpoints(dataset: xr.Dataset, unit: str) -> NDArray[np.complex128]:
    """Each CMP's position, east + i·north, in `unit`; NaN where the dataset does not give it."""
    known = {name: array for name, array in dataset.coords.items() if array.dims == ("cmp",)}
    lengths = [
        direction * known[name].values.astype(float) * METRES_PER_UNIT[known[name].attrs["units"]]
        for name, direction in (("x", 1), ("y", 1j))
        if name in known and known[name].attrs.get("units") in METRES_PER_UNIT
    ]
    if not lengths and {"longitude", "latitude"} <= known.keys():
        longitude, latitude = known["longitude"].values, known["latitude"].values
        # Sinusoidal projection about the survey, which is true to a percent over 100 km.
        east = (longitude - known["longitude"].max().item() + 180) % 360 - 180
        lengths = [_METRES_PER_DEGREE * (east * np.cos(np.radians(latitude)) + 1j * latitude)]
    if not lengths:
        return np.full(dataset.sizes["cmp"], np.nan, complex)
    return np.sum(lengths, axis=0, dtype=complex) / METRES_PER_UNIT[unit]
