"""Conjugate gradients on one gather, for the fast transform.

The transform is so cheap that NumPy's passes over the panel would cost more, so kernels fuse them.
When the weights change, the solver continues from its last solution, which halves the iterations.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.conjugate_gradients import PADDING, update_direction, update_solution
from velflow.kernels.workspace import scratch
from velflow.operators.transforms.fast import FastOperator
from velflow.operators.transforms.solver import CONVERGED

Floats = NDArray[np.float32]


class FastSolver:
    """Finds the `u` that minimises `‖A·(weight·u) − data‖² + penalty·‖u‖²`.

    It uses this thread's scratch memory, so it is valid only until the thread makes another.
    """

    def __init__(self, operator: FastOperator, data: Floats, rows: int) -> None:
        self._operator, self._data, self._shape = operator, data, (rows, data.shape[1])
        self._size = rows * data.shape[1]
        arrays = scratch("solver", (4, self._size + -self._size % PADDING), np.float32)
        arrays.fill(0)
        self._solution, self._direction, self._gradient, self._weight = arrays
        self._is_started = False
        self.misfit = data.copy()

    def fit(self, weight: Floats, penalty: float, iterations: int) -> Floats:
        """The panel `weight·u` after `iterations` more iterations. The next fit overwrites it."""
        solution, direction, gradient = self._solution, self._direction, self._gradient
        self._panel(self._weight)[:] = weight
        if self._is_started:
            self._warm_start(penalty)
        self._is_started = True
        step = previous = tolerance = 0.0
        for _ in range(iterations):
            self._operator.sum(self.misfit, self._panel(gradient))
            energy = update_solution(solution, step, direction, gradient, self._weight, penalty)
            step, tolerance = 0.0, tolerance or CONVERGED * energy
            if energy <= tolerance:
                break
            beta = energy / previous if previous else 0.0
            size = update_direction(direction, beta, gradient, self._weight)
            change = self._operator.spray(self._panel(gradient))
            step, previous = _ratio(energy, dot(change, change) + penalty * size), energy
            self.misfit -= np.multiply(change, np.float32(step), out=change)
        solution += np.multiply(direction, np.float32(step), out=gradient)
        return self._panel(np.multiply(self._weight, solution, out=gradient))

    def _warm_start(self, penalty: float) -> None:
        """Keep `u`, so that the panel takes on the new weights, and scale it to fit best."""
        panel = np.multiply(self._weight, self._solution, out=self._gradient)
        modelled = self._operator.spray(self._panel(panel))
        solution = self._panel(self._solution)
        cost = dot(modelled, modelled) + penalty * dot(solution, solution)
        scale = np.float32(_ratio(dot(modelled, self._data), cost))
        self._solution *= scale
        self.misfit = self._data - scale * modelled

    def _panel(self, flat: Floats) -> Floats:
        return flat[: self._size].reshape(self._shape)


def dot(one: Floats, other: Floats) -> float:
    """The inner product of two matrices. Not by BLAS, whose rounding varies with its threads."""
    return float(np.einsum("ij,ij->i", one, other).sum(dtype=np.float64))


def _ratio(above: float, below: float) -> float:
    return above / below if below > 0 else 0.0
