"""The ground as the trace headers give it: a floating datum, and a replacement velocity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.statics import ENDS
from velflow.graph.blocks import Output
from velflow.graph.rows import CmpRows, GatherRows, evenly_spread
from velflow.graph.survey_geometry import SurveyGeometry
from velflow.operators.autopick.estimate_settings import SampledGathers
from velflow.operators.sinc import shift_traces
from velflow.operators.statics.replacement_velocity import ReplacementVelocity, replacement_velocity
from velflow.operators.time_axis import TimeAxis
from velflow.operators.units import METRES_PER_UNIT
from velflow.operators.velocity.interpolation import blend
from velflow.steps.common.headers import HeaderForm, over_headers
from velflow.store.schema import length_unit

Floats = NDArray[np.float64]

_HIGHEST_GROUND = 50_000  # m or ft
# Where no station lies within so many metres of sea level, an elevation of zero is a missing one.
_CLEAR_OF_ZERO = 20
_SAMPLED_PLACES, _SAMPLED_TRACES, _MOST_SAMPLED_CMPS = 3, 200, 7
_REGRESSED_CMPS = 32


@dataclass(frozen=True)
class Ground:
    """`floating` is each CMP's floating datum. `missing` counts the ends that have no elevation."""

    floating: Floats
    missing: int

    @classmethod
    def of(cls, gathers: xr.Dataset) -> Ground:
        """The mean elevation of the sources and receivers of neighbouring CMPs, interpolated.

        A trace then moves by little more than its own ends' departure from that mean.
        """
        outputs = {"measures": Output({"measure": 5}, np.float64)}
        measure = partial(_measure, HeaderForm.of(gathers["header"]))
        by_cmp = over_headers(measure, gathers, outputs)["measures"].values
        (zeros, others, total, lowest, highest), unit = by_cmp.T, length_unit(gathers)
        if not 0 < (reach := highest.max()) < _HIGHEST_GROUND:
            held = f"reach {reach:,.0f} {unit}" if reach else "are all zero"
            raise InputError(
                f"A datum needs the elevations in the trace headers (bytes 41-52), and they "
                f"{held}. If they lie elsewhere or are floats, ingest with `--header "
                "source_elevation=BYTE:TYPE` and `--header receiver_elevation=BYTE:TYPE`."
            )
        lacks = lowest.min() * METRES_PER_UNIT[unit] > _CLEAR_OF_ZERO
        count, geometry = others + zeros * (not lacks), SurveyGeometry(gathers)
        inlines, crosslines = np.nan_to_num(geometry.radius).clip(1).astype(int).tolist()
        tile = geometry.tiled((inlines, crosslines))[1]
        centres = geometry.tiles((inlines, crosslines), count)[1]
        known = np.flatnonzero(np.bincount(tile, count))
        means = np.bincount(tile, total)[known] / np.bincount(tile, count)[known]
        cells = geometry.cells.astype(np.float64)
        source, weight = blend(cells[centres[known]], cells)
        return cls((means[source] * weight).sum(axis=1).round(2), int(zeros.sum() * lacks))


def _measure(form: HeaderForm, header: NDArray[np.bytes_], offset: Floats) -> dict[str, Any]:
    """For each CMP: how many ends' elevations are zero, and are not; their sum, least and most."""
    words, live = form.read(header), np.isfinite(offset)
    ends = np.array([words.quantity(f"{end}_elevation").reshape(live.shape) for end in ENDS]) * live
    size, both = np.abs(ends), (0, 2)
    others = np.count_nonzero(ends, axis=both)
    lowest = np.where(size > 0, size, np.inf).min(axis=both)
    found = 2 * live.sum(axis=1) - others, others, ends.sum(axis=both), lowest, size.max(axis=both)
    return {"measures": np.column_stack(found)}


def rise_to(datum: Floats, words: HeaderWords, ground: Floats | None) -> Floats:
    """How far each trace's source, which may be down a hole, and its receiver must go up, in all.

    An end without an elevation is taken to stand on the `ground`, if that is given.
    """
    ends = np.array([words.quantity(f"{end}_elevation") for end in ENDS])
    if ground is not None:
        ends = np.where(ends == 0, ground, ends)
    return 2 * datum - ends.sum(axis=0) + words.quantity("source_depth")


def refined_replacement_velocity(
    gathers: xr.Dataset, velocity: float, residual_statics: Callable[[HeaderWords], Floats]
) -> float:
    """The `velocity` that takes in as much of the `residual_statics` as follows the elevations.

    Those were found after elevation statics at that velocity, and make up for its error.
    """
    cmps = evenly_spread(gathers.sizes["cmp"], _REGRESSED_CMPS)
    header, offset = (CmpRows(gathers[name]).take(cmps).compute() for name in ("header", "offset"))
    words = HeaderForm.of(gathers["header"]).read(header[np.isfinite(offset)])
    is_known = np.all([words.quantity(f"{end}_elevation") != 0 for end in ENDS], axis=0)
    gather = np.nonzero(np.isfinite(offset))[0][is_known]
    rise = rise_to(np.zeros(1), words, None)[is_known]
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
        rises.append(rise_to(level, words, level if ground.missing else None))
        samples.append(SampledGathers(block, near.shift[near.index[0] >= 0]))
    found = replacement_velocity(samples, rises, time)
    return found._replace(velocity=float(f"{found.velocity:.2g}"))
