"""Reading taps from the tables of several gathers.

Neighbouring τ read neighbouring samples, so a tap's lanes nearly always lie in one short window:
loading that and permuting its lanes is several times faster than gathering them one by one.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

from velflow.kernels.codegen.instructions import AVX2, AVX512
from velflow.kernels.codegen.staged_kernel import Array, either, loop
from velflow.kernels.codegen.values import (
    INT32,
    INT64,
    Operand,
    Value,
    call,
    every,
    multiply_add,
    shuffle,
    vector,
)
from velflow.kernels.hyperbolic.curves import Variant
from velflow.kernels.hyperbolic.footprints import Stencil, Tap


def read(
    variant: Variant, tables: Array, stencil: Stencil, onto: Sequence[Value] | None = None
) -> list[Value]:
    """For each gather, the `stencil` applied to its row of `tables`, and added `onto` its total."""
    taps = stencil.taps
    totals: Sequence[Value | None] = onto or [None] * variant.gathers

    def combine(sources: Sequence[_Source]) -> list[Value]:
        return [_combine(tables.part(n), stencil, sources, total) for n, total in enumerate(totals)]

    def scattered() -> list[Value]:
        # This case is rare, and unrolling it over the gathers would slow the compiler.
        results = Array.on_stack(variant.real, variant.gathers, variant.lanes)
        for gather, total in enumerate(onto or ()):
            results[gather, 0] = total
        sources = [_Scattered(tap) for tap in taps]
        for member in loop(0, tables.shape[0]):
            so_far = results.load((member, 0), variant.lanes) if onto else None
            results[member, 0] = _combine(tables.part(member), stencil, sources, so_far)
        return [results.load((gather, 0), variant.lanes) for gather in range(variant.gathers)]

    def checked(window: type[_OneVector | _TwoVectors]) -> list[Value]:
        windows = [window(tap) for tap in taps]
        fits = functools.reduce(operator.and_, [each.fits() for each in windows])
        return either(every(fits), lambda: combine(windows), scattered)

    if variant.instructions == AVX512:
        return either(
            stencil.in_window,
            lambda: combine([_TwoCacheLines(tap) for tap in taps]),
            lambda: checked(_TwoVectors),
        )
    if variant.instructions == AVX2 and not variant.is_float64:
        return checked(_OneVector)
    return combine([_Scattered(tap) for tap in taps])


class _Scattered:
    """Any entries at all, loaded one by one."""

    def __init__(self, tap: Tap) -> None:
        self._entries = [tap.base + tap.entry[lane].to(INT64) for lane in range(tap.entry.lanes)]

    def pick(self, table: Array, after: int) -> Value:
        return vector([table[entry + after] for entry in self._entries])


class _OneVector:
    """AVX2: entries within one vector's length of the first."""

    def __init__(self, tap: Tap) -> None:
        self._start = tap.base + tap.first
        self._lane = tap.entry - shuffle([0] * tap.entry.lanes, tap.entry)

    def fits(self) -> Value:
        return (self._lane & -self._lane.lanes).equals(0)

    def pick(self, table: Array, after: int) -> Value:
        window = table.load(self._start + after, self._lane.lanes).code
        return Value(call("x86.avx2.permps", window.type, window, self._lane.code))


class _TwoVectors:
    """AVX-512: entries within two vectors, which start on a 32-byte boundary."""

    def __init__(self, tap: Tap) -> None:
        lanes = tap.entry.lanes
        start = tap.first & -(lanes // 2)
        self._halves = [tap.base + start + step for step in (0, lanes)]
        self._lane = tap.entry - start

    def fits(self) -> Value:
        return (self._lane >= 0) & (self._lane < 2 * self._lane.lanes - 1)

    def pick(self, table: Array, after: int) -> Value:
        lanes = self._lane.lanes
        low, high = (table.load(start, lanes).code for start in self._halves)
        kind, integer = ("ps", INT32) if lanes == 16 else ("pd", INT64)
        lane = (self._lane + after).to(integer).code
        return Value(call(f"x86.avx512.vpermi2var.{kind}.512", low.type, low, lane, high))


class _TwoCacheLines(_TwoVectors):
    """AVX-512: an `in_window` tap spans 17 entries, so two cache lines always hold it.

    The permutation uses only an entry's last five bits. So with the even-numbered line as its lower
    half, entries can be used directly as lane numbers. Near τ = 0, where a curve is flat, rounding
    can put an entry before lane 0's. An interpolating tap gives that entry a negligible weight, and
    any other tap starts its window one entry earlier.
    """

    def __init__(self, tap: Tap) -> None:
        first = tap.first - (2 - len(tap.weights))
        self._halves = [tap.base + ((first + 16) & -32), tap.base + (first & -32) + 16]
        self._lane = tap.entry


_Source = _Scattered | _OneVector | _TwoVectors


def _combine(
    table: Array, stencil: Stencil, sources: Sequence[_Source], onto: Value | None
) -> Value:
    # Several taps are a difference of large sums, so subtract before adding to the total.
    is_alone = len(sources) == 1
    total = onto if is_alone else None
    for tap, source in zip(stencil.taps, sources, strict=True):
        for after, weight in enumerate(tap.weights):
            total = _add_product(total, source.pick(table, after), weight)
    assert total is not None
    return total if is_alone else _add_product(onto, total, stencil.gain)


def _add_product(total: Value | None, left: Value, right: Operand) -> Value:
    return left * right if total is None else multiply_add(left, right, total)
