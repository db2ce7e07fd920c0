"""Finding the panel that, sprayed along its curves, gives back a gather.

Both solvers minimise `‖A·m − d‖² + ε²·‖m/w‖²`. Damped least squares has `w = 1`. The sparse solver
solves several times, each with `w` from the envelope of the last panel, so that strong events
take over what their neighbours explained.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.linear import LinearMethod
from velflow.operators.transforms.spreads import spreads
from velflow.operators.transforms.transform import VelocityTransform

Floats = NDArray[np.float32]

_GATHERS_AT_ONCE = 8
# When the sparse solver takes new weights, as shares of its iterations. The last pass is the
# longest, since the others only have to find where the events are.
_PASS_ENDS = (0.1, 0.26, 0.42, 0.62, 1.0)
# One half would minimise the L1 norm; a little more sharpens the peaks.
_WEIGHT_POWER = 0.6
_LEAST_ENVELOPE = 1e-4
_QUIETEST_LEVEL = 1e-3
_ENVELOPE_PERIODS, _LEVEL_PERIODS = 0.7, 10
# The fall in the gradient's energy at which float32 has nothing left to say.
_CONVERGED = 1e-11


@dataclass(frozen=True)
class Inversion:
    """The operator and the solver. No setting depends on the data's scale.

    Attributes
    ----------
    time : in seconds, of gathers and panels.
    slowness_squared : the panels' axis.
    iterations : in all; each costs one forward and one adjoint transform.
    damping : `ε`, as a share of the weighted operator's RMS gain. That makes it the expected
        ratio of noise to signal.
    threshold : the sparse solver gives no weight to what stays under this many times the panel's
        median at its time.
    frequency : the data's dominant frequency in Hz, which sets the envelope's length.
    """

    time: NDArray[np.float64]
    slowness_squared: NDArray[np.float64]
    method: LinearMethod
    sparse: bool
    iterations: int
    damping: float
    threshold: float
    frequency: float

    def solve(self, block: GatherBlock, spacing: Floats) -> tuple[Floats, Floats]:
        """The panels, (gather, axis, time), and each one's residual `‖A·m − d‖ / ‖d‖`.

        A trace of zeros is missing, not silent: the panel need not predict it. A gather with no
        other trace gets a panel of zeros and a residual of 0.
        """
        panels = np.zeros((len(block), len(self.slowness_squared), len(self.time)), np.float32)
        residual = np.zeros(len(block), np.float32)
        for operator, gathers, traces in self._batches(block, spacing):
            data = block.amplitude[traces]
            peak = np.abs(data).max(axis=(1, 2), keepdims=True)
            data /= peak
            found = self._solve_batch(operator, data)
            residual[gathers] = np.sqrt(
                _energy(operator.forward(found) - data) / _energy(data)
            ).flat
            panels[gathers] = found * peak
        return panels, residual

    def _batches(
        self, block: GatherBlock, spacing: Floats
    ) -> Iterator[tuple[VelocityTransform, NDArray[np.int64], NDArray[np.int64]]]:
        """Gathers whose live traces share offsets: their operator, their numbers and rows."""
        offset = np.where(block.amplitude.any(axis=1), block.offset, np.nan)
        widths = spacing.astype(np.float64) if self.method.antialias else np.zeros(len(block))
        for spread in spreads(offset, block.start, widths):
            if not len(spread.offset):
                continue
            operator = VelocityTransform(
                self.time,
                spread.offset,
                slowness_squared=self.slowness_squared,
                spacing=spread.spacing if self.method.uses_spacing else None,
                **asdict(self.method),
            )
            for first in range(0, len(spread.gathers), _GATHERS_AT_ONCE):
                batch = slice(first, first + _GATHERS_AT_ONCE)
                yield operator, spread.gathers[batch], spread.traces[batch]

    def _solve_batch(self, operator: VelocityTransform, data: Floats) -> Floats:
        # The response to white noise of unit energy measures the gain under any weights.
        noise = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), operator.dimsd)
        response = operator.adjoint(noise / np.float32(np.sqrt(noise.size)))
        period = 1 / (self.frequency * TimeAxis.of(self.time).step)

        def fit(weight: Floats, iterations: int) -> Floats:
            penalty = self.damping**2 * _energy(weight * response)
            return conjugate_gradients(operator, data, weight, penalty, iterations)

        ends = np.ceil(np.multiply(_PASS_ENDS if self.sparse else [1], self.iterations) - 1e-9)
        first, *later = np.diff(np.unique(ends), prepend=0).astype(int).tolist()
        panels = fit(np.ones((1, 1, 1), np.float32), first)
        background = self.threshold * _background(panels, period) if later else 0
        for iterations in later:
            panels = fit(_sparse_weights(panels, background, period), iterations)
        return panels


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
    previous = enough = np.zeros((len(data), 1, 1), np.float32)
    for iteration in range(iterations):
        gradient = operator.adjoint(misfit)
        gradient *= weight
        gradient -= penalty * solution
        energy = _energy(gradient)
        enough = enough if iteration else _CONVERGED * energy
        energy[energy <= enough] = 0
        if not energy.any():
            break
        direction *= _ratio(energy, previous)
        direction += gradient
        change = operator.forward(np.multiply(weight, direction, out=gradient))
        step = _ratio(energy, _energy(change) + penalty * _energy(direction))
        solution += np.multiply(step, direction, out=gradient)
        misfit -= step * change
        previous = energy
    return weight * solution


def _sparse_weights(panels: Floats, background: Floats | float, period: float) -> Floats:
    envelope = _envelope(panels, period)
    # Against the strongest event at or below each time, so that deep ones are not starved on
    # data that decay.
    window = _samples(_LEVEL_PERIODS * period, panels)
    level = scipy.ndimage.maximum_filter1d(envelope.max(axis=1, keepdims=True), window)
    level = np.maximum.accumulate(level[..., ::-1], axis=-1)[..., ::-1]
    level = scipy.ndimage.uniform_filter1d(level, window) + _QUIETEST_LEVEL * level[..., :1]
    share = _ratio(np.maximum(envelope - background, 0), level)
    return (share + _LEAST_ENVELOPE) ** _WEIGHT_POWER


def _background(panels: Floats, period: float) -> Floats:
    """The envelope that noise and smearing give at each time: events are a minority."""
    median = np.median(_envelope(panels, period), axis=1, keepdims=True)
    return scipy.ndimage.uniform_filter1d(median, _samples(_LEVEL_PERIODS / 2 * period, panels))


def _envelope(panels: Floats, period: float) -> Floats:
    window = _samples(_ENVELOPE_PERIODS * period, panels)
    return np.sqrt(np.maximum(scipy.ndimage.uniform_filter1d(np.square(panels), window), 0))


def _samples(length: float, panels: Floats) -> int:
    """An odd window of about this length, so that it is centred."""
    return max(int(min(length, panels.shape[-1])) | 1, 3)


def _energy(values: Floats) -> Floats:
    """Each gather's sum of squares. Not by BLAS, whose rounding depends on its thread count."""
    return np.square(values).reshape(len(values), -1).sum(axis=1)[:, None, None]


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
