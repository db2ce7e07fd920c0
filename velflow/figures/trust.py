"""How much of a velocity field can be trusted, and where to check it first."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.figures.places import fold_of
from velflow.operators.velocity.doubt import TRUSTED
from velflow.store.schema import places_of

_LEAST_FOLD_SHARE = 0.5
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
    left, found = np.lexsort((mean_confidence, is_edge)), list[int]()
    while len(left) and len(found) < most:
        found.append(int(left[0]))
        left = left[np.linalg.norm(places[left] - places[left[0]], axis=1) > apart]
    return found


@dataclass(frozen=True)
class Trust:
    """For each CMP of a `field`, its mean confidence and the share of its times that is trusted.

    `by_time` is the share of the CMPs that is trusted at each time.
    """

    field: xr.Dataset
    mean_confidence: NDArray[np.float64]
    by_cmp: NDArray[np.float64]
    by_time: NDArray[np.float64]

    @classmethod
    def of(cls, field: xr.Dataset) -> Trust:
        """Read the field's `confidence`, once and a chunk at a time."""
        confidence = field["confidence"].variable.fillna(0)
        is_trusted = confidence >= TRUSTED
        means = confidence.mean("time"), is_trusted.mean("time"), is_trusted.mean("cmp")
        computed = xr.Dataset(dict(enumerate(means))).compute()
        return cls(field, *(computed[index].values for index in range(len(means))))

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

    def longest_doubt(self, position: int) -> slice:
        """The longest stretch of a CMP's samples that is not trusted. It may be empty.

        What lies above the survey's first trusted reflection, as water does, is left out.
        """
        is_doubtful = ~(self.field["confidence"][position].values >= TRUSTED)
        is_doubtful[: np.argmax(self.by_time > 0.5)] = False
        edges = np.flatnonzero(np.diff(is_doubtful, prepend=False, append=False)).reshape(-1, 2)
        return slice(*edges[np.diff(edges).argmax()]) if len(edges) else slice(0)

    def doubtful_times(self, position: int) -> str:
        """The `longest_doubt` in words, or "" if there is none."""
        times = self.field["time"].values[self.longest_doubt(position)]
        return time_span(times[0], times[-1]) if times.size else ""


def time_span(first: float, last: float) -> str:
    """Two times in words, to about a hundredth of the later."""
    decimals = max(2 - int(np.floor(np.log10(abs(last) or 1))), 0)
    return f"{first:.{decimals}f} to {last:.{decimals}f} s"
