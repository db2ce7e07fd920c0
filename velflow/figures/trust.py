"""How much of a velocity field can be trusted, and where to check it first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.figures.excerpts import Wanted, read_cmps
from velflow.figures.field_counts import FieldCounts, counts_of
from velflow.figures.places import fold_of
from velflow.operators.velocity.doubt import TRUSTED, Doubt, doubt_where_untrusted
from velflow.steps.common.causes import CAUSES
from velflow.steps.common.fields import has_doubt
from velflow.store.schema import places_of

_LEAST_FOLD_SHARE = 0.5
_TRIED_AT_ONCE = 4096
_APART = 12.5  # half the default reach of an edit


def least_trusted_first(
    mean_confidence: NDArray[Any],
    fold: NDArray[Any],
    places: NDArray[Any],
    most: int,
    apart: float = _APART,
) -> list[int]:
    """The positions of CMPs by rising mean confidence, no two of whose `places` are within `apart`.

    `places` are (cmp, 1) CMP numbers or (cmp, 2) inlines and crosslines. The low-fold edges of a
    survey come last: no pick can do much for them.
    """
    is_edge = fold < _LEAST_FOLD_SHARE * np.median(fold)
    order = np.lexsort((mean_confidence, is_edge))

    def apart_from(position: int, others: NDArray[Any]) -> NDArray[Any]:
        return others[np.linalg.norm(places[others] - places[position], axis=1) > apart]

    found: list[int] = []
    for first in range(0, len(order), _TRIED_AT_ONCE):
        left = order[first : first + _TRIED_AT_ONCE]
        for position in found:
            left = apart_from(position, left)
        while len(left) and len(found) < most:
            found.append(int(left[0]))
            left = apart_from(found[-1], left)
        if len(found) == most:
            break
    return found


class LongestDoubt(NamedTuple):
    """A stretch of `times`, and the commonest `cause` in it, in words; empty if there is none."""

    times: str
    cause: str


@dataclass(frozen=True)
class Trust:
    """For each CMP of a `field`, its mean confidence and the share of its times that is trusted.

    `by_time` is the share of the CMPs that is trusted at each time.
    """

    field: xr.Dataset
    counts: FieldCounts
    mean_confidence: NDArray[np.float64]
    by_cmp: NDArray[np.float64]
    by_time: NDArray[np.float64]

    @classmethod
    def of(cls, field: xr.Dataset) -> Trust:
        """The trust of a `field` that has a `confidence`."""
        counts, (cmps, samples) = counts_of(field), field["confidence"].shape
        by_cmp, by_time = counts.trusted_by_cmp / samples, counts.trusted_by_time / cmps
        return cls(field, counts, counts.mean_confidence, by_cmp, by_time)

    @property
    def share(self) -> float:
        """Of all CMPs and times."""
        return float(self.by_cmp.mean())

    def trusted_times(self) -> tuple[float, float] | None:
        """The first and last time at which most CMPs are trusted, in seconds."""
        times = self.field["time"].values[self.by_time > 0.5]
        return (float(times[0]), float(times[-1])) if times.size else None

    def to_check(self, most: int) -> list[int]:
        """The positions of the CMPs to look at first."""
        fold = fold_of(self.field)
        fold = np.ones(len(self.by_cmp)) if fold is None else fold
        return least_trusted_first(self.mean_confidence, fold, places_of(self.field), most)

    def longest_doubts(self, positions: Sequence[int]) -> list[LongestDoubt]:
        """For each of these CMPs, the longest stretch of its samples that is not trusted.

        What lies above the survey's first trusted reflection, as water does, is left out.
        """
        names = ["confidence", "doubt"] if has_doubt(self.field) else ["confidence"]
        (rows,) = read_cmps(Wanted(self.field, positions, names))
        return [self._longest_doubt(rows.isel(cmp=index)) for index in range(len(positions))]

    def _longest_doubt(self, one: xr.Dataset) -> LongestDoubt:
        confidence = one["confidence"].values
        is_doubtful = ~(confidence >= TRUSTED)
        is_doubtful[: np.argmax(self.by_time > 0.5)] = False
        edges = np.flatnonzero(np.diff(is_doubtful, prepend=False, append=False)).reshape(-1, 2)
        if not len(edges):
            return LongestDoubt("", "")
        longest, cause = slice(*edges[np.diff(edges).argmax()]), ""
        if "doubt" in one:
            codes = doubt_where_untrusted(one["doubt"].values, confidence)[longest]
            if codes.any():
                cause = CAUSES[Doubt(int(np.bincount(codes[codes > 0]).argmax()))].name
        return LongestDoubt(time_span(*one["time"].values[longest][[0, -1]]), cause)


def time_span(first: float, last: float) -> str:
    """Two times in words, to about a hundredth of the later."""
    decimals = max(2 - int(np.floor(np.log10(abs(last) or 1))), 0)
    return f"{first:.{decimals}f} to {last:.{decimals}f} s"
