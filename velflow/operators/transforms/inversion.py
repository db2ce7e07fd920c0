"""Finding the panel that, sprayed along its curves, gives back a gather.

Both solvers minimise `‖A·m − d‖² + ε²·‖m/w‖²`. Damped least squares has `w = 1`. The sparse solver
solves several times, each with `w` from the envelope of the last panel, which concentrates each
event's energy at its peak (Thorson and Claerbout, 1985; Sacchi and Ulrych, 1995).
"""

from __future__ import annotations

import functools
from dataclasses import asdict, dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.fast import FastOperator
from velflow.operators.transforms.linear import LinearMethod
from velflow.operators.transforms.solver import conjugate_gradients, energy_of
from velflow.operators.transforms.spreads import Spread, spreads
from velflow.operators.transforms.transform import VelocityTransform

Floats = NDArray[np.float32]

_GATHERS_AT_ONCE = 8
# When the sparse solver takes new weights, as shares of its iterations. The last pass is the
# longest, since the others only have to find where the events are.
_PASS_ENDS = (0.1, 0.26, 0.42, 0.62, 1.0)
_BACKGROUND_STEPS_PER_PERIOD = 2
# One half would minimise the L1 norm; a little more sharpens the peaks.
_WEIGHT_POWER = 0.6
_MIN_ENVELOPE = 1e-4  # relative to the reference level; no weight is quite zero
_MIN_LEVEL = 1e-3  # of the strongest event; added to the reference level
_ENVELOPE_PERIODS, _LEVEL_PERIODS = 0.7, 10  # window lengths, in dominant periods


@dataclass(frozen=True)
class Inversion:
    """The operator and the solver. No setting depends on the data's scale.

    Attributes
    ----------
    time : in seconds, of gathers and panels.
    slowness_squared : the panels' axis.
    iterations : in all; each costs one forward and one adjoint transform. A fast method's
        sparse solver needs half as many.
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

        A trace of zeros counts as missing: the panel need not predict it. A gather with no
        live trace gets a panel of zeros and a residual of 0.
        """
        panels = np.zeros((len(block), len(self.slowness_squared), len(self.time)), np.float32)
        residual = np.zeros(len(block), np.float32)
        offset = np.where(block.amplitude.any(axis=1), block.offset, np.nan)
        widths = spacing.astype(np.float64) if self.method.antialias else np.zeros(len(block))
        solve = self._solve_fast if self.method.fast else self._solve_exact
        for spread in spreads(offset, block.start, widths):
            if not len(spread.offset):
                continue
            for first in range(0, len(spread.gathers), _GATHERS_AT_ONCE):
                batch = slice(first, first + _GATHERS_AT_ONCE)
                data = block.amplitude[spread.traces[batch]]
                peak = np.abs(data).max(axis=(1, 2), keepdims=True)
                data /= peak
                found, misfit = solve(spread, data)
                residual[spread.gathers[batch]] = np.sqrt(energy_of(misfit) / energy_of(data)).flat
                panels[spread.gathers[batch]] = np.multiply(found, peak, out=found)
        return panels, residual

    @property
    def _period(self) -> float:
        """The dominant period, in samples."""
        return 1 / (self.frequency * TimeAxis.of(self.time).step)

    @property
    def _passes(self) -> list[int]:
        """The iterations under each set of weights."""
        ends = np.ceil(np.multiply(_PASS_ENDS if self.sparse else [1], self.iterations) - 1e-9)
        return np.diff(np.unique(ends), prepend=0).astype(int).tolist()

    def _solve_exact(self, spread: Spread, data: Floats) -> tuple[Floats, Floats]:
        """The panels of (gather, trace, time), and their misfits."""
        operator = VelocityTransform(
            self.time,
            spread.offset,
            slowness_squared=self.slowness_squared,
            spacing=spread.spacing if self.method.uses_spacing else None,
            **asdict(self.method),
        )
        response, period = operator.adjoint(_white_noise(operator.dimsd)), self._period

        def fit(weight: Floats, iterations: int) -> Floats:
            penalty = self.damping**2 * energy_of(weight * response)
            return conjugate_gradients(operator, data, weight, penalty, iterations)

        def envelope() -> Floats:
            window = _envelope_window(period, len(self.time))
            return np.sqrt(np.maximum(scipy.ndimage.uniform_filter1d(np.square(panels), window), 0))

        first, *later = self._passes
        panels = fit(np.ones((1, 1, 1), np.float32), first)
        if later:
            threshold = self.threshold * _background(envelope(), period)
        for iterations in later:
            panels = fit(_sparse_weights(envelope(), threshold, period), iterations)
        return panels, operator.forward(panels) - data

    def _solve_fast(self, spread: Spread, data: Floats) -> tuple[Floats, Floats]:
        from velflow.kernels.conjugate_gradients import moving_rms
        from velflow.operators.transforms.fast_solver import FastSolver, dot

        time, rows, period = TimeAxis.of(self.time), len(self.slowness_squared), self._period
        operator = FastOperator(time, self.slowness_squared, spread.offset, self.method.power)
        panels, misfit = np.empty((len(data), rows, time.samples), np.float32), np.empty_like(data)
        response = np.empty_like(panels[0])
        operator.sum(_white_noise(data.shape[1:]), response)
        for gather, traces in enumerate(data):
            solver, weight, threshold = FastSolver(operator, traces, rows), np.ones(1, "f4"), None
            for number, iterations in enumerate(self._passes, 1):
                weighted = np.multiply(weight, response, out=panels[gather])
                panel = solver.fit(weight, self.damping**2 * dot(weighted, weighted), iterations)
                if number == len(self._passes):
                    break
                envelope = moving_rms(panel, _envelope_window(period, time.samples))[None]
                if threshold is None:
                    every = max(int(min(period, time.samples) / _BACKGROUND_STEPS_PER_PERIOD), 1)
                    threshold = self.threshold * _background(envelope, period, every)
                weight = _sparse_weights(envelope, threshold, period)[0]
            panels[gather], misfit[gather] = panel, solver.misfit
        return panels, misfit


@functools.lru_cache(maxsize=4)
def _white_noise(shape: tuple[int, ...]) -> Floats:
    """Noise of unit energy, whose response measures an operator's gain under any weights."""
    noise = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), shape)
    return noise / np.float32(np.sqrt(noise.size))


def _envelope_window(period: float, samples: int) -> int:
    """The count of samples over which the RMS of a panel is its envelope."""
    return _odd(_ENVELOPE_PERIODS * period, samples)


def _background(envelope: Floats, period: float, every: int = 1) -> Floats:
    """The level of noise and smearing at each time: the envelope's median over the axis.

    `envelope` is (gather, axis, time). The level is smooth, so each `every`-th time is enough.
    """
    samples = envelope.shape[-1]
    median = np.median(envelope[..., ::every], axis=1, keepdims=True).repeat(every, axis=-1)
    window = _odd(_LEVEL_PERIODS / 2 * period, samples)
    return scipy.ndimage.uniform_filter1d(median[..., :samples], window)


def _sparse_weights(envelope: Floats, threshold: Floats, period: float) -> Floats:
    """Overwrite `envelope` with the weights, which are smallest where it is under `threshold`."""
    # The reference level is the strongest event at or after each time, so that deep events keep
    # their weight in data that decay.
    window = _odd(_LEVEL_PERIODS * period, envelope.shape[-1])
    level = scipy.ndimage.maximum_filter1d(envelope.max(axis=1, keepdims=True), window)
    level = np.maximum.accumulate(level[..., ::-1], axis=-1)[..., ::-1]
    level = scipy.ndimage.uniform_filter1d(level, window) + _MIN_LEVEL * level[..., :1]
    weights = np.maximum(envelope, threshold, out=envelope)
    weights -= threshold
    weights /= np.where(level > 0, level, np.inf)
    weights += _MIN_ENVELOPE
    return np.power(weights, _WEIGHT_POWER, out=weights)


def _odd(length: float, samples: int) -> int:
    """An odd window of about this length, so that it is centred."""
    return max(int(min(length, samples)) | 1, 3)
