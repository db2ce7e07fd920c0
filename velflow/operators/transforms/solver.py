"""Conjugate gradients for the exact transforms, on several gathers at once."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.operators.transforms.transform import VelocityTransform

Floats = NDArray[np.float32]

#: Stop when the gradient's energy falls to this fraction of its first, the limit of float32.
CONVERGED = 1e-11


def conjugate_gradients(
    operator: VelocityTransform, data: Floats, weight: Floats, penalty: Floats, iterations: int
) -> Floats:
    """For each gather of `data`, the `m` that minimises `‖A·m − d‖² + penalty·‖m/weight‖²`.

    These are the iterates of SciPy's `lsqr`, which takes one gather at a time. Gathers that go
    through the kernels together cost a third as much.
    """
    misfit = data.copy()
    solution = np.zeros((len(data), *operator.dims), np.float32)
    direction = np.zeros_like(solution)
    previous = tolerance = np.zeros((len(data), 1, 1), np.float32)
    for iteration in range(iterations):
        gradient = operator.adjoint(misfit)
        gradient *= weight
        gradient -= penalty * solution
        energy = energy_of(gradient)
        tolerance = tolerance if iteration else CONVERGED * energy
        energy[energy <= tolerance] = 0
        if not energy.any():
            break
        direction *= _ratio(energy, previous)
        direction += gradient
        change = operator.forward(np.multiply(weight, direction, out=gradient))
        step = _ratio(energy, energy_of(change) + penalty * energy_of(direction))
        solution += np.multiply(step, direction, out=gradient)
        misfit -= step * change
        previous = energy
    return weight * solution


def energy_of(values: Floats) -> Floats:
    """Each gather's sum of squares. Not by BLAS, whose rounding depends on its thread count."""
    return np.square(values).reshape(len(values), -1).sum(axis=1)[:, None, None]


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
