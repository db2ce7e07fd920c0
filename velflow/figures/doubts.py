"""Which causes of doubt a velocity field has, and where."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from velflow.figures.trust import time_span
from velflow.graph.blocks import split_cmps
from velflow.graph.rows import CmpRows
from velflow.operators.velocity.doubt import Doubt, doubt_where_untrusted
from velflow.steps.common.causes import CAUSES, Cause
from velflow.steps.common.fields import has_doubt
from velflow.store.schema import is_by_shot, key_names

# Places are found on a coarse grid, so that any survey fits in memory: this many cells along a
# line or along each side in 3-D, and in time.
_MOST_CELLS, _MOST_TIME_CELLS = {1: 1000, 2: 50}, 250
_BRIDGED_GAP = 0.03  # of an axis: closer patches are one place
_FRINGE = 0.2  # a place ends where it thins to this share of its thickest
_MOST_PLACES, _LEAST_PLACE_SHARE = 8, 0.05
_WELL_COVERED = 0.6


def doubt_of(field: xr.Dataset) -> NDArray[np.uint8]:
    """The codes of a few CMPs."""
    both = field[["doubt", "confidence"]].compute()
    return doubt_where_untrusted(both["doubt"].values, both["confidence"].values)


class Place(NamedTuple):
    """Times and CMPs in words, and the share of a cause's samples that they hold."""

    words: str
    share: float


@dataclass(frozen=True)
class Finding:
    """One cause: its share of the CMPs at each time, and its places, the largest first."""

    doubt: Doubt
    by_time: NDArray[np.float64]
    places: list[Place]

    @property
    def cause(self) -> Cause:
        return CAUSES[self.doubt]

    @property
    def share(self) -> float:
        """Of all CMPs and times."""
        return float(self.by_time.mean())

    @property
    def percentage(self) -> str:
        return f"{self.share:.0%}" if self.share >= 0.01 else "under 1%"

    def where(self, most: int) -> str:
        """Up to `most` places, in words."""
        named = self.places[:most]
        has_more = sum(place.share for place in named) < _WELL_COVERED
        return "; ".join(place.words for place in named) + "; and elsewhere" * has_more


@dataclass(frozen=True)
class Doubts:
    """The causes in a `field`, the largest first, and the `commonest` at each CMP.

    `ABOVE_REFLECTIONS` is no fault, so it comes last, and is never the commonest.
    """

    field: xr.Dataset
    findings: list[Finding]
    commonest: NDArray[np.uint8]

    @classmethod
    def of(cls, field: xr.Dataset) -> Doubts | None:
        """Read the field's `doubt`, if it has one, once and a block at a time."""
        if not has_doubt(field):
            return None
        grid, (cmps, samples) = _Grid(field), field["doubt"].shape
        rows = CmpRows(field["doubt"]), CmpRows(field["confidence"])
        counts = np.zeros((len(Doubt), *grid.shape), np.int32)
        by_time, commonest = np.zeros((len(Doubt), samples)), np.zeros(cmps, np.uint8)
        for block in split_cmps(cmps, 16 * samples):
            codes = doubt_where_untrusted(*(each.take(block).compute() for each in rows))
            by_cmp = np.zeros((len(Doubt), len(codes)))
            for doubt in CAUSES:
                if (is_it := codes == doubt.value).any():
                    grid.add(counts[doubt], block, is_it)
                    by_time[doubt] += is_it.sum(axis=0)
                    by_cmp[doubt] = is_it.sum(axis=1)
            by_cmp[Doubt.ABOVE_REFLECTIONS] = 0
            commonest[block] = by_cmp.argmax(axis=0)
        findings = [
            Finding(doubt, by_time[doubt] / cmps, grid.places(counts[doubt]))
            for doubt in CAUSES
            if by_time[doubt].any()
        ]
        findings.sort(key=lambda found: (found.doubt == Doubt.ABOVE_REFLECTIONS, -found.share))
        return cls(field, findings, commonest)


class _Axis:
    """A coordinate in up to `most` cells. `cell` is that of each of its `values`."""

    def __init__(self, values: NDArray[Any], most: int) -> None:
        distinct, rank = np.unique(values, return_inverse=True)
        step = -(-len(distinct) // most)
        self.cell = rank // step
        self.starts = np.arange(0, len(distinct), step)
        self.first, self.last = distinct[self.starts], np.maximum.reduceat(distinct, self.starts)


class _Grid:
    """A field's CMPs, or inlines and crosslines, and then its times, in cells."""

    def __init__(self, field: xr.Dataset) -> None:
        keys = key_names(field)
        self._noun = "shot" if is_by_shot(field) else "CMP"
        self._names = [self._noun if key == "cmp" else key for key in keys]
        self._axes = [_Axis(field[key].values, _MOST_CELLS[len(keys)]) for key in keys]
        self._axes.append(_Axis(field["time"].values, _MOST_TIME_CELLS))
        self.shape = tuple(len(axis.starts) for axis in self._axes)

    def add(self, counts: NDArray[np.int32], block: slice, marked: NDArray[np.bool_]) -> None:
        """Add the `marked` samples of a block of CMPs to their cells' `counts`."""
        *across, time = self._axes
        in_time = np.add.reduceat(marked, time.starts, axis=1, dtype=np.int32)
        np.add.at(counts, tuple(axis.cell[block] for axis in across), in_time)

    def places(self, counts: NDArray[np.int32]) -> list[Place]:
        """The largest patches of `counts`, each as the box that holds its bulk."""
        reach = [1 + int(_BRIDGED_GAP * size) for size in self.shape]
        labels = scipy.ndimage.label(scipy.ndimage.maximum_filter(counts > 0, reach))[0]
        sizes = np.bincount(labels.ravel(), counts.ravel())
        places: list[Place] = []
        for label in np.argsort(-sizes, kind="stable")[:_MOST_PLACES]:
            if places and sizes[label] < _LEAST_PLACE_SHARE * sizes.sum():
                break
            patch = np.where(labels == label, counts, 0)
            box = tuple(_bulk(patch, axis) for axis in range(patch.ndim))
            places.append(Place(self._words(box), float(patch[box].sum() / sizes.sum())))
        return places

    def _words(self, box: tuple[slice, ...]) -> str:
        *spans, times = [
            (axis.first[cells.start], axis.last[cells.stop - 1])
            for axis, cells in zip(self._axes, box, strict=True)
        ]
        numbers = [
            f"{name} {first:.12g}" if first == last else f"{name}s {first:.12g} to {last:.12g}"
            for name, (first, last) in zip(self._names, spans, strict=True)
        ]
        is_all = all(cells == slice(0, n) for cells, n in zip(box[:-1], self.shape, strict=False))
        across = f"every {self._noun}" if is_all else ", ".join(numbers)
        return f"from {time_span(*times)} at {across}"


def _bulk(patch: NDArray[np.int32], axis: int) -> slice:
    """The cells along `axis` from the first to the last at which `patch` is more than a fringe."""
    along = patch.sum(axis=tuple(other for other in range(patch.ndim) if other != axis))
    thick = np.flatnonzero(along >= _FRINGE * along.max())
    return slice(int(thick[0]), int(thick[-1]) + 1)
