"""Semblance and AB semblance: the share of a curve's energy that a simple model explains."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, staged, when
from velflow.kernels.codegen.values import (
    Operand,
    Value,
    full,
    maximum,
    minimum,
    multiply_add,
    where,
)
from velflow.kernels.hyperbolic.curves import CurvePlan, Curves, Variant
from velflow.kernels.hyperbolic.footprints import Stencil, Strip, Term
from velflow.kernels.hyperbolic.read_taps import read
from velflow.kernels.hyperbolic.sweep import batches, filled_tables, sweep
from velflow.kernels.semblance import (
    ENERGY,
    FOLD,
    Measure,
    explained_energy,
    share_explained,
)
from velflow.kernels.workspace import zeros

_EXPLAINED, _ENERGY, _FOLD = range(3)


class _ConstantModel:
    """The model of semblance: one amplitude at all offsets.

    Its sums are the fold, the energy and the stack. A trace without zeros is live wherever a curve
    reaches it, so the whole batch shares one count of the fold. A gather's own fold is only a
    correction for its dead samples, and needs no register.
    """

    sums, shares_fold = 3, True

    @staticmethod
    def add(running: list[Variable], amplitude: Value, distance: Value) -> None:
        energy, stack = running
        energy.set(multiply_add(amplitude, amplitude, energy.value))
        stack.add(amplitude)

    @staticmethod
    def planes(totals: list[Value]) -> list[Value]:
        """The sums as `kernels.semblance` orders them."""
        fold, energy, stack = totals
        return [stack, energy, fold]


class _LineModel:
    """The model of AB semblance: a straight line in offset.

    Offsets are measured from the first live trace, so their variance loses no precision.
    """

    sums, shares_fold = 7, False

    @staticmethod
    def add(running: list[Variable], amplitude: Value, distance: Value) -> None:
        fold, energy, stack, nearest, sum_x, sum_xx, sum_xa = running
        nearest.set(where(fold.value > 0, nearest.value, distance))
        x = where(amplitude.differs(0), distance - nearest.value, 0)
        sum_x.add(x)
        sum_xx.set(multiply_add(x, x, sum_xx.value))
        sum_xa.set(multiply_add(x, amplitude, sum_xa.value))
        fold.set(where(amplitude.differs(0), fold.value + 1, fold.value))
        _ConstantModel.add([energy, stack], amplitude, distance)

    @staticmethod
    def planes(totals: list[Value]) -> list[Value]:
        fold, energy, stack, nearest, sum_x, sum_xx, sum_xa = totals
        mean = sum_x / maximum(fold, 1)
        return [stack, energy, fold, nearest + mean, sum_xx - mean * sum_x, sum_xa - mean * stack]


_MODELS: dict[str, type[_ConstantModel | _LineModel]] = {
    "semblance": _ConstantModel,
    "ab_semblance": _LineModel,
}


def coherence(
    plan: CurvePlan,
    method: str,
    measure: Measure,
    traces: Iterator[tuple[NDArray[np.float32], float]],
    results: NDArray[np.float32],
    gathers: NDArray[np.int64],
) -> None:
    """For each of `gathers` in turn, set its result from the next `traces` times their scale.

    `results` are panels of coherence or, with a fourth dimension, the sums for `from_sums`.
    """
    model, registers = _MODELS[method], plan.variant.instructions.registers
    # Half the registers are for sums: with more, the curves' own values spill to memory.
    batch_size = max(2, 1 << int(math.log2(registers / 2 / (model.sums - model.shares_fold))))
    curves, lanes, keeps_sums = plan.curves, plan.variant.lanes, results.ndim == 4
    lag = 0 if keeps_sums else measure.half_window + -measure.half_window % lanes
    results[gathers, ..., : -(-curves.first // (1 if keeps_sums else measure.time_step))] = 0
    if keeps_sums:
        results[gathers, ..., curves.samples :] = 0
    for variant, members in batches(plan.variant, len(gathers), batch_size):
        batch, rows = list(islice(traces, len(members))), results.shape[-2]
        tables = filled_tables(variant, curves, batch)
        totals = zeros("totals", (rows, variant.gathers + 1, model.sums, lanes), variant.dtype)
        recent = zeros("recent", (rows, variant.gathers, 3, 2 * lag + lanes), variant.dtype)
        dead = _dead_values(variant, [each for each, _ in batch])
        arguments = curves, measure, tables, dead, totals, recent, results, gathers[members]
        _coherence_kernel((variant, method, keeps_sums), *arguments)


def _dead_values(variant: Variant, batch: list[NDArray[np.float32]]) -> NDArray[np.floating]:
    """(trace, gather + 1): the value that marks a dead sample. The last column is the minimum.

    It is 0, or infinity for a trace with no zero sample, where a 0 is only cancellation.
    """
    dead = np.full((len(batch[0]), variant.gathers + 1), np.inf, variant.dtype)
    for member, traces in enumerate(batch):
        dead[(traces == 0).any(axis=1), member] = 0
    dead[:, -1] = dead.min(axis=1)
    return dead


@staged
def _coherence_kernel(
    choice: tuple[Variant, str, bool],
    curves: Curves,
    measure: Measure,
    tables: Array,
    dead: Array,
    totals: Array,
    recent: Array,
    results: Array,
    gathers: Array,
) -> None:
    """A window needs later samples, so output lags the sweep. `recent` holds the strips between."""
    variant, model, keeps_sums = choice[0], _MODELS[choice[1]], choice[2]
    lanes = variant.lanes
    lag = (recent.shape[3] - lanes) >> 1

    def stencil_of(term: Term) -> tuple[Stencil, Value]:
        term.keep(term.shift <= max_shift)
        if variant.is_float64:
            term.keep(term.shift >= min_shift)
        return term.stencil(), term.is_kept()

    def add(trace: Value, term: Any, running: list[list[Variable]], stored: Array) -> None:
        stencil, is_reached = term
        amplitudes = read(variant, tables.part(trace), stencil)
        if model.shares_fold:
            _count_fold(is_reached, amplitudes, dead.part(trace), running[-1][0], stored)
        for sums, amplitude in zip(running, amplitudes, strict=False):
            model.add(sums, amplitude, curves.distance[trace])

    held, shared = range(model.shares_fold, model.sums), (variant.gathers, 0)
    places = [[(gather, each) for each in held] for gather in range(variant.gathers)]
    places += [[shared]] * model.shares_fold

    for start in loop(curves.first, curves.samples + lag, lanes):
        with when(start < curves.samples):
            strip = Strip(variant, curves, start)
            min_shift, max_shift = _live_shifts(strip, measure.stretch)
            sweep(strip, tables, totals, places, stencil_of, add)
        for row in loop(0, totals.shape[0]):
            for member in loop(0, gathers.shape[0]):
                stored = totals.part(row, member)
                sums = [stored.load((each, 0), lanes) for each in range(model.sums)]
                sums[0] += totals.load((row, *shared, 0), lanes)
                planes = model.planes(sums)
                if keeps_sums:
                    for plane, values in enumerate(planes):
                        results.part(gathers[member], plane, row).store_within(start, values)
                else:
                    explained, fold = explained_energy(planes), planes[FOLD]
                    _push(recent.part(row, member), explained, fold * planes[ENERGY], fold)
                for each in range(model.sums):
                    stored[each, 0] = full(0, variant.real, lanes)
            totals[(row, *shared, 0)] = full(0, variant.real, lanes)
        if keeps_sums:
            continue
        with when(start - lag >= curves.first):
            for row in loop(0, totals.shape[0]):
                for member in loop(0, gathers.shape[0]):
                    share = _window_semblance(recent.part(row, member), lag, lanes, measure)
                    result = results.part(gathers[member], row)
                    result.store_within(start - lag, share, measure.time_step)


def _count_fold(
    is_reached: Value, amplitudes: list[Value], dead: Array, count: Variable, totals: Array
) -> None:
    """Add a trace to the batch's `count`, and take it off a gather's fold where it is dead."""
    if len(amplitudes) == 1:  # A lone gather needs no correction, and so no branch.
        count.set(where(is_reached & amplitudes[0].differs(dead[0]), count.value + 1, count.value))
        return
    count.set(where(is_reached, count.value + 1, count.value))
    with when(dead[len(amplitudes)].equals(0)):
        for gather, amplitude in enumerate(amplitudes):
            fold = totals.load((gather, 0, 0), amplitude.lanes)
            is_dead = is_reached & amplitude.equals(dead[gather])
            totals[gather, 0, 0] = where(is_dead, fold - 1, fold)


def _live_shifts(strip: Strip, stretch: Operand) -> tuple[Value, Value]:
    """The range of `t − τ` on the trace and inside the mute. Also lowers `strip.max_moveout`."""
    tau, sample = strip.tau, strip.sample.to(strip.tau.element)
    latest = tau[tau.lanes - 1]
    # The limit is 0.1% wide, so that rounding here never drops a live sample.
    strip.max_moveout = minimum(
        strip.max_moveout, latest * latest * (stretch * stretch * 1.001 - 1)
    )
    remaining = strip.curves.samples - 1 - sample
    return -sample, where(remaining >= 0, minimum(remaining, tau * (stretch - 1)), -math.inf)


def _push(recent: Array, *results: Value) -> None:
    """Move each row of `recent` back by a strip, and end it with its new result."""
    lanes = results[0].lanes
    last = recent.shape[1] - lanes
    for sample in loop(0, last, lanes):
        for row in range(len(results)):
            recent[row, sample] = recent.load((row, sample + lanes), lanes)
    for row, result in enumerate(results):
        recent[row, last] = result


def _window_semblance(recent: Array, centre: Value, lanes: int, measure: Measure) -> Value:
    """Semblance, by direct window sums. A running sum would lose weak events after strong ones."""
    explained, energy = (
        Variable(recent.load((row, centre), lanes)) for row in (_EXPLAINED, _ENERGY)
    )
    for step in loop(1, measure.half_window + 1):
        for row, total in (_EXPLAINED, explained), (_ENERGY, energy):
            before, after = (recent.load((row, at), lanes) for at in (centre - step, centre + step))
            total.add(before + after)
    return share_explained(
        explained.value, energy.value, recent.load((_FOLD, centre), lanes), measure
    )
