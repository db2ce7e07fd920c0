"""Normal moveout by windowed-sinc interpolation, and the stack of corrected traces."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

TAPS = 8
_BEFORE = TAPS // 2 - 1  # taps before the sample at or below the point that is read


@kernel
def correct(
    amplitude: NDArray[np.float32],
    offset: NDArray[np.float64],
    slowness: NDArray[np.float64],
    eta: NDArray[np.float64],
    origin: float,
    stretch: float,
    table: NDArray[np.float32],
    corrected: NDArray[np.float32],
) -> None:
    """Fill `corrected` (trace, time) for one gather. Times are in samples, from `origin`.

    `slowness` (time,) is in samples per unit of offset. `eta` is (time,), or empty for hyperbolas.
    ``table[i]`` holds the taps for a point ``i / (len(table) - 1)`` of the way from one sample to
    the next.
    """
    count = amplitude.shape[1]
    padded = np.zeros(count + TAPS, np.float32)
    position = np.empty(count)
    phases, has_eta = len(table) - 1, len(eta) > 0
    for trace in range(len(offset)):
        for sample in range(count):
            padded[_BEFORE + sample] = amplitude[trace, sample]
        distance = offset[trace]
        for sample in range(count):
            tau = origin + sample
            moveout = (distance * slowness[sample]) ** 2
            if has_eta:
                square = tau * tau + moveout
                moveout *= square / (square + 2 * eta[sample] * moveout) if square > 0 else 1.0
            time = math.sqrt(tau * tau + moveout)
            is_live = (tau >= 0) & (time <= stretch * tau) & (time - origin <= count - 1 + 1e-9)
            position[sample] = max(time - origin, 0.0) if is_live else -1.0
        for sample in range(count):
            total = np.float32(0)
            if position[sample] >= 0:
                whole = int(position[sample])
                # Unsigned indices spare the test for negative ones.
                first = np.uint64(whole)
                phase = np.uint64((position[sample] - whole) * phases + 0.5)
                # A point between two zeros is in a mute, and the sinc must not ring into that.
                centre = first + np.uint64(_BEFORE)
                if padded[centre] != 0 or padded[centre + np.uint64(1)] != 0:
                    for tap in range(TAPS):
                        total += table[phase, tap] * padded[first + np.uint64(tap)]
            corrected[trace, sample] = total


@kernel
def stack_live(amplitude: NDArray[np.float32], stacked: NDArray[np.float32]) -> None:
    """The mean of a gather's live traces. A trace is live between its outer non-zero samples."""
    count = amplitude.shape[1]
    total = np.zeros(count)
    change_of_fold = np.zeros(count + 1, np.int64)
    for trace in amplitude:
        first, end = 0, count
        while first < end and trace[first] == 0:
            first += 1
        while first < end and trace[end - 1] == 0:
            end -= 1
        change_of_fold[first] += 1
        change_of_fold[end] -= 1
        for sample in range(count):
            total[sample] += trace[sample]
    fold = 0
    for sample in range(count):
        fold += change_of_fold[sample]
        stacked[sample] = total[sample] / max(fold, 1)
