"""Reading taps from the tables of several gathers.

Neighbouring τ read neighbouring samples, so a tap's lanes nearly always lie in one short window:
loading that and permuting its lanes is several times faster than gathering them one by one.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

from velflow.kernels.curves import Variant
from velflow.kernels.footprints import Stencil, Tap
from velflow.kernels.instructions import AVX2, AVX512
from velflow.kernels.staging import Array, Variable, loop, usually
from velflow.kernels.values import (
    INT32,
    INT64,
    Value,
    call,
    every,
    full,
    multiply_add,
    shuffle,
    vector,
)


def read(
    variant: Variant, tables: Array, stencil: Stencil, onto: Sequence[Value] | None = None
) -> list[Value]:
    """For each gather, the `stencil` applied to its row of `tables`, and added `onto` its total."""
    taps = stencil.taps
    totals = onto or [None] * variant.gathers

    def combine(sources: Sequence[_Source]) -> list[Value]:
        return [_combine(tables.part(n), stencil, sources, total) for n, total in enumerate(totals)]

    if variant.instructions == AVX512:
        windows: list[_Window] = [
            _TwoBlocks(tap) if tap.follows_curve else _TwoVectors(tap) for tap in taps
        ]
    elif variant.instructions == AVX2 and not variant.is_general:
        windows = [_OneVector(tap) for tap in taps]
    else:
        return combine([_Scattered(tap) for tap in taps])

    doubts = [window.fits for window in windows if window.fits is not None]
    if not doubts:
        return combine(windows)
    values = [Variable(full(0, variant.real, variant.lanes)) for _ in totals]
    with usually(every(functools.reduce(operator.and_, doubts))) as (then, otherwise):
        with then:
            for value, result in zip(values, combine(windows), strict=True):
                value.set(result)
        with otherwise:
            # Not unrolled: this is rare, and long enough to slow the compiler.
            results = Array.on_stack(variant.real, variant.gathers, variant.lanes)
            for gather, total in enumerate(onto or ()):
                results[gather, 0] = total
            scattered = [_Scattered(tap) for tap in taps]
            for member in loop(0, tables.shape[0]):
                so_far = results.load((member, 0), variant.lanes) if onto else None
                results[member, 0] = _combine(tables.part(member), stencil, scattered, so_far)
            for gather, value in enumerate(values):
                value.set(results.load((gather, 0), variant.lanes))
    return [value.value for value in values]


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
        self.fits = (self._lane & -tap.entry.lanes).equals(0)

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
        self.fits: Value | None = (self._lane >= 0) & (self._lane < 2 * lanes - 1)

    def pick(self, table: Array, after: int) -> Value:
        lanes = self._lane.lanes
        low, high = (table.load(start, lanes).code for start in self._halves)
        kind, integer = ("ps", INT32) if lanes == 16 else ("pd", INT64)
        lane = (self._lane + after).to(integer).code
        return Value(call(f"x86.avx512.vpermi2var.{kind}.512", low.type, low, lane, high))


class _TwoBlocks(_TwoVectors):
    """AVX-512: a tap that follows the curve spans 17 entries, so two cache lines always hold it.

    The permutation sees only an entry's last five bits. With the even line as its lower half,
    entries serve as lane numbers as they are. Rounding can carry one an entry too far, but then
    its weight is no more than that rounding.
    """

    def __init__(self, tap: Tap) -> None:
        self._halves = [tap.base + ((tap.first + 16) & -32), tap.base + (tap.first & -32) + 16]
        self._lane, self.fits = tap.entry, None


_Window = _OneVector | _TwoVectors
_Source = _Window | _Scattered


def _combine(
    table: Array, stencil: Stencil, sources: Sequence[_Source], onto: Value | None
) -> Value:
    # Several taps are a difference, which must cancel before it joins the total.
    is_alone = len(sources) == 1
    total = onto if is_alone else None
    for tap, source in zip(stencil.taps, sources, strict=True):
        for after, weight in enumerate(tap.weights):
            total = _add_product(total, source.pick(table, after), weight)
    assert total is not None
    return total if is_alone else _add_product(onto, total, stencil.gain)


def _add_product(total: Value | None, left: Value, right: Value) -> Value:
    return left * right if total is None else multiply_add(left, right, total)
