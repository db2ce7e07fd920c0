"""Semblance from the sums along each curve, which add across the gathers of a supergather.

Semblance is from Taner and Koehler (1969) and Neidell and Taner (1971), and AB semblance from
Fomel (2009).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staging import Array, Variable, loop, staged
from velflow.kernels.codegen.values import (
    FLOAT32,
    Value,
    full,
    maximum,
    minimum,
    multiply_add,
    where,
)
from velflow.kernels.workspace import zeros

#: The planes of a gather's sums, over the live traces: `Σa`, `Σa²` and their count. AB semblance
#: adds their mean distance `x̄`, `Σ(x − x̄)²` and `Σ(x − x̄)·a`, with the widest trace's `x` as 1.
STACK, ENERGY, FOLD, MEAN, VARIANCE, COVARIANCE = range(6)
PLANES = {"semblance": 3, "ab_semblance": 6}

_MOST_LANES = 16
_AT_ONCE = 4  # Vectors, so that one sum need not wait for the last.
# Band-limited interpolation rings for about so many samples around a strong event, where the
# energy does not. So much of the energy from there is added, or the ringing would look coherent.
_RINGING_SAMPLES, _RINGING_SHARE = 6, 1e-3


class Measure(NamedTuple):
    """`half_window` is in samples, and every `time_step`-th sample is kept."""

    half_window: int
    stretch: float
    min_fold: int
    time_step: int


class Members(NamedTuple):
    """The gathers whose sums make each panel: the first `count[panel]` of (panel, member)."""

    panel: Any
    count: Any
    slot: Any  # Its place among the sums.
    amplitude_scale: Any  # What brings its sums to the panel's scale.
    distance_scale: Any


def padded_length(samples: int) -> int:
    """The length of a row of sums. Past the `samples`, its fold is zero."""
    return samples + -samples % _MOST_LANES


def safe_scale(peak: float, fold: int, measure: Measure) -> float:
    """A power of two as high as the sums of squares allow, so that the fewest squares vanish."""
    growth = max(fold, 1) * math.sqrt(2 * measure.half_window + 1)
    return 2.0 ** min(62 - math.ceil(math.log2(growth)) - math.frexp(peak)[1], 127)


def explained_energy(sums: list[Value]) -> Value:
    """`N·Σâ²`, where `â` is the best constant or, given all six planes, the best line in offset."""
    explained = sums[STACK] * sums[STACK]
    if len(sums) > MEAN:
        slope = sums[COVARIANCE] * sums[COVARIANCE] / sums[VARIANCE] * sums[FOLD]
        explained += where(sums[VARIANCE] > 0, slope, 0)
    return explained


def share_explained(explained: Value, energy: Value, fold: Value, measure: Measure) -> Value:
    """Semblance, from the window's sums of `N·Σâ²` and `N·Σa²` and the fold at its centre."""
    return where((energy > 0) & (fold >= measure.min_fold), minimum(explained / energy, 1), 0)


def from_sums(
    sums: NDArray[np.float32],
    members: Members,
    measure: Measure,
    panels: NDArray[np.float32],
    *,
    rings: bool,
) -> None:
    """Set some of `panels` from `sums`, (slot, plane, row, time). `rings` if those are fast."""
    margin = padded_length(measure.half_window + _RINGING_SAMPLES + _AT_ONCE * _MOST_LANES)
    lines = zeros("lines", (5, sums.shape[3] + 2 * margin), np.float32)
    choice = instructions.chosen().vector_bytes // 4, sums.shape[1], rings
    _ratio_kernel(choice, sums, members, measure, lines, panels)


@staged
def _ratio_kernel(
    choice: tuple[int, int, bool],
    sums: Array,
    members: Members,
    measure: Measure,
    lines: Array,
    panels: Array,
) -> None:
    (lanes, planes, rings), samples = choice, sums.shape[3]
    margin = (lines.shape[1] - samples) >> 1
    explained, energy, fold, window_explained, window_energy = (lines.part(n) for n in range(5))
    # Row by row, so that the sums which neighbouring panels share stay in the cache.
    for row in loop(0, sums.shape[2]):
        for n in loop(0, members.panel.shape[0]):
            for start in loop(0, samples, lanes):
                total = _added(sums, members, (n, row, start), planes, lanes)
                explained[margin + start] = where(total[FOLD] > 0, explained_energy(total), 0)
                energy[margin + start] = total[FOLD] * total[ENERGY]
                fold[margin + start] = total[FOLD]
            for start in loop(margin, margin + samples, _AT_ONCE * lanes):
                _window(explained, window_explained, start, measure.half_window, lanes)
                _window(energy, window_energy, start, measure.half_window, lanes)
            result = panels.part(members.panel[n], row)
            for start in loop(0, samples, lanes):
                at = margin + start
                divisor = window_energy.load(at, lanes)
                if rings:
                    before = window_energy.load(at - _RINGING_SAMPLES, lanes)
                    after = window_energy.load(at + _RINGING_SAMPLES, lanes)
                    divisor = multiply_add(before + after, _RINGING_SHARE, divisor)
                values = window_explained.load(at, lanes), divisor, fold.load(at, lanes)
                result.store_within(start, share_explained(*values, measure), measure.time_step)


def _added(
    sums: Array, members: Members, place: tuple[Value, Value, Value], planes: int, lanes: int
) -> list[Value]:
    """A vector of each plane, over a panel's members. `place` is the panel, row and sample."""
    n, row, start = place

    def scaled(member: Value | int) -> list[Value]:
        own = sums.part(members.slot[n, member])
        a, x = members.amplitude_scale[n, member], members.distance_scale[n, member]
        scales = a, a * a, None, x, x * x, a * x
        values = [own.load((plane, row, start), lanes) for plane in range(planes)]
        return [v if s is None else v * s for v, s in zip(values, scales, strict=False)]

    totals = [Variable(value) for value in scaled(0)]
    for member in loop(1, members.count[n]):
        old, new = [total.value for total in totals], scaled(member)
        for total, value in zip(totals, new, strict=True):
            total.add(value)
        if planes > MEAN:
            # Moments about the joint mean, in a form that does not cancel (Chan et al., 1983).
            share, gap = new[FOLD] / maximum(totals[FOLD].value, 1), new[MEAN] - old[MEAN]
            totals[MEAN].set(where(old[FOLD] > 0, multiply_add(gap, share, old[MEAN]), new[MEAN]))
            totals[VARIANCE].add(gap * gap * share * old[FOLD])
            lean = new[STACK] * old[FOLD] - old[STACK] * new[FOLD]
            totals[COVARIANCE].add(gap * lean / maximum(totals[FOLD].value, 1))
    return [total.value for total in totals]


def _window(line: Array, result: Array, start: Value, half: Value, lanes: int) -> None:
    """Sum over the window directly: a running sum would drown weak events after strong ones."""
    totals = [Variable(full(0, FLOAT32, lanes)) for _ in range(_AT_ONCE)]
    for at in loop(start - half, start + half + 1):
        for n, total in enumerate(totals):
            total.add(line.load(at + n * lanes, lanes))
    for n, total in enumerate(totals):
        result[start + n * lanes] = total.value
