"""The causal half derivative `H = √(1 − Z)` along time, and its transpose.

H = (1 − Z)·∫ sech(u) / (1 − Z/(1 + e²ᵘ)) du/π, and the trapezoid rule converges fast on that
integral. So a few one-pole filters give H, several times faster than a Fourier transform does:

    H ≈ direct + (1 − Z)·Σ gain / (1 − pole·Z)
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, staged
from velflow.kernels.codegen.values import (
    FLOAT32,
    Value,
    full,
    interleave,
    minimum,
    multiply_add,
    where,
)
from velflow.kernels.workspace import read_only

_CHAINS = 4  # Partial sums, so that one product need not wait for the last.
_STEP = 0.5
_NODES = np.arange(-80, 81) * _STEP
_WEIGHTS = _STEP / np.pi / np.cosh(_NODES)
# At the slow nodes the pole is taken as 1, which cancels 1 − Z, and at the fast ones as 0.
_SLOW, _FAST = _NODES < -7, _NODES > 3
_POLES = (*(1 / (1 + np.exp(2 * _NODES[~_SLOW & ~_FAST]))).tolist(), 0.0)
_GAINS = (*_WEIGHTS[~_SLOW & ~_FAST].tolist(), float(_WEIGHTS[_FAST].sum()))
_DIRECT = float(_WEIGHTS[_SLOW].sum())


def half_derivative(
    traces: NDArray[np.float32], *, transposed: bool = False
) -> NDArray[np.float32]:
    """Convolve (trace, time) with `h₀ = 1, hₙ = hₙ₋₁·(n − 1.5)/n`, with no wrap-around."""
    result = np.empty(traces.shape, np.float32)
    _filter_kernel(instructions.chosen().float32_lanes, read_only(traces), int(transposed), result)
    return result


@staged
def _filter_kernel(lanes: int, traces: Array, backward: Value, result: Array) -> None:
    """Each lane filters one trace. Running `backward` in time gives the transpose."""
    count, samples = traces.shape
    tile, zero = Array.on_stack(FLOAT32, lanes, lanes), full(0, FLOAT32, lanes)

    def transpose() -> None:
        rows = [tile.load((n, 0), lanes) for n in range(lanes)]
        for row, vector in enumerate(interleave(rows)):
            tile[row, 0] = vector

    for top in loop(0, count, lanes):
        height = minimum(count - top, lanes)
        previous, states = Variable(zero), [Variable(zero) for _ in _POLES]
        for row in loop(height, lanes):
            tile[row, 0] = zero
        for done in loop(0, samples, lanes):
            start = where(backward > 0, ((samples - 1) & -lanes) - done, done)
            for row in loop(0, height):
                tile[row, 0] = traces.part(top + row).load_within(start, lanes)
            transpose()
            for step in loop(0, lanes):
                at = where(backward > 0, lanes - 1 - step, step), 0
                sample = tile.load(at, lanes)
                change = sample - previous.value
                sums = [sample * _DIRECT, *[zero] * (_CHAINS - 1)]
                previous.set(sample)
                for n, state in enumerate(states):
                    state.set(multiply_add(state.value, _POLES[n], change))
                    sums[n % _CHAINS] = multiply_add(state.value, _GAINS[n], sums[n % _CHAINS])
                tile[at] = sum(sums[1:], sums[0])
            transpose()
            for row in loop(0, height):
                result.part(top + row).store_within(start, tile.load((row, 0), lanes))
