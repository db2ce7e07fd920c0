"""Which CMPs lie beside which, on a 2-D line or a 3-D grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.store.schema import is_3d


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
    """The CMPs of a dataset as points of a regular grid.

    Bins are counted in the dataset's own increment, so every tenth CMP is a line of its own,
    while a gap in the numbers is a gap in the line.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._is_3d = is_3d(dataset)
        if self._is_3d:
            numbers = [dataset["inline"].values, dataset["crossline"].values]
        else:
            numbers = [np.zeros(dataset.sizes["cmp"]), dataset["cmp"].values]
        #: (cmp, 2): each CMP's bin, counted from zero.
        self.bins = np.stack([_count_bins(values) for values in numbers], axis=1)
        self._width = self.bins[:, 1].max() + 1
        keys = self.bins[:, 0] * self._width + self.bins[:, 1]
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def pair(self, counts: tuple[int, ...], flag: str) -> tuple[int, int]:
        """A `BinCounts` parameter as (inlines, crosslines): N is N x N in 3-D, 1 x N in 2-D."""
        if self._is_3d:
            return counts[0], counts[-1]
        if len(counts) == 2:
            raise InputError(f"{flag} NxM needs a 3-D survey, and this is a 2-D line: give one N.")
        return 1, counts[0]

    def every(self, counts: tuple[int, ...]) -> NDArray[np.int64]:
        """The positions of the CMPs that `--every` keeps."""
        positions = np.flatnonzero(np.all(self.bins % self.pair(counts, "--every") == 0, axis=1))
        if not positions.size:
            raise InputError("--every leaves no CMP of this survey: use a smaller step.")
        return positions

    def around(
        self, cmps: slice | NDArray[np.integer], size: tuple[int, int], stride: int = 1
    ) -> Neighbourhoods:
        """A window of `size` bins, `stride` apart, about each of `cmps`.

        An even size takes the extra CMP from the higher-numbered side.
        """
        steps = [stride * (np.arange(count) - (count - 1) // 2) for count in size]
        shift = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, 2)
        line, column = np.moveaxis(self.bins[cmps][:, None] + shift, -1, 0)
        keys = line * self._width + column
        place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        present = (self._keys[place] == keys) & (column >= 0) & (column < self._width)
        positions, found = np.unique(self._order[place[present]], return_inverse=True)
        index = np.full(keys.shape, -1)
        index[present] = found
        return Neighbourhoods(positions, index, shift)


def _count_bins(numbers: NDArray[np.number]) -> NDArray[np.int64]:
    distinct, rank = np.unique(numbers, return_inverse=True)
    if np.any(distinct != np.round(distinct)):
        return rank
    from_first = (numbers - distinct[0]).astype(np.int64)
    return from_first // max(np.gcd.reduce(from_first), 1)
