"""`sum` and `veltran` by the fast transform."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.half_derivative import half_derivative
from velflow.operators.transforms.spreads import moveout_gains, rows_of


class FastOperator:
    """`veltran` with the weight `|s·x|^power`, or `sum` if that is None, by shifts in `t²`.

    The absolute offsets ascend. The methods are those of `ExactOperator`.
    """

    def __init__(
        self,
        time: TimeAxis,
        slowness_squared: NDArray[np.float64],
        offset: NDArray[np.float64],
        power: float | None,
    ) -> None:
        widest = float(offset[-1]) or 1.0
        self._time, self._is_veltran = time, power is not None
        self._distance, self._curvature = offset / widest, time.curvature(slowness_squared, widest)
        self._row_gain, self._trace_gain = (
            (None, 1.0)
            if power is None
            else moveout_gains(time, self._curvature, self._distance, power)
        )
        self._transform: Any = None

    def __getstate__(self) -> dict[str, Any]:
        # A plan suits the processor that it was made on.
        return self.__dict__ | {"_transform": None}

    def adjoint(
        self,
        amplitude: NDArray[np.float32],
        traces: NDArray[np.int64],
        panels: NDArray[np.float32],
        gathers: NDArray[np.int64],
    ) -> None:
        for rows, gather in zip(traces, gathers, strict=True):
            samples = rows_of(amplitude, rows)
            samples = half_derivative(samples, transposed=True) if self._is_veltran else samples
            self._planned().adjoint(samples, self._trace_gain, panels[gather : gather + 1])

    def forward(
        self,
        panels: NDArray[np.float32],
        gathers: NDArray[np.int64],
        amplitude: NDArray[np.float32],
        traces: NDArray[np.int64],
    ) -> None:
        from velflow.kernels.workspace import scratch

        sprayed = scratch("traces", (traces.shape[1], self._time.samples), np.float32)
        for rows, gather in zip(traces, gathers, strict=True):
            self._planned().forward(panels[gather], self._trace_gain, sprayed)
            amplitude[rows] = half_derivative(sprayed) if self._is_veltran else sprayed

    def _planned(self) -> Any:
        from velflow.kernels.stretched.bands import Timing
        from velflow.kernels.stretched.transform import StretchedTransform

        if self._transform is None:
            timing = Timing(self._time.samples, self._time.origin, weighted=self._is_veltran)
            squares = self._distance**2
            self._transform = StretchedTransform(timing, self._curvature, squares, self._row_gain)
        return self._transform
