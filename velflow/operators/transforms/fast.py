"""`sum` and `veltran` by the fast transform."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.spreads import is_run, moveout_gains, rows_of


class FastOperator:
    """`veltran` with the weight `|s·x|^power`, or `sum` if that is None, by shifts in `t²`.

    The absolute offsets ascend. `adjoint` and `forward` are as in `ExactOperator`. Without
    `keep_plan`, it is valid only until this thread uses another, but saves a copy.
    """

    def __init__(
        self,
        time: TimeAxis,
        slowness_squared: NDArray[np.float64],
        offset: NDArray[np.float64],
        power: float | None,
        *,
        keep_plan: bool = True,
    ) -> None:
        widest = float(offset[-1]) or 1.0
        self._time, self._is_veltran = time, power is not None
        self._distance, self._curvature = offset / widest, time.curvature(slowness_squared, widest)
        self._row_gain: NDArray[np.float64] | None = None
        self._trace_gain: NDArray[np.float64] | float = 1.0
        if power is not None:
            gains = moveout_gains(time, self._curvature, self._distance, power)
            self._row_gain, self._trace_gain = gains
        self._lasting = keep_plan
        self._transform: Any = None

    def __getstate__(self) -> dict[str, Any]:
        # A plan is specific to the processor that made it.
        return self.__dict__ | {"_transform": None}

    def adjoint(
        self,
        amplitude: NDArray[np.float32],
        traces: NDArray[np.int64],
        panels: NDArray[np.float32],
        gathers: NDArray[np.int64],
    ) -> None:
        for rows, gather in zip(traces, gathers, strict=True):
            self.sum(rows_of(amplitude, rows), panels[gather])

    def forward(
        self,
        panels: NDArray[np.float32],
        gathers: NDArray[np.int64],
        amplitude: NDArray[np.float32],
        traces: NDArray[np.int64],
    ) -> None:
        for rows, gather in zip(traces, gathers, strict=True):
            if is_run(rows) and not self._is_veltran:
                self._planned().forward(panels[gather], 1.0, amplitude[rows[0] : rows[-1] + 1])
            else:
                amplitude[rows] = self.spray(panels[gather])

    def sum(self, traces: NDArray[np.float32], panel: NDArray[np.float32]) -> None:
        """Set `panel` from one gather's `traces`."""
        self._planned().adjoint(
            self._filter(traces, transposed=True), self._trace_gain, panel[None]
        )

    def spray(self, panel: NDArray[np.float32]) -> NDArray[np.float32]:
        """The traces of one `panel`."""
        traces = np.empty((len(self._distance), self._time.samples), np.float32)
        self._planned().forward(panel, self._trace_gain, traces)
        return self._filter(traces, transposed=False)

    def _filter(self, traces: NDArray[np.float32], *, transposed: bool) -> NDArray[np.float32]:
        from velflow.kernels.half_derivative import half_derivative

        return half_derivative(traces, transposed=transposed) if self._is_veltran else traces

    def _planned(self) -> Any:
        from velflow.kernels.fast_radon.bands import Timing
        from velflow.kernels.fast_radon.transform import StretchedTransform

        if self._transform is None:
            timing = Timing(self._time.samples, self._time.origin, weighted=self._is_veltran)
            squares = self._distance**2
            self._transform = StretchedTransform(
                timing, self._curvature, squares, self._row_gain, keep_plan=self._lasting
            )
        return self._transform
