"""Sums along the lines of the offset-squared frame, read straight from the recorded traces.

Times are in samples, and `origin` is that of the first. A trial slowness is in samples per unit of
offset, so that `e/d = (offset·slowness/τ)²`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel


@kernel
def slant_sums(
    gather: NDArray[np.float32],
    offset: NDArray[np.float64],
    origin: float,
    slowness: NDArray[np.float64],
    dips: NDArray[np.float64],
    aperture: float,
) -> NDArray[np.float32]:
    """(2, dip, time): the sum of the samples along each dip, and that of their squares.

    The trial `slowness` at each time is held along its lines. They end at `e/d = aperture`.
    """
    samples = gather.shape[1]
    sums = np.zeros((2, len(dips), samples), np.float32)
    tau = origin + np.arange(samples)
    tau_squared, place = (tau**2).astype(np.float32), np.empty(samples, np.float32)
    shift, end = np.float32(origin), np.float32(samples - 1)
    for trace, x in zip(gather, offset):  # noqa: B905 (Numba has no `strict`)
        moveout = ((x * slowness) ** 2).astype(np.float32)
        first = samples
        while (
            first > 0
            and tau[first - 1] > 0
            and moveout[first - 1] <= aperture * tau[first - 1] ** 2
        ):
            first -= 1
        for row, dip in enumerate(dips):
            factor = np.float32(1 + 2 * dip)
            squares, moveouts = tau_squared[first:], moveout[first:]
            stack, energy = sums[0, row, first:], sums[1, row, first:]
            for index in range(len(squares)):
                place[index] = np.sqrt(squares[index] + factor * moveouts[index]) - shift
            for index in range(len(squares)):
                if 0 <= place[index] < end:
                    sample = np.uint32(place[index])
                    near, far = trace[sample], trace[sample + np.uint32(1)]
                    value = near + (place[index] - np.float32(sample)) * (far - near)
                    stack[index] += value
                    energy[index] += value * value
    return sums
