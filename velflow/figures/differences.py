"""Measuring where, and by how much, one velocity field differs from another."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.figures.excerpts import outline
from velflow.figures.places import has_same_cmps, keys_of, name_cmps_of
from velflow.figures.worker_calls import Call, Positions, Reader, in_blocks, results_of
from velflow.operators.units import METRES_PER_UNIT
from velflow.store.schema import is_3d, key_names, length_unit

_MOST_MOVED, _TIME_WINDOWS = 10, 8
# Percentiles come from a histogram of changes up to 100%, so that memory does not grow.
_BINS = 100_000
_SLACK_SECONDS = 1e-9
_CMPS_AT_ONCE = 128  # whose temporary arrays stay in the processor's cache


@dataclass(frozen=True)
class _Sampling:
    """How one field's rows become velocities at the common times, in the first field's unit.

    `samples` are those times, counted in its own samples. `scale` converts its unit.
    """

    samples: NDArray[np.float64]
    scale: float
    min_confidence: float

    def __call__(self, order: Positions, variables: Sequence[NDArray[Any]]) -> tuple[Any, Any]:
        """The velocity of the rows in `order`; and whether each sample counts."""
        velocity, *confidence = (self._resampled(rows[order]) for rows in variables)
        counts = np.isfinite(velocity) & (velocity > 0)
        for each in confidence:
            counts &= each >= self.min_confidence
        return velocity * self.scale, counts

    def _resampled(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        above, below = np.floor(self.samples).astype(int), np.ceil(self.samples).astype(int)
        values = rows[:, above].astype(np.float64)
        if np.array_equal(above, below):
            return values
        return values + (self.samples - above) * (rows[:, below] - values)


#: For some CMPs: each field's velocity, and the change, which is NaN where it does not count.
Compared = tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]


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
        self.fields = first, second
        if has_same_cmps(first, second):
            ours = theirs = np.arange(first.sizes["cmp"])
        else:
            _, ours, theirs = np.intersect1d(keys_of(first), keys_of(second), return_indices=True)
        if not ours.size:
            raise InputError("The two fields have no CMP in common. Compare two of one survey.")
        self._positions = np.sort(ours), theirs[np.argsort(ours)]
        #: The coordinates of the common CMPs.
        self.places = outline(first, self._positions[0]).drop_dims("time")
        self.time = _common_times(first, second, time_range)
        self._names = [
            ["stacking_velocity", *["confidence"] * bool(min_confidence and "confidence" in field)]
            for field in self.fields
        ]
        self._readers = [
            [Reader(field, name) for name in names]
            for field, names in zip(self.fields, self._names, strict=True)
        ]
        self._samplings = [
            _Sampling(
                np.interp(self.time, field["time"].values, np.arange(field.sizes["time"])).round(6),
                METRES_PER_UNIT[length_unit(field)] / METRES_PER_UNIT[length_unit(first)],
                min_confidence,
            )
            for field in self.fields
        ]

    def map(self, function: Callable[[Iterator[Compared]], Any], cmps: Positions) -> Iterator[Any]:
        """What the workers make of each block of `cmps`, ascending positions among `places`."""
        ends = set()
        for field, names, positions in zip(self.fields, self._names, self._positions, strict=True):
            if np.all(np.diff(positions[cmps]) > 0):  # either field may be much the denser
                blocks = in_blocks(positions[cmps], [field[name] for name in names])
                ends.update(np.cumsum(list(map(len, blocks))).tolist())
        calls = []
        for block in np.split(cmps, sorted(ends)[:-1]):
            ours, theirs = (np.unique(x[block], return_inverse=True) for x in self._positions)
            taken = [
                reader.at(positions)
                for readers, (positions, _) in zip(self._readers, (ours, theirs), strict=True)
                for reader in readers
            ]
            arguments = [function, self._samplings, theirs[1], len(self._readers[0]), *taken]
            subject = name_cmps_of(self.places, block)
            calls.append(Call(subject, _compare_block, arguments, remembered=False))
        return results_of(calls, "comparing")

    def at(self, cmps: Positions) -> Compared:
        """The comparison of a few CMPs, at these positions among `places`."""
        ascending, order = np.unique(cmps, return_inverse=True)
        parts = [part for block in self.map(list, ascending) for part in block]
        first, second, change = (np.concatenate(x)[order] for x in zip(*parts, strict=True))
        return first, second, change


def _compare_block(
    function: Callable[[Iterator[Compared]], Any],
    samplings: Sequence[_Sampling],
    order: Positions,
    of_first: int,
    *variables: NDArray[Any],
) -> Any:
    """So many `variables` are `of_first`. The second's rows match them when taken in `order`."""

    def compared(rows: Positions) -> Compared:
        first, counts = samplings[0](rows, variables[:of_first])
        second, also = samplings[1](order[rows], variables[of_first:])
        ratio = np.divide(second, first, out=np.full(first.shape, np.nan), where=counts & also)
        return first, second, ratio - 1

    parts = np.split(np.arange(len(order)), range(_CMPS_AT_ONCE, len(order), _CMPS_AT_ONCE))
    return function(map(compared, parts))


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


def _summed(parts: Iterator[Compared]) -> tuple[Any, ...]:
    """Each CMP's `Sums`, largest change and its sample; each time's `Sums`; and the histogram."""
    by_cmp, by_time, histogram = [], [], np.zeros(_BINS + 1, np.int32)
    for _, _, change in parts:
        counts = np.isfinite(change)
        signed = np.where(counts, change, 0)
        size = np.abs(signed)
        sample = np.where(counts, size, -1).argmax(axis=1)
        largest = change[np.arange(len(change)), sample]
        by_cmp.append([*(each.sum(axis=1) for each in (counts, signed, size)), largest, sample])
        by_time.append([each.sum(axis=0) for each in (counts, signed, size)])
        found = np.bincount(np.rint(np.minimum(size[counts], 1) * _BINS).astype(np.int64))
        histogram[: len(found)] += found
    return np.concatenate(by_cmp, axis=1), np.sum(by_time, axis=0), np.trim_zeros(histogram, "b")


class Differences:
    """The relative changes from a pair's first field to its second, summed by the workers."""

    def __init__(self, pair: FieldPair) -> None:
        self.pair, self._histogram = pair, np.zeros(_BINS + 1, np.int64)
        parts, by_time = [], np.zeros((3, len(pair.time)))
        for of_cmps, of_times, histogram in pair.map(_summed, np.arange(pair.places.sizes["cmp"])):
            parts.append(of_cmps)
            by_time += of_times
            self._histogram[: len(histogram)] += histogram
        *by_cmp, self._largest, sample = np.concatenate(parts, axis=1)
        self.by_cmp, self.by_time = Sums(*by_cmp), Sums(*by_time)
        self._time_of_largest = pair.time[sample.astype(int)]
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
