"""The fast transform of one gather, both ways: resample, add shifted rows, and resample back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staged_kernel import Array, loop, staged, when
from velflow.kernels.codegen.values import FLOAT32, INT64, Value, full, interleave, minimum, where
from velflow.kernels.fast_radon.bands import ALIGNMENT, PADDING, Bands, Taps, Timing, grids_for
from velflow.kernels.fast_radon.direct import add_direct, spray_direct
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
from velflow.kernels.fast_radon.shifts import StackVariant, add_row, spray_row
from velflow.kernels.workspace import read_only, scratch

Floats = NDArray[np.float32]


class _Work(NamedTuple):
    """What both kernels are given. The gains are padded to whole vectors."""

    bands: Bands
    stretching: Taps
    unstretching: Taps
    unstretching_energy: Taps
    stacks: Stacks
    order: Any  # The panel's rows, in ascending order of curvature.
    row_gain: Any
    trace_gain: Any
    trace_columns: Any  # (vector of traces, padded sample · lane)
    panel_columns: Any  # (grid sample · lane,)
    memory: Any  # (plane, sample)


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
        variant = self._variant._replace(energy=len(panels) > 1)
        work, traces = self._work(variant, gain), read_only(traces)
        _adjoint_kernel(variant, work, traces, panels)
        add_direct(*self._direct(work), traces, panels)

    def forward(self, panel: Floats, gain: NDArray[np.float64] | float, traces: Floats) -> None:
        """Set `traces` from `panel`."""
        work, panel = self._work(self._variant, gain), read_only(panel)
        _forward_kernel(self._variant, work, panel, traces)
        spray_direct(*self._direct(work), panel, traces)

    def _work(self, variant: StackVariant, gain: Any) -> _Work:
        lanes, count = variant.lanes, len(self._squares)
        padded = (self._timing.samples // ALIGNMENT + 1) * ALIGNMENT + 2 * PADDING
        longest = self._grids.longest + 2 * ALIGNMENT
        return _Work(
            *self._grids[:4],
            self._stacks,
            self._order,
            self._row_gain,
            _padded(gain, count),
            scratch("trace_columns", (-(-count // lanes), padded * lanes), np.float32),
            scratch("panel_columns", (longest * lanes,), np.float32),
            scratch("rows", (variant.planes, self._memory), np.float32),
        )

    def _direct(self, work: _Work) -> tuple[Any, ...]:
        _, origin, weighted, stretch = self._timing
        curves = self._curvature, self._order, work.row_gain, self._squares, work.trace_gain
        return self._grids.direct, (float(origin), weighted, float(stretch or 0)), curves


def _padded(gain: NDArray[np.float64] | float, count: int) -> Floats:
    padded = np.zeros(count + ALIGNMENT, np.float32)
    padded[:count] = gain
    return padded


@staged
def _adjoint_kernel(variant: StackVariant, work: _Work, traces: Array, panels: Array) -> None:
    lanes, bands, parts = variant.lanes, work.bands, work.stacks.parts
    for top, columns in _cleared_trace_columns(work, traces, lanes, whole=False):
        gain = work.trace_gain.load(top, lanes)
        for start in loop(0, traces.shape[1], lanes):
            for n, column in enumerate(load_transposed(_rows_from(traces, top), start, lanes)):
                columns[(PADDING + start + n) * lanes] = column * gain

    for band in loop(0, parts.shape[0]):
        for columns, addresses, sample, place in _trace_tiles(work, band, lanes):
            rows = interleave(read(work.stretching, TAPS, place, columns, lanes))
            for address, values in reversed(list(zip(addresses, rows, strict=True))):
                work.memory[0, address + sample] = values
        for done in loop(0, parts[band, END] - parts[band, PARTIAL]):
            add_row(variant, work.stacks, parts[band, END] - 1 - done, work.memory)

        adds, count = bands.adds[band] > 0, panels.shape[1]
        used = where(adds, parts[band, FIRST_USED], 0), where(adds, parts[band, STOP_USED], count)
        for top in loop(*used, lanes):
            for row in loop(top, minimum(top + lanes, count)):
                add_row(variant, work.stacks, parts[band, PANEL] + row, work.memory)
            _unstretch(work, band, top, 0, panels.part(0), lanes)
            if variant.energy:
                _unstretch(work, band, top, 1, panels.part(1), lanes)


def _unstretch(work: _Work, band: Value, top: Value, plane: int, panel: Array, lanes: int) -> None:
    """Resample a vector of a band's panel rows, from row `top` on, into `panel`."""
    bands, columns = work.bands, work.panel_columns
    taps = (work.unstretching_energy, 2) if plane else (work.unstretching, TAPS)
    addresses = _addresses(work, band, PANEL, top, lanes)
    for sample in loop(0, bands.length[band], lanes):
        rows = [work.memory.load((plane, address + sample), lanes) for address in addresses]
        for n, column in enumerate(interleave(rows)):
            columns[(sample + n) * lanes] = column
    gain, row = work.row_gain.load(top, lanes), _rows_from(panel, top, work.order)
    tile = Array.on_stack(FLOAT32, lanes, lanes)
    for start in loop(bands.first[band], minimum(bands.stop[band], panel.shape[1]), lanes):
        for n, column in enumerate(read(*taps, bands.panel_taps[band] + start, columns, lanes)):
            tile[n, 0] = column * gain
        with when(bands.adds[band] > 0):
            for n, column in enumerate(load_transposed(row, start, lanes)):
                tile[n, 0] = tile.load((n, 0), lanes) + column
        store_transposed(row, start, [tile.load((n, 0), lanes) for n in range(lanes)])


@staged
def _forward_kernel(variant: StackVariant, work: _Work, panel: Array, traces: Array) -> None:
    lanes, parts = variant.lanes, work.stacks.parts
    for _ in _cleared_trace_columns(work, traces, lanes, whole=True):
        pass

    for band in loop(0, parts.shape[0]):
        for kind in TRACES, PARTIAL:
            for row in loop(parts[band, kind], parts[band, kind + 1]):
                _clear(work, row, lanes)
        for top in loop(parts[band, FIRST_USED], parts[band, STOP_USED], lanes):
            _stretch_panel(work, band, top, panel, lanes)
            for row in loop(top, minimum(top + lanes, panel.shape[0])):
                spray_row(variant, work.stacks, parts[band, PANEL] + row, work.memory)
        for row in loop(parts[band, PARTIAL], parts[band, END]):
            spray_row(variant, work.stacks, row, work.memory)
        for columns, addresses, sample, place in _trace_tiles(work, band, lanes):
            rows = [work.memory.load((0, address + sample), lanes) for address in addresses]
            spray(work.stretching, TAPS, place, columns, interleave(rows))

    for top in loop(0, traces.shape[0], lanes):
        gain, columns = work.trace_gain.load(top, lanes), work.trace_columns.part(top // lanes)
        for start in loop(0, traces.shape[1], lanes):
            values = [columns.load((PADDING + start + n) * lanes, lanes) for n in range(lanes)]
            store_transposed(_rows_from(traces, top), start, [value * gain for value in values])


def _clear(work: _Work, row: Value, lanes: int) -> None:
    address, first, stop = (work.stacks.rows[row, n].to(INT64) for n in (ADDRESS, FIRST, STOP))
    for sample in loop(first, stop, lanes):
        work.memory[0, address + sample] = full(0, FLOAT32, lanes)


def _stretch_panel(work: _Work, band: Value, top: Value, panel: Array, lanes: int) -> None:
    """The transpose of `_unstretch`."""
    bands, columns = work.bands, work.panel_columns
    for sample in loop(0, bands.length[band] + lanes):
        columns[sample * lanes] = full(0, FLOAT32, lanes)
    gain, row = work.row_gain.load(top, lanes), _rows_from(panel, top, work.order)
    for start in loop(bands.first[band], minimum(bands.stop[band], panel.shape[1]), lanes):
        values = [column * gain for column in load_transposed(row, start, lanes)]
        spray(work.unstretching, TAPS, bands.panel_taps[band] + start, columns, values)
    addresses = _addresses(work, band, PANEL, top, lanes)
    for sample in loop(0, bands.length[band], lanes):
        rows = interleave([columns.load((sample + n) * lanes, lanes) for n in range(lanes)])
        for address, vector in reversed(list(zip(addresses, rows, strict=True))):
            work.memory[0, address + sample] = vector


def _cleared_trace_columns(
    work: _Work, traces: Array, lanes: int, *, whole: bool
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
    work: _Work, band: Value, lanes: int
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


def _addresses(work: _Work, band: Value, kind: int, top: Value, lanes: int) -> list[Value]:
    """The addresses of a vector of a band's TRACES or PANEL rows. Spare lanes repeat the last."""
    first, stop = work.stacks.parts[band, kind], work.stacks.parts[band, kind + 1]
    rows = (minimum(first + top + lane, stop - 1) for lane in range(lanes))
    return [work.stacks.rows[row, ADDRESS].to(INT64) for row in rows]


def _rows_from(array: Array, top: Value, order: Array | None = None) -> Callable[[Any], Array]:
    """The row of `array` for each lane. Spare lanes repeat the last row."""

    def row(lane: Any) -> Array:
        number = minimum(top + lane, array.shape[0] - 1)
        return array.part(order[number] if order else number)

    return row
