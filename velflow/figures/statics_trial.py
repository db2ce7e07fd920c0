"""A stretch of one line, stacked without and with a table of statics; and one shot on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.figures.places import find_cmp, name_cmps_of
from velflow.figures.worker_calls import Call, Reader, in_blocks, results_of
from velflow.formats.station_table import StaticsTable
from velflow.graph.rows import CmpRows
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.first_breaks import arrival_period, first_breaks, refined_breaks
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import nmo_block, stack_block
from velflow.operators.time_axis import TimeAxis
from velflow.steps.common.trace_shifts import Statics
from velflow.steps.common.velocities import Velocities
from velflow.store.schema import is_3d

_MOST_CMPS, _MOST_TRACES = 256, 8000


@dataclass(frozen=True)
class Shot:
    """The raw traces of the shot with this `number`, by rising signed `offset`.

    `first_break` and `static` are each trace's, in seconds; the second includes any datum's.
    """

    number: int
    traces: NDArray[np.float32]
    offset: NDArray[np.float64]
    first_break: NDArray[np.float64]
    static: NDArray[np.float64]
    is_reversed: NDArray[np.bool_]


@dataclass(frozen=True)
class StaticsTrial:
    """`stacks` is (before and after, cmp, time), at the CMPs `across` of the line called `name`."""

    time: NDArray[np.float64]
    across: xr.DataArray
    name: str
    stacks: NDArray[np.float32] | None
    shot: Shot

    @classmethod
    def of(
        cls,
        raw: xr.Dataset,
        statics: Statics,
        conditioning: Conditioning,
        velocities: Velocities | None,
    ) -> StaticsTrial:
        """About the middle of the survey. Without `velocities` there are no stacks."""
        middle, time = find_cmp(raw), raw["time"].values.astype(np.float64)
        positions, name = _stretch(raw, middle)
        header, offset = (
            CmpRows(raw[x]).take(slice(middle, middle + 1)).compute()[0]
            for x in ("header", "offset")
        )
        source = _sources(statics, header[[np.nanargmin(np.abs(offset))]])[0]
        readers = Reader(raw), Reader(raw, "header")
        calls = [
            Call(
                name_cmps_of(raw, part),
                _measure,
                [
                    *(reader.at(part) for reader in readers),
                    velocities and velocities.take(part).compute(),
                    statics.at(part),
                    conditioning,
                    source,
                ],
            )
            for part in in_blocks(positions, [raw["amplitude"]], most_chunks=2)
        ]
        stacks, *of_shot = zip(*results_of(calls, "stacking"), strict=True)
        traces, offset, static, is_reversed = map(np.concatenate, of_shot)
        order, onsets = np.argsort(offset, kind="stable"), first_breaks(traces)
        if np.isfinite(period := arrival_period(traces, onsets)):
            onsets = refined_breaks(traces, onsets, period)
        breaks = time[0] + TimeAxis.of(time).step * onsets
        shot = Shot(
            int(source[0]), *(x[order] for x in (traces, offset, breaks, static, is_reversed))
        )
        across = raw["crossline" if is_3d(raw) else "cmp"].reset_coords(drop=True)[positions]
        return cls(time, across, name, np.concatenate(stacks, 1) if velocities else None, shot)

    @property
    def power_ratio(self) -> float:
        """The power of the stack after, over that before."""
        assert self.stacks is not None
        before, after = np.square(self.stacks, dtype=np.float64).sum(axis=(1, 2))
        return float(after / max(before, 1e-300))


def _stretch(raw: xr.Dataset, middle: int) -> tuple[NDArray[np.int64], str]:
    members, name = np.arange(raw.sizes["cmp"]), ""
    if is_3d(raw):
        inline = raw["inline"].values
        members, name = np.flatnonzero(inline == inline[middle]), f"inline {inline[middle]:.12g}"
    count = min(_MOST_CMPS, max(_MOST_TRACES // int(raw["fold"][middle]), 16))
    first = np.clip(members.searchsorted(middle) - count // 2, 0, max(len(members) - count, 0))
    return members[first : first + count], name


def _sources(statics: Statics, headers: NDArray[np.bytes_]) -> NDArray[np.float64]:
    words = statics.form.read(headers)
    return np.column_stack([words.quantity(x) for x in ("shot", "source_x", "source_y")])


def _measure(
    block: GatherBlock,
    header: NDArray[np.bytes_],
    velocity: NDArray[np.float32] | None,
    statics: Statics,
    conditioning: Conditioning,
    source: NDArray[np.float64],
) -> tuple[Any, ...]:
    """Some CMPs' two stacks; and their traces from this `source`, with offsets and shifts."""
    headers = header[np.repeat(np.arange(len(block)), block.fold), block.slot]
    before, after = (
        x.shifts(headers, block.fold) for x in (replace(statics, table=StaticsTable()), statics)
    )
    stacks = [
        stack_block(nmo_block(conditioning.apply(block, *each)[0], conditioning.time, velocity))
        for each in (before, after)
        if velocity is not None
    ]
    own = (_sources(statics, headers) == source).all(axis=1)
    return np.array(stacks), block.amplitude[own], block.offset[own], *(x[own] for x in after)
