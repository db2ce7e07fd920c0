"""Measuring where, and by how much, one velocity field differs from another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.figures.places import keys_of
from velflow.graph.rows import CmpRows, serial_blocks
from velflow.operators.units import METRES_PER_UNIT
from velflow.store.schema import is_3d, key_names, length_unit

_MOST_MOVED, _TIME_WINDOWS = 10, 8
# Percentiles come from a histogram of changes up to 100%, so that memory does not grow.
_BINS = 100_000
_SLACK_SECONDS = 1e-9


class FieldPair:
    """Two fields at the CMPs that both have, and at those times of the first that both span.

    A sample counts only where each field's confidence, if it has any, is `min_confidence` or more.
    """

    def __init__(
        self,
        first: xr.Dataset,
        second: xr.Dataset,
        time_range: tuple[float | None, float | None],
        min_confidence: float,
    ) -> None:
        if is_3d(first) != is_3d(second):
            raise InputError(
                "One field is a 2-D line and the other 3-D. Compare two of one survey."
            )
        self.fields, self._min_confidence = (first, second), min_confidence
        _, ours, theirs = np.intersect1d(keys_of(first), keys_of(second), return_indices=True)
        if not ours.size:
            raise InputError("The two fields have no CMP in common. Compare two of one survey.")
        self._positions = np.sort(ours), theirs[np.argsort(ours)]
        #: The coordinates of the common CMPs.
        self.places = first.drop_dims("time").isel(cmp=self._positions[0])
        self.time = _common_times(first, second, time_range)

    def velocities(self, cmps: NDArray[np.int64]) -> list[NDArray[np.float64]]:
        """Each field's (cmp, time), in the first's unit, at these positions among `places`."""
        metres = [METRES_PER_UNIT[length_unit(field)] for field in self.fields]
        return [self._read(i, "stacking_velocity", cmps) * metres[i] / metres[0] for i in (0, 1)]

    def change(self, cmps: NDArray[np.int64]) -> NDArray[np.float64]:
        """second / first − 1, (cmp, time), and NaN where a sample does not count."""
        first, second = self.velocities(cmps)
        counts = np.isfinite(first) & np.isfinite(second) & (first > 0) & (second > 0)
        for index, field in enumerate(self.fields):
            if self._min_confidence and "confidence" in field:
                counts &= self._read(index, "confidence", cmps) >= self._min_confidence
        return np.divide(second, first, out=np.full(first.shape, np.nan), where=counts) - 1

    def _read(self, index: int, name: str, cmps: NDArray[np.int64]) -> NDArray[np.float64]:
        field = self.fields[index]
        ascending, back = np.unique(self._positions[index][cmps], return_inverse=True)
        values = CmpRows(field[name]).take(ascending).compute()[back].astype(np.float64)
        samples = np.interp(self.time, field["time"].values, np.arange(field.sizes["time"])).round(
            6
        )
        above, below = np.floor(samples).astype(int), np.ceil(samples).astype(int)
        return values[:, above] + (samples - above) * (values[:, below] - values[:, above])


def _common_times(
    first: xr.Dataset, second: xr.Dataset, time_range: tuple[float | None, float | None]
) -> NDArray[np.float64]:
    time, other = first["time"].values.astype(np.float64), second["time"].values
    start = max(each for each in (other[0], time_range[0]) if each is not None)
    end = min(each for each in (other[-1], time_range[1]) if each is not None)
    common = time[(time >= start - _SLACK_SECONDS) & (time <= end + _SLACK_SECONDS)]
    if not common.size:
        within = " within --time-range, which is in seconds" if any(time_range) else ""
        raise InputError(
            f"The fields run from {time[0]:g} to {time[-1]:g} s and from {other[0]:g} to "
            f"{other[-1]:g} s, and have no time in common{within}."
        )
    return common


@dataclass(frozen=True)
class Sums:
    """Along one dimension: the count of samples, and the sums of their changes and magnitudes."""

    count: NDArray[np.float64]
    signed: NDArray[np.float64]
    absolute: NDArray[np.float64]

    def add(self, where: Any, change: NDArray[np.float64], axis: int) -> None:
        self.count[where] += np.isfinite(change).sum(axis)
        self.signed[where] += np.nansum(change, axis)
        self.absolute[where] += np.nansum(np.abs(change), axis)

    @property
    def mean(self) -> NDArray[np.float64]:
        return self.signed / np.where(self.count, self.count, np.nan)

    @property
    def mean_absolute(self) -> NDArray[np.float64]:
        return self.absolute / np.where(self.count, self.count, np.nan)

    def means_of(self, where: Any) -> dict[str, float]:
        count = self.count[where].sum()
        return {
            "mean_change": _figure(self.signed[where].sum() / count),
            "mean_absolute_change": _figure(self.absolute[where].sum() / count),
        }


class Differences:
    """The relative changes from a pair's first field to its second, read a block at a time."""

    def __init__(self, pair: FieldPair) -> None:
        self.pair, count = pair, pair.places.sizes["cmp"]
        self.by_cmp, self.by_time = (
            Sums(*np.zeros((3, count))),
            Sums(*np.zeros((3, len(pair.time)))),
        )
        self._largest, self._time_of_largest = np.zeros((2, count))
        self._histogram = np.zeros(_BINS + 1, np.int64)
        samples = max(field.sizes["time"] for field in pair.fields)
        for cmps in serial_blocks(np.arange(count), 32 * samples, "comparing"):
            self._add(cmps, pair.change(cmps))
        if not self._histogram.any():
            raise InputError(
                "No sample has a velocity, and enough confidence, in both fields. "
                "Lower --min-confidence."
            )
        #: The positions of the CMPs that have any sample, from the one that differs most.
        self.ranking = np.argsort(-self.by_cmp.mean_absolute, kind="stable")[
            : np.count_nonzero(self.by_cmp.count)
        ]

    def as_dict(self) -> dict[str, Any]:
        """The figures, as JSON can hold them. Changes are shares, and times are in seconds."""
        pair, common = self.pair, self.pair.places.sizes["cmp"]
        first, second = pair.fields
        windows = np.array_split(np.arange(len(pair.time)), _TIME_WINDOWS)
        return {
            "first": first.encoding.get("source"),
            "second": second.encoding.get("source"),
            "cmps": len(self.ranking),
            "cmps_only_in_first": first.sizes["cmp"] - common,
            "cmps_only_in_second": second.sizes["cmp"] - common,
            "samples": int(self._histogram.sum()),
            **self.by_cmp.means_of(slice(None)),
            "median_absolute_change": self._percentile(50),
            "percentile_95": self._percentile(95),
            "largest": self._at(int(np.nanargmax(np.abs(self._largest)))),
            "most_changed": [self._at(position) for position in self.ranking[:_MOST_MOVED]],
            "by_time": [
                {"time_range": list(map(_figure, pair.time[window[[0, -1]]]))}
                | self.by_time.means_of(window)
                for window in windows
                if self.by_time.count[window].any()
            ],
        }

    def _add(self, cmps: NDArray[np.int64], change: NDArray[np.float64]) -> None:
        self.by_cmp.add(cmps, change, axis=1)
        self.by_time.add(slice(None), change, axis=0)
        samples = np.nan_to_num(np.abs(change), nan=-1).argmax(axis=1)
        self._largest[cmps] = change[np.arange(len(cmps)), samples]
        self._time_of_largest[cmps] = self.pair.time[samples]
        bins = np.rint(np.minimum(np.abs(change[np.isfinite(change)]), 1) * _BINS)
        self._histogram += np.bincount(bins.astype(np.int64), minlength=_BINS + 1)

    def _percentile(self, percent: float) -> float:
        cumulative = np.cumsum(self._histogram)
        return int(np.searchsorted(cumulative, cumulative[-1] * percent / 100)) / _BINS

    def _at(self, position: int) -> dict[str, Any]:
        places = self.pair.places
        return {
            **{name: places[name].values[position].item() for name in key_names(places)},
            **self.by_cmp.means_of([position]),
            "largest_change": _figure(self._largest[position]),
            "time": _figure(self._time_of_largest[position]),
        }


def _figure(value: Any) -> float:
    return round(float(value), 6) + 0.0
