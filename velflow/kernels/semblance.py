"""Semblance from the sums along each curve, which add across the gathers of a supergather.

Semblance is from Taner and Koehler (1969) and Neidell and Taner (1971), and AB semblance from
Fomel (2009).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, running_sum, staged, when
from velflow.kernels.codegen.values import (
    FLOAT32,
    Value,
    delayed,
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

_MAX_LANES = 16
RUN = 4  # A window is summed in runs of this many samples, and then its last few one by one.
# In the fast transform the stack rings around a strong event, but the energy does not, so the
# ringing would look coherent. This share of the energy beside the window is therefore added to the
# denominator. It is reduced under this fold, or it would hide the weak noise before first breaks.
_RINGING_SHARE, _RINGING_FOLD = 1e-2, 20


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
    slot: Any  # The member's index in the array of sums.
    amplitude_scale: Any  # The factors that bring its sums to the panel's scale.
    distance_scale: Any


def padded_length(samples: int) -> int:
    """The length of a row of sums. Past the `samples`, its fold is zero."""
    return samples + -samples % _MAX_LANES


def safe_scale(peak: float, fold: int, measure: Measure) -> float:
    """The largest power of two that cannot overflow the sums of squares, so that few underflow."""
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
    fast: bool,
) -> None:
    """Set the `members`' panels from `sums` (slot, plane, row, time), exact ones or `fast`."""
    margin = padded_length(measure.half_window + RUN)
    lines = zeros("lines", (5, sums.shape[3] + 2 * margin + _MAX_LANES), np.float32)
    choice = instructions.chosen().float32_lanes, sums.shape[1], fast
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
    (lanes, planes, fast), samples = choice, sums.shape[3]
    margin = (lines.shape[1] - _MAX_LANES - samples) >> 1
    explained, energy = Series(lines.part(0), lines.part(1)), Series(lines.part(2), lines.part(3))
    fold, zero = lines.part(4), full(0, FLOAT32, lanes)
    # Row by row, so that the sums which neighbouring panels share stay in the cache.
    for row in loop(0, sums.shape[2]):
        for n in loop(0, members.panel.shape[0]):
            keep_explained, keep_energy = explained.writer(lanes), energy.writer(lanes)
            so_far = Variable(zero)
            for total, start in _added(sums, members, (n, row), planes, lanes):
                if fast and planes <= MEAN:  # The sums hold the fold's changes.
                    total[FOLD] = running_sum(total[FOLD], so_far)
                keep_explained(margin + start, where(total[FOLD] > 0, explained_energy(total), 0))
                keep_energy(margin + start, total[FOLD] * total[ENERGY])
                fold[margin + start] = total[FOLD]
            keep_explained(margin + samples, zero)
            keep_energy(margin + samples, zero)

            result = panels.part(members.panel[n], row)
            for start in loop(0, samples, lanes):
                at = margin + start
                (share,) = shares([(explained, energy, fold)], at, measure, lanes, fast=fast)
                result.store_within(start, share, measure.time_step)


def shares(
    lines: Sequence[tuple[Series, Series, Line]],
    at: Value,
    measure: Measure,
    lanes: int,
    *,
    fast: bool,
) -> list[Value]:
    """A vector of semblance for each of `lines`, which are `N·Σâ²`, `N·Σa²` and the fold."""
    first, last, results = at - measure.half_window, at + measure.half_window, []
    sums = _windows([series for line in lines for series in line[:2]], first, last, lanes)
    for (_, energy, fold), numerator, denominator in zip(lines, sums[::2], sums[1::2], strict=True):
        count = fold.load(at, lanes)
        if fast:
            beside = [energy.runs.load(n, lanes) for n in (first - 1, last + RUN)]
            part = minimum(count * (_RINGING_SHARE / _RINGING_FOLD), _RINGING_SHARE)
            denominator = multiply_add(beside[0] + beside[1], part, denominator)
        results.append(share_explained(numerator, denominator, count, measure))
    return results


class Line(Protocol):
    """Values along time."""

    def load(self, index: Any, lanes: int) -> Value: ...

    def __setitem__(self, index: Any, value: Value) -> None: ...


class Series(NamedTuple):
    """A series along time, and the sums of the runs of it that end at each sample."""

    values: Line
    runs: Line

    def writer(self, lanes: int) -> Callable[[Value, Value], None]:
        """A function that stores a vector and its run sums. Call it in order of time."""
        previous = [Variable(full(0, FLOAT32, lanes)) for _ in range(RUN.bit_length() - 1)]

        def write(at: Value, total: Value) -> None:
            self.values[at] = total
            for power, last in enumerate(previous):
                pair = last.value, total
                last.set(total)
                total += delayed(pair, 1 << power)
            self.runs[at] = total

        return write


def _windows(lines: Sequence[Series], first: Value, last: Value, lanes: int) -> list[Value]:
    """Each series' sum from `first` to `last`, an odd count of samples.

    It is not a running sum, which would lose weak events after strong ones.
    """
    totals = [Variable(line.values.load(last, lanes)) for line in lines]
    for end in loop(first + RUN - 1, last, RUN):
        for total, line in zip(totals, lines, strict=True):
            total.add(line.runs.load(end, lanes))
    with when(((last - first) & 2) > 0):
        for total, line in zip(totals, lines, strict=True):
            total.add(line.values.load(last - 1, lanes) + line.values.load(last - 2, lanes))
    return [total.value for total in totals]


def _added(
    sums: Array, members: Members, place: tuple[Value, Value], planes: int, lanes: int
) -> Iterator[tuple[list[Value], Value]]:
    """Yield one panel row's sums over its members, a vector at a time, with the first sample."""
    (n, row), samples = place, sums.shape[3]
    count = members.count[n]

    def scaled(member: Value | int) -> Callable[[Value], list[Value]]:
        own = [sums.part(members.slot[n, member], plane, row) for plane in range(planes)]
        a, x = members.amplitude_scale[n, member], members.distance_scale[n, member]
        pairs = list(zip(own, (a, a * a, 1, x, x * x, a * x), strict=False))
        return lambda start: [line.load(start, lanes) * scale for line, scale in pairs]

    first = scaled(0)
    for start in loop(0, samples, lanes):
        totals = [Variable(value) for value in first(start)]
        for member in loop(1, count):
            _add_member(totals, scaled(member)(start))
        yield [total.value for total in totals], start


def _add_member(totals: list[Variable], new: list[Value]) -> None:
    old = [total.value for total in totals]
    for total, value in zip(totals, new, strict=True):
        total.add(value)
    if len(totals) > MEAN:
        # Moments about the joint mean, in a form that avoids cancellation.
        per_trace, gap = 1 / maximum(totals[FOLD].value, 1), new[MEAN] - old[MEAN]
        share = new[FOLD] * per_trace
        totals[MEAN].set(where(old[FOLD] > 0, multiply_add(gap, share, old[MEAN]), new[MEAN]))
        totals[VARIANCE].add(gap * gap * share * old[FOLD])
        imbalance = new[STACK] * old[FOLD] - old[STACK] * new[FOLD]
        totals[COVARIANCE].add(gap * imbalance * per_trace)
