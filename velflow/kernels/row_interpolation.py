"""Interpolating along the rows of an array: cubically between uneven nodes, and across gaps."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

# A neighbour much nearer than the cell is wide would have a large weight, and amplify noise.
_NEAREST_NEIGHBOUR = 0.3


@kernel
def _cells(nodes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Eight coefficients for each cell between two nodes.

    They are 1/width, 1/span of the four nodes around it, and three weights each for the second
    divided differences on its left and right. Those are zero where a neighbour is missing or close.
    """
    table = np.zeros((max(len(nodes) - 1, 1), 8))
    for cell in range(len(nodes) - 1):
        width = nodes[cell + 1] - nodes[cell]
        before = nodes[cell] - nodes[cell - 1] if cell > 0 else 0.0
        after = nodes[cell + 2] - nodes[cell + 1] if cell + 2 < len(nodes) else 0.0
        table[cell, 0] = 1 / width
        table[cell, 1] = 1 / (before + width + after)
        if before >= _NEAREST_NEIGHBOUR * width:
            table[cell, 2] = 1 / (before * (before + width))
            table[cell, 3] = -1 / (before * width)
            table[cell, 4] = 1 / (width * (before + width))
        if after >= _NEAREST_NEIGHBOUR * width:
            table[cell, 5] = 1 / (width * (width + after))
            table[cell, 6] = -1 / (width * after)
            table[cell, 7] = 1 / (after * (width + after))
    return table


@kernel
def interpolate_rows(
    nodes: NDArray[np.float64],
    axis: NDArray[np.float64],
    scale: NDArray[np.float64],
    usable: NDArray[np.int64],
    wanted: NDArray[np.int64],
    at_nodes: NDArray[np.float32],
    at_points: NDArray[np.float32],
    transposed: bool,
) -> None:
    """Add the values of each row at the points ``axis * scale[row]`` to `at_points`.

    `nodes` and `axis` ascend. `usable` and `wanted` are (row, 2): the half-open ranges of the
    nodes to read and of the points to write. If `transposed`, the points add to the nodes.
    """
    table = _cells(nodes)
    for row in range(len(scale)):
        first, last = usable[row, 0], usable[row, 1] - 1
        if last < first:
            continue
        cell = first
        for index in range(wanted[row, 0], wanted[row, 1]):
            point = axis[index] * scale[row]
            while cell + 1 < last and point > nodes[cell + 1]:
                cell += 1
            left, right, outer = max(cell - 1, first), min(cell + 1, last), min(cell + 2, last)
            w0, w1, w2, w3 = 0.0, 1.0, 0.0, 0.0
            if right > cell:
                has_left = left < cell and table[cell, 2] != 0
                has_right = outer > right and table[cell, 7] != 0
                bend = (point - nodes[cell]) * (point - nodes[right])
                on_left, on_right = bend * has_left, bend * has_right
                if has_left and has_right:
                    on_right = bend * (point - nodes[left]) * table[cell, 1]
                    on_left = bend - on_right
                share = (point - nodes[cell]) * table[cell, 0]
                w0 = on_left * table[cell, 2]
                w1 = 1 - share + on_left * table[cell, 3] + on_right * table[cell, 5]
                w2 = share + on_left * table[cell, 4] + on_right * table[cell, 6]
                w3 = on_right * table[cell, 7]
            if transposed:
                value = at_points[row, index]
                at_nodes[row, left] += w0 * value
                at_nodes[row, cell] += w1 * value
                at_nodes[row, right] += w2 * value
                at_nodes[row, outer] += w3 * value
            else:
                at_points[row, index] += (
                    w0 * at_nodes[row, left]
                    + w1 * at_nodes[row, cell]
                    + w2 * at_nodes[row, right]
                    + w3 * at_nodes[row, outer]
                )


@kernel
def fill_gaps(values: NDArray[np.float32], edge_share: float) -> None:
    """Replace NaN in each row, in such a way that a constant row stays constant.

    Holes are interpolated linearly. Beyond each end goes the mean of the nearest fraction
    `edge_share` of the known part. A row of NaN becomes zero.
    """
    for row in values:
        first = last = -1
        for index in range(len(row)):
            if np.isnan(row[index]):
                continue
            if first < 0:
                first = last = index
            for hole in range(last + 1, index):
                row[hole] = row[last] + (row[index] - row[last]) * (hole - last) / (index - last)
            last = index
        if first < 0:
            row[:] = 0
            continue
        count = int(edge_share * (last - first)) + 1
        left = right = 0.0
        for index in range(count):
            left += row[first + index]
            right += row[last - index]
        row[:first] = left / count
        row[last + 1 :] = right / count
