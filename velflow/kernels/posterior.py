"""The loops of the probabilistic picker. Arrays are (time, velocity), even in ln(velocity)."""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel
from velflow.kernels.codegen.staged_kernel import LANES, Array, Variable, loop, staged_portably
from velflow.kernels.codegen.values import (
    FLOAT32,
    FLOAT64,
    INT32,
    INT64,
    Value,
    across_lanes,
    floor,
    full,
    lane_numbers,
    maximum,
    where,
)

# The smallest probability. It keeps every state possible, and avoids slow denormal numbers.
_FLOOR = 1e-25


@kernel
def multiply_odds(
    odds: NDArray[np.float64],
    grid: NDArray[np.float32],
    row: NDArray[np.int64],
    peaks: NDArray[np.float32],
) -> None:
    """Multiply each peak's `row` by its likelihood ratio against a stray, at every velocity.

    A row of `peaks` holds its ln(velocity), the standard deviation of that, and its odds as a
    primary and as a multiple, which is slower than the primaries.
    """
    one, half = np.float32(1), np.float32(0.5)
    for peak in range(len(peaks)):
        centre, precision = peaks[peak, 0], one / peaks[peak, 1]
        primary, multiple, line = peaks[peak, 2], peaks[peak, 3], odds[row[peak]]
        for index in range(len(grid)):
            miss = (grid[index] - centre) * precision
            # For a primary, Student's t with three degrees of freedom; for a multiple, a soft step.
            cosine = one / np.sqrt(one + miss * miss)
            above, near = half + half * miss * cosine, cosine * cosine
            line[index] *= one + primary * near * near + multiple * above


class _Chain(NamedTuple):
    """The model, and working arrays. Velocities are padded with zeros to whole vectors."""

    count: Any  # of velocities
    likelihood: Any
    shift: Any
    start: Any
    change: Any
    drop: Any
    kept: Any  # The chance that a drop goes on for one more step.
    lines: Any  # (2, velocity)
    padded: Any  # (layer, velocity), with zeros on both sides for the largest shift


def forward_backward(
    likelihood: NDArray[np.float32],
    shift: NDArray[np.float64],
    start: NDArray[np.float32],
    chances: tuple[float, float, float],
) -> NDArray[np.float64]:
    """The probability of each velocity at each time, given all times (Rabiner, 1989).

    The hidden state is a velocity and a kind of layer. Kind `j` is drawn with the chance
    ``start[j]``, and adds ``shift[time, j]`` to the velocity index in the step to `time`. `chances`
    are those, in one step, of a new kind and of a drop in velocity, and a drop's mean size.
    """
    (times, count), layers, (change, drop, drop_steps) = likelihood.shape, len(start), chances
    width, margin = count + -count % LANES, math.ceil(np.abs(shift).max()) + 1
    chain = _Chain(
        count,
        np.pad(likelihood, ((0, 0), (0, width - count))),
        shift,
        start,
        change,
        drop,
        math.exp(-1 / drop_steps),
        np.zeros((2, width), np.float32),
        np.zeros((layers, width + 2 * margin), np.float32),
    )
    forward, backward = np.empty((times, layers, width), np.float32), np.ones((layers, width), "f4")
    forward[0], posterior = start[:, None], np.empty((times, width))
    _forward_backward_kernel(chain, forward, backward, posterior)
    return posterior[:, :count] / posterior[:, :count].sum(axis=1, keepdims=True)


@staged_portably
def _forward_backward_kernel(
    chain: _Chain, forward: Array, backward: Array, posterior: Array
) -> None:
    (times, layers, width), padded = forward.shape, chain.padded

    def in_padded(layer: Value) -> Array:
        return padded.part(layer).after((padded.shape[1] - width) >> 1)

    _apply_likelihood(chain, forward.part(0).part, 0, forward.part(0).part)
    for time in loop(1, times):
        _redraw(chain, forward.part(time - 1).part, in_padded, is_forward=True)
        _shift(chain, time, 1, forward.part(time))
        _apply_likelihood(chain, forward.part(time).part, time, forward.part(time).part)

    for done in loop(0, times):
        time = times - 1 - done
        for at in loop(0, width, LANES):
            total = Variable(full(0, FLOAT64, LANES))
            for layer in loop(0, layers):
                before = forward.load((time, layer, at), LANES).to(FLOAT64)
                total.add(before * backward.load((layer, at), LANES).to(FLOAT64))
            posterior[time, at] = total.value
        _apply_likelihood(chain, backward.part, time, in_padded)
        _shift(chain, time, -1, backward)
        _redraw(chain, backward.part, backward.part, is_forward=False)


#: The probabilities of the velocities, for a kind of layer.
_States = Callable[[Value], Array]


def _sum_layers(chain: _Chain, states: _States, at: Value, *, weighted: bool = False) -> Value:
    total = Variable(full(0, FLOAT32, LANES))
    for layer in loop(0, chain.start.shape[0]):
        total.add(states(layer).load(at, LANES) * (chain.start[layer] if weighted else 1))
    return total.value


def _redraw(chain: _Chain, states: _States, result: _States, *, is_forward: bool) -> None:
    """Mix the kinds of layer: a share of their sum goes to each by `start`, or the transpose."""
    total, mixed = chain.lines.part(0), chain.lines.part(1)
    for at in loop(0, chain.count, LANES):
        total[at] = _sum_layers(chain, states, at, weighted=not is_forward)
    # A drop has an exponential distribution, which is a running mean along the velocities.
    running = Variable(full(0, FLOAT64))
    for done in loop(0, chain.count):
        index = chain.count - 1 - done if is_forward else done
        source = total[index].to(FLOAT64)
        running.set(chain.kept * running.value + (1 - chain.kept) * source)
        mixed[index] = chain.change * source + chain.drop * running.value
    for layer in loop(0, chain.start.shape[0]):
        for at in loop(0, chain.count, LANES):
            drawn = mixed.load(at, LANES) * (chain.start[layer] if is_forward else 1)
            staying = states(layer).load(at, LANES) * (1 - chain.change - chain.drop)
            result(layer)[at] = staying + drawn


def _shift(chain: _Chain, time: Value, sign: int, result: Array) -> None:
    """Set `result` to the `padded` states, moved along the axis by `sign` times their shifts."""
    margin = (chain.padded.shape[1] - result.shape[1]) >> 1
    for layer in loop(0, result.shape[0]):
        shift = sign * chain.shift[time, layer]
        share, first = shift - floor(shift), margin - floor(shift).to(INT64)
        for at in loop(0, chain.count, LANES):
            near, far = (chain.padded.load((layer, first + at - n), LANES) for n in range(2))
            result[layer, at] = _FLOOR + near * (1 - share) + far * share


def _apply_likelihood(chain: _Chain, states: _States, time: Value | int, result: _States) -> None:
    """Multiply by the likelihood, and scale to a sum of one."""
    likelihood, total = chain.likelihood.part(time), Variable(full(0, FLOAT32, LANES))
    for at in loop(0, chain.count, LANES):
        total.add(_sum_layers(chain, states, at) * likelihood.load(at, LANES))
    divisor = across_lanes(add, total.value)
    for at in loop(0, chain.count, LANES):
        scaled = likelihood.load(at, LANES) / divisor
        floors = where(lane_numbers(INT32, LANES) < chain.count - at, full(_FLOOR, FLOAT32), 0)
        for layer in loop(0, chain.start.shape[0]):
            result(layer)[at] = maximum(states(layer).load(at, LANES) * scaled, floors)
