"""The loops of the probabilistic picker. Arrays are (time, velocity), even in ln(velocity)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel

# The smallest probability. It keeps every state possible, and avoids slow denormal numbers.
_FLOOR = np.float32(1e-25)


@kernel
def add_peaks(
    log_likelihood: NDArray[np.float32],
    grid: NDArray[np.float32],
    row: NDArray[np.int64],
    peaks: NDArray[np.float32],
    reach: float,
) -> None:
    """Add each peak's log likelihood ratio against noise to its `row`, at every velocity.

    A row of `peaks` holds its ln(velocity), the standard deviation of that, and its odds against
    noise as a primary and as a multiple. A multiple is slower than the primaries, mostly by less
    than `reach`.
    """
    one, half, odds = np.float32(1), np.float32(0.5), np.empty(len(grid), np.float32)
    for peak in range(len(peaks)):
        centre, deviation = peaks[peak, 0], peaks[peak, 1]
        primary, multiple = peaks[peak, 2], peaks[peak, 3]
        for index in range(len(grid)):
            gap = grid[index] - centre
            miss = gap / deviation
            # For a primary, Student's t with four degrees of freedom; for a multiple, a soft step.
            spread = one + miss * miss / np.float32(4)
            above = half + half * miss / np.sqrt(miss * miss + one)
            far = gap / np.float32(reach)
            odds[index] = one + primary / (spread * spread * np.sqrt(spread))
            odds[index] += multiple * above * above / (one + far * far)
        line = log_likelihood[row[peak]]
        for index in range(len(grid)):
            if odds[index] > np.float32(1.001):
                line[index] += np.log(odds[index])


@kernel
def _mix_and_shift(
    states: NDArray[np.float32],
    mixing: NDArray[np.float32],
    shift: NDArray[np.float64],
    result: NDArray[np.float32],
) -> None:
    """Row `i` of `result` is that of ``mixing @ states``, moved up the axis by ``shift[i]``."""
    layers, count = states.shape
    mixed = np.empty(count, np.float32)
    for layer in range(layers):
        mixed[:] = 0
        for other in range(layers):
            share, source = mixing[layer, other], states[other]
            if share > 0:
                for index in range(count):
                    mixed[index] += share * source[index]
        whole = math.floor(shift[layer])
        result[layer] = _FLOOR
        for move in range(whole, whole + 2):
            share = np.float32(1 - abs(shift[layer] - move))
            staying, target = mixed[max(-move, 0) :], result[layer, max(move, 0) :]
            for index in range(count - abs(move)):
                target[index] += share * staying[index]


@kernel
def _apply_likelihood(
    states: NDArray[np.float32], likelihood: NDArray[np.float32], reach: NDArray[np.int64]
) -> None:
    """Multiply by `likelihood`, and scale to a sum of one."""
    for layer in range(len(states)):
        states[layer, reach[layer] :] = _FLOOR
    total = np.zeros(len(likelihood), np.float32)
    for line in states:
        for index in range(len(total)):
            total[index] += line[index]
    scaled = likelihood / np.sum(total * likelihood)
    for line in states:
        for index in range(len(total)):
            line[index] = max(line[index] * scaled[index], _FLOOR)


@kernel
def forward_backward(
    likelihood: NDArray[np.float32],
    shift: NDArray[np.float64],
    reach: NDArray[np.int64],
    transition: NDArray[np.float32],
    start: NDArray[np.float32],
) -> NDArray[np.float64]:
    """The probability of each velocity at each time, given all times (Rabiner, 1989).

    The hidden state is a velocity and a kind of layer. Kind `i` is followed by kind `j` with
    probability ``transition[i, j]``. Kind `j` adds ``shift[time, j]`` to the velocity index in the
    step to `time`, and occurs only at the first ``reach[j]`` velocities.
    """
    times, count = likelihood.shape
    layers = len(start)
    forward = np.empty((times, layers, count), np.float32)
    for layer in range(layers):
        forward[0, layer] = start[layer]
    _apply_likelihood(forward[0], likelihood[0], reach)
    arriving = transition.T.copy()
    for time in range(1, times):
        _mix_and_shift(forward[time - 1], arriving, shift[time], forward[time])
        _apply_likelihood(forward[time], likelihood[time], reach)

    posterior = np.zeros((times, count))
    backward, moved = np.ones((layers, count), np.float32), np.empty((layers, count), np.float32)
    unmixed, unmoved = np.eye(layers).astype(np.float32), np.zeros(layers)
    for time in range(times - 1, -1, -1):
        for layer in range(layers):
            before, after, line = forward[time, layer], backward[layer], posterior[time]
            for index in range(count):
                line[index] += np.float64(before[index]) * after[index]
        posterior[time] /= posterior[time].sum()
        _apply_likelihood(backward, likelihood[time], reach)
        _mix_and_shift(backward, unmixed, -shift[time], moved)
        _mix_and_shift(moved, transition, unmoved, backward)
    return posterior
