"""Semblance and AB semblance: the share of the energy along a curve that a simple model explains."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.adjoint import batches, filled_tables, store_within, sweep, zero_totals
from velflow.kernels.curves import Curves, Plan, Variant
from velflow.kernels.footprints import Strip, Term
from velflow.kernels.reading import read
from velflow.kernels.staging import Array, Variable, loop, staged
from velflow.kernels.values import FLOAT32, Value, full, maximum, minimum, multiply_add, where
from velflow.kernels.workspace import scratch

_ROWS_AT_ONCE = 32
_EXPLAINED, _ENERGY, _FOLD = range(3)


class Measure(NamedTuple):
    """`half_window` is in samples, and every `time_step`-th sample is kept."""

    half_window: int
    stretch: float
    min_fold: int
    time_step: int


class _Constant:
    """The model of semblance: one amplitude at all offsets."""

    sums = 3

    @staticmethod
    def add(running: list[Variable], amplitude: Value, distance: Value) -> None:
        fold, energy, stack = running[:3]
        fold.value = where(amplitude.differs(0), fold.value + 1, fold.value)
        energy.value = multiply_add(amplitude, amplitude, energy.value)
        stack.value += amplitude

    @staticmethod
    def explained(totals: list[Value]) -> Value:
        """`N·Σâ²`."""
        return totals[2] * totals[2]


class _Line:
    """The model of AB semblance: a straight line in offset.

    Offsets count from the first live trace's, so that their variance does not cancel.
    """

    sums = 7

    @staticmethod
    def add(running: list[Variable], amplitude: Value, distance: Value) -> None:
        fold, _, _, nearest, sum_x, sum_xx, sum_xa = running
        nearest.value = where(fold.value > 0, nearest.value, distance)
        x = where(amplitude.differs(0), distance - nearest.value, 0)
        sum_x.value += x
        sum_xx.value = multiply_add(x, x, sum_xx.value)
        sum_xa.value = multiply_add(x, amplitude, sum_xa.value)
        _Constant.add(running, amplitude, distance)

    @staticmethod
    def explained(totals: list[Value]) -> Value:
        fold, _, stack, _, sum_x, sum_xx, sum_xa = totals
        covariance, variance = sum_xa - sum_x / fold * stack, sum_xx - sum_x / fold * sum_x
        slope = where(variance > 0, covariance * covariance / variance * fold, 0)
        return _Constant.explained(totals) + slope


_MODELS: dict[str, type[_Constant | _Line]] = {"semblance": _Constant, "ab_semblance": _Line}


def coherence(
    plan: Plan,
    method: str,
    measure: Measure,
    traces_of: Callable[[int], NDArray[np.float32]],
    panels: NDArray[np.float32],
    gathers: NDArray[np.int64],
) -> None:
    """For each `n`, set `panels[gathers[n]]` to the coherence of `traces_of(n)`, which it spoils."""
    sums, registers = _MODELS[method].sums, plan.variant.instructions.registers
    most = max(2, 1 << int(math.log2(registers / sums)))
    length = plan.curves.samples + 2 * measure.half_window + 64
    for variant, members in batches(plan.variant, len(gathers), most):
        scaled = (_scale(traces_of(member), 2 * measure.half_window + 1) for member in members)
        tables = filled_tables(variant, plan.curves, scaled)
        planes = scratch(
            "planes", (_ROWS_AT_ONCE, variant.gathers, 3, length // 16 * 16), np.float32
        )
        planes[..., : measure.half_window + plan.curves.first] = 0
        planes[..., measure.half_window + plan.curves.samples :] = 0
        for first in range(0, panels.shape[1], _ROWS_AT_ONCE):
            curves = plan.curves.of_rows(slice(first, first + _ROWS_AT_ONCE))
            totals = zero_totals(variant, curves, sums)
            arguments = curves, measure, tables, totals, planes, panels, gathers[members], first
            _coherence_kernel((variant, method), *arguments)


def _scale(traces: NDArray[np.float32], window: int) -> NDArray[np.float32]:
    """Scale by a power of two, as high as the sums of squares allow, so the fewest vanish."""
    peak = max(float(traces.max()), -float(traces.min()))
    exponent = 62 - math.ceil(math.log2(len(traces) * math.sqrt(window))) - math.frexp(peak)[1]
    while exponent:  # The factor itself may be beyond float32.
        step = min(exponent, 120)
        traces *= np.float32(2.0**step)
        exponent -= step
    return traces


@staged
def _coherence_kernel(
    choice: tuple[Variant, str],
    curves: Curves,
    measure: Measure,
    tables: Array,
    totals: Array,
    planes: Array,
    panels: Array,
    gathers: Array,
    first_row: Value,
) -> None:
    variant, model = choice[0], _MODELS[choice[1]]
    lanes = variant.lanes

    def add(term: Term, running: list[list[Variable]]) -> None:
        moveout = term.curve.moveout
        term.keep((moveout <= most) & (moveout >= least) if variant.is_general else moveout <= most)
        amplitudes = read(variant, tables.part(term.trace), term.taps())
        for sums, amplitude in zip(running, amplitudes, strict=True):
            model.add(sums, amplitude, curves.distance[term.trace])

    for start in loop(curves.first, curves.samples, lanes):
        strip = Strip(variant, curves, start)
        least, most = _live_moveouts(strip, measure.stretch)
        sweep(strip, tables, totals, model.sums, add, lambda row: None)
        for row in loop(0, totals.shape[0]):
            for member in loop(0, gathers.shape[0]):
                stored, plane = totals.part(row, member), planes.part(row, member)
                sums = [stored.load((each, 0), lanes) for each in range(model.sums)]
                at = start + measure.half_window
                plane[_EXPLAINED, at] = model.explained(sums)
                plane[_ENERGY, at] = sums[0] * sums[1]
                plane[_FOLD, at] = sums[0]
                for each in range(model.sums):
                    stored[each, 0] = full(0, variant.real, lanes)
    for row in loop(0, totals.shape[0]):
        for member in loop(0, gathers.shape[0]):
            result = panels.part(gathers[member], first_row + row)
            _divide(variant, curves, measure, planes.part(row, member), result)


def _live_moveouts(strip: Strip, stretch: Value) -> tuple[Value, Value]:
    """The range of `t² − τ²` that is on the trace and within the stretch. Narrows the strip to it."""
    curves, tau = strip.curves, strip.tau
    remaining = (curves.samples - 1 - strip.sample).to(tau.element)
    stretched = tau * tau * (stretch * stretch - 1)
    most = where(remaining >= 0, minimum(remaining * (tau + tau + remaining), stretched), -math.inf)
    earliest = maximum(curves.origin, 0)
    strip.steepest = minimum(strip.steepest, stretched[tau.lanes - 1])
    return (earliest - tau) * (earliest + tau), most


def _divide(
    variant: Variant, curves: Curves, measure: Measure, plane: Array, result: Array
) -> None:
    """Sum over the window directly: a running sum would drown weak events after strong ones."""
    lanes = variant.instructions.vector_bytes // 4
    for start in loop(0, curves.samples, lanes):
        explained, energy = (Variable(full(0, FLOAT32, lanes)) for _ in range(2))
        for sample in loop(start, start + 2 * measure.half_window + 1):
            explained.value += plane.load((_EXPLAINED, sample), lanes)
            energy.value += plane.load((_ENERGY, sample), lanes)
        fold = plane.load((_FOLD, start + measure.half_window), lanes)
        share = minimum(explained.value / energy.value, 1)
        plane[_FOLD, start] = where((energy.value > 0) & (fold >= measure.min_fold), share, 0)
    for sample in loop(0, result.shape[0]):
        result[sample] = plane[_FOLD, sample * measure.time_step]
