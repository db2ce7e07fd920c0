"""A bank of one-pole filters along time. A vector runs across traces."""

from __future__ import annotations

from typing import NamedTuple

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


class Bank(NamedTuple):
    """The filter `direct + (1 − Z)·Σ gain/(1 − pole·Z)`."""

    direct: float
    poles: tuple[float, ...]
    gains: tuple[float, ...]


def filtered(bank: Bank, traces: NDArray[np.float32], *, backward: bool) -> NDArray[np.float32]:
    """Filter (trace, time) from the first sample on, or from the last, which is the transpose."""
    result = np.empty(traces.shape, np.float32)
    lanes = instructions.chosen().vector_bytes // 4
    _bank_kernel((bank, lanes), read_only(traces), int(backward), result)
    return result


@staged
def _bank_kernel(choice: tuple[Bank, int], traces: Array, backward: Value, result: Array) -> None:
    (bank, lanes), (count, samples) = choice, traces.shape
    square, zero = Array.on_stack(FLOAT32, lanes, lanes), full(0, FLOAT32, lanes)

    def transpose() -> None:
        for row, vector in enumerate(
            interleave([square.load((n, 0), lanes) for n in range(lanes)])
        ):
            square[row, 0] = vector

    for top in loop(0, count, lanes):
        height = minimum(count - top, lanes)
        previous, states = Variable(zero), [Variable(zero) for _ in bank.poles]
        for row in loop(height, lanes):
            square[row, 0] = zero
        for done in loop(0, samples, lanes):
            start = where(backward > 0, ((samples - 1) & -lanes) - done, done)
            for row in loop(0, height):
                square[row, 0] = traces.part(top + row).load_within(start, lanes)
            transpose()
            for step in loop(0, lanes):
                at = where(backward > 0, lanes - 1 - step, step), 0
                sample = square.load(at, lanes)
                change, sums = (
                    sample - previous.value,
                    [sample * bank.direct, *[zero] * (_CHAINS - 1)],
                )
                previous.set(sample)
                for n, state in enumerate(states):
                    state.set(multiply_add(state.value, bank.poles[n], change))
                    sums[n % _CHAINS] = multiply_add(state.value, bank.gains[n], sums[n % _CHAINS])
                square[at] = sum(sums[1:], sums[0])
            transpose()
            for row in loop(0, height):
                result.part(top + row).store_within(start, square.load((row, 0), lanes))
