"""The few samples of a curve between which straight lines follow it closely.

This is the method of Douglas and Peucker: a line is split where it strays most, until none strays
too far.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel


@kernel
def mark_corners(
    time: NDArray[np.float64],
    curves: NDArray[np.float64],
    start: NDArray[np.int64],
    tolerance: float,
    kept: NDArray[np.bool_],
) -> None:
    """Set `kept` at the samples needed to keep all `curves` within the fraction `tolerance`.

    `curves` is (curve, sample). The samples of many functions lie end to end, from each of `start`
    up to the next, and the ends of each are kept.
    """
    error = np.empty(len(time))
    for function in range(len(start) - 1):
        left, last = start[function], start[function + 1] - 1
        kept[left] = kept[last] = True
        while left < last:
            right = left + 1
            while not kept[right]:
                right += 1
            times, errors = time[left:right], error[: right - left]
            for sample in range(len(errors)):
                errors[sample] = 0
            for curve in range(len(curves)):
                values, first_time, first = curves[curve, left:right], times[0], curves[curve, left]
                slope = (curves[curve, right] - first) / (time[right] - first_time)
                for sample in range(len(errors)):
                    line = slope * (times[sample] - first_time) + first
                    errors[sample] = max(errors[sample], abs(line / values[sample] - 1))
            worst = tolerance
            for sample in range(len(errors)):
                worst = max(worst, errors[sample])
            is_split = False
            if worst > tolerance:
                for sample in range(1, len(errors)):
                    if errors[sample] == worst:
                        kept[left + sample] = is_split = True
            if not is_split:
                left = right
