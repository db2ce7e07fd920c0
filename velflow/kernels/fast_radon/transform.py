"""The fast transform of one gather, both ways: resample, add shifted rows, and resample back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staged_kernel import Array, either, loop, staged, when
from velflow.kernels.codegen.values import (
    FLOAT32,
    INT64,
    Value,
    full,
    interleave,
    maximum,
    minimum,
    where,
)
from velflow.kernels.fast_radon.bands import ALIGNMENT, PADDING, Bands, Taps, Timing, grids_for
from velflow.kernels.fast_radon.direct import DirectCurves, add_direct, spray_direct
from velflow.kernels.fast_radon.interpolator import TAPS
from velflow.kernels.fast_radon.plan_tables import (
    ADDRESS,
    END,
    FIRST,
    FIRST_USED,
    PANEL,
    PARTIAL,
    STOP,
    STOP_USED,
    TRACES,
    Stacks,
)
from velflow.kernels.fast_radon.planner import plan_stacks
from velflow.kernels.fast_radon.resampling import load_transposed, read, spray, store_transposed
from velflow.kernels.fast_radon.shifts import Rows, StackVariant, add_rows, spray_rows
from velflow.kernels.workspace import read_only, scratch, zeros

Floats = NDArray[np.float32]


class Work(NamedTuple):
    """What the kernels are given. The gains are padded to whole vectors."""

    bands: Bands
    stretching: Taps
    unstretching: Taps
    unstretching_energy: Taps
    stacks: Stacks
    order: Any  # The panel's rows, in ascending order of curvature.
    row_gain: Any
    trace_gain: Any
    trace_columns: Any  # (vector of traces, padded sample · lane)
    panel_columns: Any  # (plane, grid sample · lane)
    memory: Any  # (plane, sample)


#: For a sample of the panel: each plane's sums, with one row in each lane.
Column = Callable[[Value], list[Value]]


class StretchedTransform:
    """The sum along `t² = τ² + curvature·squares`, with `squares` ascending, and its transpose.

    With a weighted `timing`, terms are multiplied by `(τ/t)/√t`; and always by `row_gain`.
    Without `keep_plan` the plan stays in scratch memory, valid until this thread makes another.
    """

    def __init__(
        self,
        timing: Timing,
        curvature: NDArray[np.float64],
        squares: NDArray[np.float64],
        row_gain: NDArray[np.float64] | None = None,
        *,
        keep_plan: bool = True,
    ) -> None:
        self._timing, self._squares = timing, squares
        self._order = np.argsort(curvature, kind="stable")
        self._curvature = curvature[self._order]
        self._row_gain = _padded(1.0 if row_gain is None else row_gain[self._order], len(curvature))
        self._variant = StackVariant(instructions.chosen())
        self._grids = grids_for(timing, curvature)
        self._stacks, terms, self._memory = plan_stacks(
            self._grids.bands, self._curvature, squares, timing.stretch, self._variant.lanes
        )
        if keep_plan:
            parts, rows, *by_term = self._stacks
            self._stacks = Stacks(parts, rows.copy(), *(each[:, :terms].copy() for each in by_term))

    def adjoint(self, traces: Floats, gain: NDArray[np.float64] | float, panels: Floats) -> None:
        """Set `panels[0]` to the sum of `traces` times their `gain`.

        If there is a `panels[1]`, set it to the sum of their squares.
        """
        variant, work, early = self.begin_adjoint(traces, gain, energy=len(panels) > 1)
        _adjoint_kernel(variant, work, early, read_only(traces), panels)

    def begin_adjoint(
        self, traces: Floats, gain: NDArray[np.float64] | float, *, energy: bool
    ) -> tuple[StackVariant, Work, Floats]:
        """The arguments of `sum_bands`. The last has the direct sums in it."""
        variant = self._variant._replace(energy=energy)
        work, vectors = self._work(variant, gain), -(-len(self._order) // variant.lanes)
        shape = vectors, self._grids.early, variant.planes, variant.lanes
        early = zeros("early", shape, np.float32)
        if len(self._grids.direct):
            add_direct((variant.lanes, energy), self._direct(work), read_only(traces), early)
        return variant, work, early

    def forward(self, panel: Floats, gain: NDArray[np.float64] | float, traces: Floats) -> None:
        """Set `traces` from `panel`."""
        work, panel = self._work(self._variant, gain), read_only(panel)
        _forward_kernel(self._variant, work, panel, traces)
        if len(self._grids.direct):
            spray_direct(self._variant.lanes, self._direct(work), self._order, panel, traces)

    def _work(self, variant: StackVariant, gain: Any) -> Work:
        lanes, count = variant.lanes, len(self._squares)
        padded = (self._timing.samples // ALIGNMENT + 1) * ALIGNMENT + 2 * PADDING
        longest = self._grids.longest + 2 * ALIGNMENT
        return Work(
            *self._grids[:4],
            self._stacks,
            self._order,
            self._row_gain,
            _padded(gain, count),
            scratch("trace_columns", (-(-count // lanes), padded * lanes), np.float32),
            scratch("panel_columns", (variant.planes, longest * lanes), np.float32),
            scratch("rows", (variant.planes, self._memory), np.float32),
        )

    def _direct(self, work: Work) -> DirectCurves:
        _, origin, weighted, stretch = self._timing
        timing = float(origin), int(weighted), float(stretch or 0)
        curves = self._curvature, work.row_gain, self._squares, work.trace_gain
        return DirectCurves(self._grids.direct, *timing, *curves)


def _padded(gain: NDArray[np.float64] | float, count: int) -> Floats:
    padded = np.zeros(count + ALIGNMENT, np.float32)
    padded[:count] = gain
    return padded


@staged
def _adjoint_kernel(
    variant: StackVariant, work: Work, early: Array, traces: Array, panels: Array
) -> None:
    lanes, bands = variant.lanes, work.bands
    tile = Array.on_stack(FLOAT32, variant.planes, lanes, lanes)
    for band, top, column in sum_bands(variant, work, early, traces):
        for start in loop(bands.first[band], minimum(bands.stop[band], panels.shape[2]), lanes):
            for n in loop(0, lanes):
                for plane, sums in enumerate(column(start + n)):
                    tile[plane, n, 0] = sums
            for each in loop(0, variant.planes):
                values = [tile.load((each, n, 0), lanes) for n in range(lanes)]
                store_transposed(rows_from(panels.part(each), top, work.order), start, values)


def sum_bands(
    variant: StackVariant, work: Work, early: Array, traces: Array
) -> Iterator[tuple[Value, Value, Column]]:
    """Emit the adjoint. Yields each band in order of time, and each vector of its panel's rows.

    That is the band's number, the first row's, and the finished sums. The finer grids go first,
    into `early`, which is (vector of rows, sample, plane, lane).
    """
    lanes, bands, count = variant.lanes, work.bands, work.stacks.parts.shape[0]
    for top, columns in _cleared_trace_columns(work, traces, lanes, whole=False):
        gain = work.trace_gain.load(top, lanes)
        for start in loop(0, traces.shape[1], lanes):
            for n, column in enumerate(load_transposed(rows_from(traces, top), start, lanes)):
                columns[(PADDING + start + n) * lanes] = column * gain

    for turn in loop(0, 2 * count):
        is_finer = turn < count
        band = where(is_finer, turn, turn - count)
        with when((bands.adds[band] > 0).equals(is_finer)):
            for top in _sum_band(variant, work, band):
                own = _unstretched(variant, work, band, top)
                with_early = partial(_plus_early, own, early.part(top // lanes))
                with when(is_finer):
                    for sample in loop(bands.first[band], bands.stop[band]):
                        for plane, sums in enumerate(with_early(sample)):
                            early[top // lanes, sample, plane, 0] = sums
                with when(turn >= count):
                    yield band, top, with_early


def _sum_band(variant: StackVariant, work: Work, band: Value) -> Iterator[Value]:
    """Yields the first of each vector of panel rows, once they are in the memory."""
    lanes, part = variant.lanes, work.stacks.parts.part(band)
    for columns, addresses, sample, place in _trace_tiles(work, band, lanes):
        tile = [read(work.stretching, TAPS, place + n, columns, lanes) for n in range(lanes)]
        for address, values in reversed(list(zip(addresses, interleave(tile), strict=True))):
            work.memory[0, address + sample] = values
    adds = work.bands.adds[band] > 0
    used = where(adds, part[FIRST_USED], 0), where(adds, part[STOP_USED], work.order.shape[0])
    for rows, top in _turns(work, band, used, lanes, stacks_first=True):
        add_rows(variant, work.stacks, rows, work.memory)
        with when(top >= 0):
            yield top


def _turns(
    work: Work, band: Value, used: tuple[Value, Value], lanes: int, *, stacks_first: bool
) -> Iterator[tuple[Rows, Value]]:
    """A band's partial stacks, one at a time, and the `used` rows of its panel, a vector at a time.

    Yields the rows and, for the panel, the number of the first; else a negative number. It is one
    loop, so that its body is compiled only once.
    """
    part = work.stacks.parts.part(band)
    stacks = part[END] - part[PARTIAL]
    vectors = (maximum(used[1] - used[0], 0) + lanes - 1) // lanes
    for turn in loop(0, stacks + vectors):
        vector = turn - stacks if stacks_first else where(turn < vectors, turn, -1)
        stack = part[END] - 1 - turn if stacks_first else part[PARTIAL] + turn - vectors
        top = where(vector >= 0, used[0] + vector * lanes, -1)
        first = where(top >= 0, part[PANEL] + top, stack)
        yield (first, where(top >= 0, minimum(first + lanes, part[PARTIAL]), first + 1)), top


def _unstretched(variant: StackVariant, work: Work, band: Value, top: Value) -> Column:
    """Resample a vector of a band's panel rows, from row `top` on."""
    lanes, columns = variant.lanes, work.panel_columns
    addresses = _addresses(work, band, PANEL, top, lanes)
    for plane in loop(0, variant.planes):
        for sample in loop(0, work.bands.length[band], lanes):
            rows = [work.memory.load((plane, address + sample), lanes) for address in addresses]
            for n, column in enumerate(interleave(rows)):
                columns[plane, (sample + n) * lanes] = column
    gain, first = work.row_gain.load(top, lanes), work.bands.panel_taps[band]
    taps = [(work.unstretching, TAPS), (work.unstretching_energy, 2)][: variant.planes]
    return lambda sample: [
        read(*each, first + sample, columns.part(plane), lanes) * gain
        for plane, each in enumerate(taps)
    ]


def _plus_early(own: Column, early: Array, sample: Value) -> list[Value]:
    sums = own(sample)
    return either(
        sample >= early.shape[0],
        lambda: sums,
        lambda: [each + early.load((sample, n, 0), each.lanes) for n, each in enumerate(sums)],
    )


@staged
def _forward_kernel(variant: StackVariant, work: Work, panel: Array, traces: Array) -> None:
    lanes, parts = variant.lanes, work.stacks.parts
    for _ in _cleared_trace_columns(work, traces, lanes, whole=True):
        pass

    for band in loop(0, parts.shape[0]):
        for kind in TRACES, PARTIAL:
            for row in loop(parts[band, kind], parts[band, kind + 1]):
                _clear(work, row, lanes)
        used = parts[band, FIRST_USED], parts[band, STOP_USED]
        for rows, top in _turns(work, band, used, lanes, stacks_first=False):
            with when(top >= 0):
                _stretch_panel(work, band, top, panel, lanes)
            spray_rows(variant, work.stacks, rows, work.memory)
        for columns, addresses, sample, place in _trace_tiles(work, band, lanes):
            values = [work.memory.load((0, address + sample), lanes) for address in addresses]
            spray(work.stretching, TAPS, place, columns, interleave(values))

    for top in loop(0, traces.shape[0], lanes):
        gain, columns = work.trace_gain.load(top, lanes), work.trace_columns.part(top // lanes)
        for start in loop(0, traces.shape[1], lanes):
            values = [columns.load((PADDING + start + n) * lanes, lanes) for n in range(lanes)]
            store_transposed(rows_from(traces, top), start, [value * gain for value in values])


def _clear(work: Work, row: Value, lanes: int) -> None:
    address, first, stop = (work.stacks.rows[row, n].to(INT64) for n in (ADDRESS, FIRST, STOP))
    for sample in loop(first, stop, lanes):
        work.memory[0, address + sample] = full(0, FLOAT32, lanes)


def _stretch_panel(work: Work, band: Value, top: Value, panel: Array, lanes: int) -> None:
    """The transpose of `_unstretched`."""
    bands, columns = work.bands, work.panel_columns.part(0)
    for sample in loop(0, bands.length[band] + lanes):
        columns[sample * lanes] = full(0, FLOAT32, lanes)
    gain, row = work.row_gain.load(top, lanes), rows_from(panel, top, work.order)
    for start in loop(bands.first[band], minimum(bands.stop[band], panel.shape[1]), lanes):
        values = [column * gain for column in load_transposed(row, start, lanes)]
        spray(work.unstretching, TAPS, bands.panel_taps[band] + start, columns, values)
    addresses = _addresses(work, band, PANEL, top, lanes)
    for sample in loop(0, bands.length[band], lanes):
        rows = interleave([columns.load((sample + n) * lanes, lanes) for n in range(lanes)])
        for address, vector in reversed(list(zip(addresses, rows, strict=True))):
            work.memory[0, address + sample] = vector


def _cleared_trace_columns(
    work: Work, traces: Array, lanes: int, *, whole: bool
) -> Iterator[tuple[Value, Array]]:
    """Each vector of traces: the first one's number, and their columns with the padding zeroed."""
    for top in loop(0, traces.shape[0], lanes):
        columns = work.trace_columns.part(top // lanes)
        ends = (0, PADDING * lanes), ((PADDING + traces.shape[1]) * lanes, columns.shape[0])
        for first, stop in [(0, columns.shape[0])] if whole else ends:
            for at in loop(first, stop, lanes):
                columns[at] = full(0, FLOAT32, lanes)
        yield top, columns


def _trace_tiles(
    work: Work, band: Value, lanes: int
) -> Iterator[tuple[Array, list[Value], Value, Value]]:
    """A band's stretched traces, in tiles of `lanes` traces by `lanes` samples.

    Yields the traces' columns, their addresses, the first grid sample and its index in the taps.
    """
    first, rows = work.stacks.parts[band, TRACES], work.stacks.rows
    for top in loop(0, work.stacks.parts[band, PANEL] - first, lanes):
        columns = work.trace_columns.part(top // lanes)
        addresses = _addresses(work, band, TRACES, top, lanes)
        for sample in loop(rows[first + top, FIRST], rows[first + top, STOP], lanes):
            yield columns, addresses, sample, work.bands.table_taps[band] + sample


def _addresses(work: Work, band: Value, kind: int, top: Value, lanes: int) -> list[Value]:
    """The addresses of a vector of a band's TRACES or PANEL rows. Spare lanes repeat the last."""
    first, stop = work.stacks.parts[band, kind], work.stacks.parts[band, kind + 1]
    rows = (minimum(first + top + lane, stop - 1) for lane in range(lanes))
    return [work.stacks.rows[row, ADDRESS].to(INT64) for row in rows]


def rows_from(array: Array, top: Value, order: Array | None = None) -> Callable[[Any], Array]:
    """The row of `array` for each lane. Spare lanes repeat the last row."""

    def row(lane: Any) -> Array:
        number = minimum(top + lane, array.shape[0] - 1)
        return array.part(order[number] if order else number)

    return row
