"""Traces laid out as the footprints read them: padded with zeros, or as running sums.

A running sum along a whole trace grows until float32 cannot resolve its differences. So it is cut
into overlapping tiles, each summed outward from its own centre. That changes a tile by a constant
or a straight line, which the footprints' differences remove.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel
from velflow.kernels.workspace import read_only

TILE_SHIFT = 6
TILE_STEP = 1 << TILE_SHIFT
_MAX_LANES = 16
_WINDOW = 32  # A vector read may start at a table's last entry.


class TableLayout(NamedTuple):
    """Entry `e` of tile `k` stands for sample `k·TILE_STEP − margin + e`."""

    running_sums: Any
    margin: Any
    tile_length: Any
    tiles: Any

    @property
    def width(self) -> int:
        """A table's length: an odd number of cache lines, so that tables share no cache set."""
        return (-(-(self.tiles * self.tile_length + _WINDOW) // 16) | 1) * 16


def whole_layout(samples: int, running_sums: int) -> TableLayout:
    """One tile for the whole trace."""
    margin = 4
    return TableLayout(running_sums, margin, samples + _MAX_LANES + 3 * margin, tiles=1)


def tiled_layout(samples: int, running_sums: int, reach: int) -> TableLayout:
    """Tiles that each hold all that a vector of curves reads, up to `reach` to either side."""
    margin = reach + 3
    tiles = (samples + margin + 1) // TILE_STEP + 1
    length = TILE_STEP + _MAX_LANES + 2 * margin
    return TableLayout(running_sums, margin, length + -length % _MAX_LANES, tiles)


def fill(
    tables: NDArray[Any], member: int, traces: NDArray[Any], scale: float, layout: TableLayout
) -> None:
    """Lay a gather's `traces`, times `scale`, out in `tables[:, member]`."""
    if layout.running_sums:
        _integrate(tables, member, read_only(traces), float(scale), layout)
        end = layout.tiles * layout.tile_length
    else:
        end = layout.margin + traces.shape[1]
        tables[:, member, : layout.margin] = 0
        np.multiply(traces, scale, out=tables[:, member, layout.margin : end])
    tables[:, member, end:] = 0


@kernel
def _integrate(
    tables: NDArray[Any], member: int, traces: NDArray[Any], scale: float, layout: TableLayout
) -> None:
    """After one running sum, entry `i` is `Σ d[j]` over `j < i`; after two, `Σ (i − j)·d[j]`."""
    samples, centre, twice = traces.shape[1], layout.tile_length // 2, layout.running_sums == 2
    for number in range(len(traces)):
        trace = traces[number]
        for tile in range(layout.tiles):
            table = tables[number, member, tile * layout.tile_length :]
            start = tile * TILE_STEP - layout.margin
            single = double = 0.0
            for entry in range(centre, layout.tile_length):
                table[entry] = scale * (double if twice else single)
                single += trace[start + entry] if 0 <= start + entry < samples else 0.0
                double += single
            single = double = 0.0
            for entry in range(centre - 1, -1, -1):
                double -= single
                single -= trace[start + entry] if 0 <= start + entry < samples else 0.0
                table[entry] = scale * (double if twice else single)


def fill_transposed(
    tables: NDArray[Any], member: int, traces: NDArray[Any], layout: TableLayout
) -> None:
    """The transpose of `fill`: set `traces` from `tables[:, member]`."""
    if layout.running_sums:
        traces[:] = 0
        _integrate_transposed(tables, member, traces, layout)
    else:
        traces[:] = tables[:, member, layout.margin : layout.margin + traces.shape[1]]


@kernel
def _integrate_transposed(
    tables: NDArray[Any], member: int, traces: NDArray[Any], layout: TableLayout
) -> None:
    samples, centre, twice = traces.shape[1], layout.tile_length // 2, layout.running_sums == 2
    for number in range(len(traces)):
        trace = traces[number]
        for tile in range(layout.tiles):
            table = tables[number, member, tile * layout.tile_length :]
            start = tile * TILE_STEP - layout.margin
            single = double = 0.0
            for entry in range(layout.tile_length - 1, centre - 1, -1):
                double += single
                if 0 <= start + entry < samples:
                    trace[start + entry] += double if twice else single
                single += table[entry]
            single = double = 0.0
            for entry in range(centre):
                single -= table[entry]
                if 0 <= start + entry < samples:
                    trace[start + entry] += double if twice else single
                double -= single
