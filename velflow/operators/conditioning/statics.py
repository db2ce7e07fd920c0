"""Static corrections: moving whole traces in time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.operators.sinc import sinc_weights

_TAPS = 16


def datum_static(
    elevation: NDArray[np.float64], datum: float, velocity: float
) -> NDArray[np.float64]:
    """The seconds to add for a source or receiver at `elevation` to stand on `datum`.

    That is (datum − elevation) / velocity: rays are taken as vertical through the material that is
    stripped off or filled in, which has the replacement `velocity`.
    """
    return (datum - elevation) / velocity


def shift_traces(traces: NDArray[np.float32], samples: NDArray[np.float64]) -> NDArray[np.float32]:
    """Each trace moved later by its number of `samples`, whole or not. Zeros come in at the end."""
    count, shifted = traces.shape[1], np.zeros_like(traces)
    whole, fraction = np.divmod(np.round(-samples, 6), 1)
    firsts = whole.astype(int) + _TAPS // 2
    for trace, weights, first, row in zip(
        traces, sinc_weights(fraction, _TAPS), firsts.tolist(), shifted, strict=True
    ):
        # Sample n of the result is sample n + first of the full convolution.
        part = np.convolve(trace, weights[::-1])[max(first, 0) : max(first + count, 0)]
        row[max(-first, 0) :][: len(part)] = part
    return shifted
