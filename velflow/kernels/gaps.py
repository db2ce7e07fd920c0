"""Filling the unrecorded parts of rows, so that a constant row stays constant."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel


@kernel
def fill_gaps(values: NDArray[np.float32], edge_share: float) -> None:
    """Replace NaN in each row: by a line across a hole, and past each end by the mean of the
    `edge_share` of the row's known part that lies there. A row of NaN becomes zero.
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
