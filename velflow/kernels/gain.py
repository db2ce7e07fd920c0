"""Automatic gain control, by running sums."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

# Running sums lose what is this far below a trace's peak, so nothing is lifted by more.
_QUIETEST_LEVEL = 1e-5


@kernel
def divide_by_rms(
    traces: NDArray[np.float32], half_window: int, balanced: NDArray[np.float32]
) -> None:
    """Fill `balanced` with each sample over the RMS of the non-zero ones within `half_window`."""
    count, width = traces.shape[1], 2 * half_window + 1
    energy, live = np.zeros(count + width), np.zeros(count + width)
    # Views, so that the last loop counts from zero and is vectorised.
    energy_after, live_after = energy[width:], live[width:]
    for row in range(len(traces)):
        trace, result = traces[row], balanced[row]
        total = number = peak = 0.0
        for sample in range(count + half_window):
            if sample < count:
                square = np.float64(trace[sample]) ** 2
                total, number, peak = total + square, number + (square != 0), max(peak, square)
            energy[sample + half_window + 1], live[sample + half_window + 1] = total, number
        least = _QUIETEST_LEVEL**2 * peak if peak > 0 else 1.0
        for sample in range(count):
            power = (energy_after[sample] - energy[sample]) / max(
                live_after[sample] - live[sample], 1.0
            )
            result[sample] = trace[sample] / math.sqrt(max(power, least))
