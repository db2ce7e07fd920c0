"""The ground as the trace headers give it: a floating datum, and a replacement velocity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.station_table import ENDS
from velflow.graph.blocks import Output
from velflow.graph.rows import CmpRows, GatherRows
from velflow.graph.survey_geometry import SurveyGeometry
from velflow.operators.autopick.estimate_settings import SampledGathers
from velflow.operators.sinc import shift_traces
from velflow.operators.statics.replacement_velocity import ReplacementVelocity, replacement_velocity
from velflow.operators.time_axis import TimeAxis
from velflow.operators.units import METRES_PER_UNIT
from velflow.operators.velocity.interpolation import blend
from velflow.steps.common.headers import HeaderForm, over_headers
from velflow.steps.common.stations import spread_headers
from velflow.store.schema import length_unit

Floats = NDArray[np.float64]

_HIGHEST_GROUND = 50_000  # m or ft
# Where all else lies higher than so many metres, an elevation of zero is a missing one.
_CLEAR_OF_ZERO = 20
# m or ft. Real ground has no such gap among its elevations, but a null such as -999 leaves one.
_GAP = 500
_LONE = 150  # m or ft from all others: a single value at either extreme, such as -99, is a null too
_USUAL = 0.02  # of the traces
_SAMPLED_PLACES, _SAMPLED_TRACES, _MOST_SAMPLED_CMPS = 3, 200, 7


class Plausible(NamedTuple):
    """The `lowest` and `highest` elevations that are believed, of sources and of receivers."""

    lowest: tuple[float, ...] = (-np.inf, -np.inf)
    highest: tuple[float, ...] = (np.inf, np.inf)

    def elevations(self, words: HeaderWords, otherwise: Floats | float = np.nan) -> Floats:
        """(end, trace)."""
        ends = np.array([words.quantity(f"{end}_elevation") for end in ENDS], np.float64)
        lowest, highest = (np.array(each)[:, None] for each in self)
        return np.where((ends >= lowest) & (ends <= highest), ends, otherwise)


@dataclass(frozen=True)
class Ground:
    """`floating` is each CMP's floating datum, and `relief` the range of the elevations.

    `missing` counts the ends of traces whose elevations are not `plausible`.
    """

    floating: Floats
    relief: float
    plausible: Plausible
    missing: int

    @classmethod
    def of(cls, gathers: xr.Dataset) -> Ground:
        """The mean elevation of the charges and receivers of neighbouring CMPs, interpolated.

        A trace then moves by little more than its own ends' departure from that mean.
        """
        by_cmp, unit = _measured(gathers, Plausible()), length_unit(gathers)
        plausible = _plausible(by_cmp, gathers["fold"].values, METRES_PER_UNIT[unit])
        lowest, highest = by_cmp["lowest"].min(axis=0), by_cmp["highest"].max(axis=0)
        if (lowest < plausible.lowest).any() or (highest > plausible.highest).any():
            by_cmp = _measured(gathers, plausible)
        ends = by_cmp["lowest"].min(), by_cmp["highest"].max()
        count, total = (by_cmp[name].sum(axis=1) for name in ("count", "total"))
        reach = max(*map(abs, ends), np.abs(total / count.clip(1)).max())
        if not 0 < reach < _HIGHEST_GROUND:
            held = f"reach {reach:,.0f} {unit}" if reach else "are all zero"
            raise InputError(
                "A datum needs the elevations in the trace headers (bytes 41-52), and they "
                f"{held}. If they lie elsewhere or are floats, ingest with `--header "
                "source_elevation=BYTE:TYPE` and `--header receiver_elevation=BYTE:TYPE`."
            )
        missing = int(2 * gathers["fold"].values.sum() - count.sum())
        return cls(_smoothed(gathers, total, count), float(np.ptp(ends)), plausible, missing)


_MEASURES = ("count", "total", "lowest", "highest", "median", "least_other")


def _measured(gathers: xr.Dataset, plausible: Plausible) -> dict[str, Floats]:
    """Each of `_MEASURES`, as (cmp, end)."""
    outputs = {"measures": Output({"end": len(ENDS), "measure": len(_MEASURES)}, np.float64)}
    measure = partial(_measure, HeaderForm.of(gathers["header"]), plausible)
    found = over_headers(measure, gathers, outputs)["measures"].values
    return dict(zip(_MEASURES, np.moveaxis(found, 2, 0), strict=True))


def _measure(
    form: HeaderForm, plausible: Plausible, header: NDArray[np.bytes_], offset: Floats
) -> dict[str, Any]:
    """`total` is less the sources' depths. `least_other` is the lowest that is not zero."""
    words = form.read(header)
    ends = plausible.elevations(words).reshape(-1, *header.shape)
    is_known = np.isfinite(ends) & np.isfinite(offset)
    ordered, count = np.sort(np.where(is_known, ends, np.inf), axis=2), is_known.sum(axis=2)
    depth = np.multiply.outer([1, 0], words.quantity("source_depth").reshape(header.shape))
    found = (
        count,
        np.where(is_known, ends - depth, 0).sum(axis=2),
        ordered[..., 0],
        np.where(is_known, ends, -np.inf).max(axis=2),
        np.take_along_axis(ordered, count[..., None] // 2, axis=2)[..., 0],
        np.where(ordered == 0, np.inf, ordered).min(axis=2),
    )
    return {"measures": np.transpose(found)}


def _plausible(by_cmp: dict[str, Floats], fold: NDArray[np.integer], metres: float) -> Plausible:
    """From all that the headers hold. `metres` is the length of the survey's unit."""
    lowest, highest = np.zeros((2, len(ENDS)))
    for end in range(len(ENDS)):
        values = np.unique(
            [by_cmp[name][fold > 0, end] for name in ("lowest", "median", "highest")]
        )
        medians = by_cmp["median"][fold > 0, end]
        runs = np.split(values, np.flatnonzero(np.diff(values) > _GAP) + 1)
        counts = [fold[fold > 0] @ ((medians >= x[0]) & (medians <= x[-1])) for x in runs]
        # A second stretch of real ground, beyond a gap in the line, holds many CMPs too.
        usual = [
            x for x, n in zip(runs, counts, strict=True) if n > _USUAL * max(counts) and np.ptp(x)
        ]
        usual = usual or [runs[int(np.argmax(counts))]]
        values, middle = np.concatenate(usual), np.median(medians)
        lowest[end], highest[end] = _floor(values, middle), -_floor(-values[::-1], -middle)
    # Zero is sea level at sea and near a coast, and on high ground a blank.
    others = by_cmp["least_other"][by_cmp["least_other"] >= lowest]
    if _CLEAR_OF_ZERO < others.min(initial=np.inf) * metres < np.inf:
        lowest = np.maximum(lowest, _CLEAR_OF_ZERO / metres)
    return Plausible(tuple(lowest.tolist()), tuple(highest.tolist()))


def _floor(values: Floats, middle: float) -> float:
    """Beneath the ascending `values`, but above the first if it stands alone. Zero may be blank."""
    first = values[values != 0][:3]
    if len(first) == 3 and first[0] < middle != 0:
        gap, next_gap = np.diff(first)
        if gap > max(_LONE, 3 * next_gap):  # the side of a gorge has one gap after another
            return float(first[:2].mean())
    return float(values[0] - _GAP / 2)


def _smoothed(gathers: xr.Dataset, total: Floats, count: Floats) -> Floats:
    """The mean in tiles as wide as CMPs are pooled, at each CMP."""
    geometry = SurveyGeometry(gathers)
    inlines, crosslines = np.nan_to_num(geometry.radius).clip(1).astype(int).tolist()
    tile = geometry.tiled((inlines, crosslines))[1]
    centres = geometry.tiles((inlines, crosslines), count)[1]
    known = np.flatnonzero(np.bincount(tile, count))
    means = np.bincount(tile, total)[known] / np.bincount(tile, count)[known]
    cells = geometry.cells.astype(np.float64)
    source, weight = blend(cells[centres[known]], cells)
    return (means[source] * weight).sum(axis=1).round(2)


def rise_to(datum: Floats | float, elevations: Floats, words: HeaderWords) -> Floats:
    """How far each trace's source, perhaps down a hole, and its receiver must go up, in all."""
    return 2 * datum - elevations.sum(axis=0) + words.quantity("source_depth")


def refined_replacement_velocity(
    gathers: xr.Dataset,
    ground: Ground,
    velocity: float,
    residual_statics: Callable[[HeaderWords], Floats],
) -> float:
    """The `velocity` that takes in as much of the `residual_statics` as follows the elevations.

    Those were found after elevation statics at that velocity, and make up for its error.
    """
    words, gather = spread_headers(gathers)
    rise = rise_to(0, ground.plausible.elevations(words), words)
    is_known = np.isfinite(rise)
    rise, gather = rise[is_known], gather[is_known]
    rise -= (np.bincount(gather, rise) / np.bincount(gather).clip(1))[gather]
    slope = float(rise @ residual_statics(words)[is_known]) / max(float(rise @ rise), 1e-9)
    slowness = 1 / velocity + slope
    return float(f"{1 / slowness:.2g}") if slowness > 0 else np.inf


def estimate_replacement_velocity(
    gathers: xr.Dataset,
    ground: Ground,
    other_statics: Callable[[HeaderWords], Floats] | None = None,
) -> ReplacementVelocity:
    """From a few gathers, which first get any `other_statics`, in seconds."""
    fold, time = gathers["fold"].values, gathers["time"].values.astype(np.float64)
    full = np.flatnonzero(fold >= max(np.quantile(fold, 0.75), 1))
    width = min(_SAMPLED_TRACES // int(fold[full].min()) | 1, _MOST_SAMPLED_CMPS)
    count, geometry = min(_SAMPLED_PLACES, -(-len(full) // width)), SurveyGeometry(gathers)
    rows, headers, form = (
        GatherRows(gathers),
        CmpRows(gathers["header"]),
        HeaderForm.of(gathers["header"]),
    )
    samples, rises = [], []
    for centre in full[((np.arange(count) + 0.5) / count * len(full)).astype(int)]:
        near = geometry.around(np.array([centre]), (1, width))
        block = rows.take(near.positions).compute()
        gather = np.repeat(np.arange(len(block)), block.fold)
        words = form.read(headers.take(near.positions).compute()[gather, block.slot])
        if other_statics:
            moved = shift_traces(block.amplitude, other_statics(words) / TimeAxis.of(time).step)
            block = replace(block, amplitude=moved)
        level = ground.floating[near.positions][gather]
        rises.append(rise_to(level, ground.plausible.elevations(words, level), words))
        samples.append(SampledGathers(block, near.shift[near.index[0] >= 0]))
    found = replacement_velocity(samples, rises, time)
    return found._replace(velocity=float(f"{found.velocity:.2g}"))
