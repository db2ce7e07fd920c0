"""The loops of the probabilistic picker. Arrays are (time, velocity), even in ln(velocity)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

# The smallest probability. It keeps every state possible, and avoids slow denormal numbers.
_FLOOR = np.float32(1e-25)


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


@kernel
def _redraw(
    states: NDArray[np.float32],
    taken: NDArray[np.float32],
    given: NDArray[np.float32],
    chances: tuple[float, float, float],
    direction: int,
) -> None:
    """Mix the kinds of layer: a share of their sum by `taken` goes to each by `given`."""
    change, drop, drop_steps = chances
    total = np.zeros(states.shape[1], np.float32)
    for layer in range(len(states)):
        line, weight = states[layer], taken[layer]
        for index in range(len(total)):
            total[index] += weight * line[index]
    # A drop has an exponential distribution, which is a running mean in its `direction`.
    mixed, kept = total * np.float32(change), math.exp(-1 / drop_steps)
    running, source, target = 0.0, total[::direction], mixed[::direction]
    for index in range(len(total)):
        running = kept * running + (1 - kept) * source[index]
        target[index] += drop * running
    stay = np.float32(1 - change - drop)
    for layer in range(len(states)):
        line, weight = states[layer], given[layer]
        for index in range(len(total)):
            line[index] = stay * line[index] + weight * mixed[index]


@kernel
def _shift(
    states: NDArray[np.float32], shift: NDArray[np.float64], result: NDArray[np.float32]
) -> None:
    """Row `i` of `result` is that of `states`, moved up the axis by ``shift[i]``."""
    for layer in range(len(states)):
        whole = math.floor(shift[layer])
        result[layer] = _FLOOR
        for move in range(whole, whole + 2):
            share = np.float32(1 - abs(shift[layer] - move))
            staying, target = states[layer, max(-move, 0) :], result[layer, max(move, 0) :]
            for index in range(states.shape[1] - abs(move)):
                target[index] += share * staying[index]


@kernel
def _apply_likelihood(states: NDArray[np.float32], likelihood: NDArray[np.float32]) -> None:
    """Multiply by `likelihood`, and scale to a sum of one."""
    total = np.zeros(len(likelihood), np.float32)
    for layer in range(len(states)):
        line = states[layer]
        for index in range(len(total)):
            total[index] += line[index]
    scaled = likelihood / np.sum(total * likelihood)
    for layer in range(len(states)):
        line = states[layer]
        for index in range(len(total)):
            line[index] = max(line[index] * scaled[index], _FLOOR)


@kernel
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
    (times, count), layers = likelihood.shape, len(start)
    forward, every = np.empty((times, layers, count), np.float32), np.ones_like(start)
    for layer in range(layers):
        forward[0, layer] = start[layer]
    _apply_likelihood(forward[0], likelihood[0])
    for time in range(1, times):
        mixed = forward[time - 1].copy()
        _redraw(mixed, every, start, chances, -1)
        _shift(mixed, shift[time], forward[time])
        _apply_likelihood(forward[time], likelihood[time])

    posterior = np.zeros((times, count))
    backward, moved = np.ones((layers, count), np.float32), np.empty((layers, count), np.float32)
    for time in range(times - 1, -1, -1):
        for layer in range(layers):
            before, after, line = forward[time, layer], backward[layer], posterior[time]
            for index in range(count):
                line[index] += np.float64(before[index]) * after[index]
        posterior[time] /= posterior[time].sum()
        _apply_likelihood(backward, likelihood[time])
        _shift(backward, -shift[time], moved)
        _redraw(moved, start, every, chances, 1)
        backward, moved = moved, backward
    return posterior
