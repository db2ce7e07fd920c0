"""Which station a trace's source or receiver stands on, by what its header holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.segy.words import Word
from velflow.graph.rows import CmpRows, evenly_spread
from velflow.steps.common.headers import HeaderForm
from velflow.store.identities import Positions

_SAMPLED_CMPS = 48
_HYDROPHONE = 11  # a trace identification code
_LEAST_CONSISTENT = 0.9  # the share of the traces that must agree


@dataclass(frozen=True)
class StationPlaces:
    """`numbers` are the words that hold each end's station number.

    `offset_per_cmp` is as `measure_offset_per_cmp` gives it, for a line that has no positions.
    `spacing` is that of one shot's receivers, in the unit of their places.
    """

    form: HeaderForm
    numbers: Mapping[str, str | Word] = field(default_factory=dict)
    offset_per_cmp: float | None = None
    spacing: float = np.inf

    def of(self, words: HeaderWords, end: str, keys: Sequence[str]) -> NDArray[np.float64]:
        """(trace, key): the values of these columns of a table of statics, at one `end`."""
        return np.column_stack([self._column(words, end, key) for key in keys]).astype(np.float64)

    def with_spacing(self, words: HeaderWords, keys: Sequence[str]) -> StationPlaces:
        """The same, with the `spacing` of the receivers of the commonest source in `words`."""
        sources, source = np.unique(self.of(words, "source", keys), axis=0, return_inverse=True)
        is_own = source.ravel() == np.bincount(source.ravel(), minlength=len(sources)).argmax()
        places = np.unique(self.of(words, "receiver", keys)[is_own], axis=0)
        apart = scipy.spatial.KDTree(places).query(places, k=2)[0][:, 1]
        return replace(self, spacing=float(np.median(apart)))

    def _column(self, words: HeaderWords, end: str, key: str) -> NDArray[np.float64]:
        if key == "station_cmp":
            reach = words.quantity("offset") / (self.offset_per_cmp or np.inf)
            # Stations lie over CMPs, or halfway between two.
            return np.rint(2 * (words.quantity("cdp") + (-reach if end == "source" else reach))) / 2
        named = {"x": f"{end}_x", "y": f"{end}_y", "station": self.numbers.get(end, "")}
        return self.form.quantity(words, named.get(key, key))


def sampled_headers(gathers: xr.Dataset) -> HeaderWords:
    """Those of the live traces in a run of CMPs about the middle one of high fold."""
    fold = gathers["fold"].values
    full = np.flatnonzero(fold >= np.quantile(fold, 0.75))
    first = max(int(full[len(full) // 2]) - _SAMPLED_CMPS // 2, 0)
    return headers_at(gathers, slice(first, min(first + _SAMPLED_CMPS, len(fold))))[0]


def spread_headers(gathers: xr.Dataset) -> tuple[HeaderWords, NDArray[np.int64]]:
    """`headers_at` some CMPs from all over the survey."""
    return headers_at(gathers, evenly_spread(gathers.sizes["cmp"], _SAMPLED_CMPS))


def headers_at(gathers: xr.Dataset, cmps: Positions) -> tuple[HeaderWords, NDArray[np.int64]]:
    """Those of the live traces at these positions, and which of them each trace lies in."""
    header, offset = (CmpRows(gathers[name]).take(cmps).compute() for name in ("header", "offset"))
    live = np.isfinite(offset)
    return HeaderForm.of(gathers["header"]).read(header[live]), np.nonzero(live)[0]


def is_at_sea(words: HeaderWords) -> bool:
    """Whether nearly all these traces have a depth of water, or are from hydrophones."""
    is_wet = (words.quantity("source_water_depth") > 0) | (words.word("trace_id") == _HYDROPHONE)
    return bool(is_wet.mean() > _LEAST_CONSISTENT)


def measure_offset_per_cmp(words: HeaderWords) -> float | None:
    """How much a shot's offset word grows from one CDP number to the next.

    That is twice the CMP spacing, with a sign. It is None unless one value fits all the shots,
    which needs shot numbers, a straight line, and signed offsets if the spread is split.
    """
    shot, cdp, offset = (words.quantity(name).astype(float) for name in ("shot", "cdp", "offset"))
    order = np.lexsort((cdp, shot))
    shot, cdp, offset = shot[order], cdp[order], offset[order]
    is_next = (np.diff(shot) == 0) & (np.diff(cdp) > 0)
    if not is_next.any() or np.ptp(shot) == 0:
        return None
    slopes = np.diff(offset)[is_next] / np.diff(cdp)[is_next]
    usual = np.abs(slopes - np.median(slopes)) < 0.25 * np.abs(np.median(slopes))
    if usual.mean() < _LEAST_CONSISTENT:
        return None
    # Offset words are whole numbers, so the mean step is truer than the median.
    return float(
        f"{np.diff(offset)[is_next][usual].sum() / np.diff(cdp)[is_next][usual].sum():.4g}"
    )
