"""Reading taps from the tables of several gathers.

Neighbouring τ read neighbouring samples, so a tap's lanes nearly always lie in one short window:
loading that and permuting its lanes is several times faster than gathering them one by one.
"""

from __future__ import annotations

from collections.abc import Sequence

from velflow.kernels.curves import Variant
from velflow.kernels.footprints import Tap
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


def read(variant: Variant, tables: Array, taps: Sequence[Tap]) -> list[Value]:
    """For each gather, the weighted sum of the `taps` of its row of `tables`."""
    if variant.instructions == AVX512:
        windows: list[_Window] = [_TwoVectors(tap.entry) for tap in taps]
    elif variant.instructions == AVX2 and not variant.is_general:
        windows = [_OneVector(tap.entry) for tap in taps]
    else:
        scattered = [_Scattered(tap.entry) for tap in taps]
        return [_combine(tables.part(g), taps, scattered) for g in range(variant.gathers)]

    fits = windows[0].fits
    for window in windows[1:]:
        fits &= window.fits
    values = [Variable(full(0, variant.real, variant.lanes)) for _ in range(variant.gathers)]
    with usually(every(fits)) as (then, otherwise):
        with then:
            for gather, value in enumerate(values):
                value.value = _combine(tables.part(gather), taps, windows)
        with otherwise:
            # Not unrolled: this is rare, and long enough to slow the compiler.
            results = Array.on_stack(variant.real, variant.gathers, variant.lanes)
            scattered = [_Scattered(tap.entry) for tap in taps]
            for member in loop(0, tables.shape[0]):
                results[member, 0] = _combine(tables.part(member), taps, scattered)
            for gather, value in enumerate(values):
                value.value = results.load((gather, 0), variant.lanes)
    return [value.value for value in values]


class _Scattered:
    """Any entries at all, loaded one by one."""

    def __init__(self, entry: Value) -> None:
        self._entries = [entry[lane] for lane in range(entry.lanes)]

    def pick(self, table: Array, after: int) -> Value:
        return vector([table[entry.to(INT64) + after] for entry in self._entries])


class _OneVector:
    """AVX2: entries within one vector's length of the first."""

    def __init__(self, entry: Value) -> None:
        self._start = entry[0].to(INT64)
        self._lane = entry - shuffle([0] * entry.lanes, entry)
        self.fits = (self._lane & -entry.lanes).equals(0)

    def pick(self, table: Array, after: int) -> Value:
        window = table.load(self._start + after, self._lane.lanes).code
        return Value(call("x86.avx2.permps", window.type, window, self._lane.code))


class _TwoVectors:
    """AVX-512: entries within two vectors, which start on a 32-byte boundary."""

    def __init__(self, entry: Value) -> None:
        start = entry & -(entry.lanes // 2)
        self._start = start[0].to(INT64)
        self._lane = entry - shuffle([0] * entry.lanes, start)
        self.fits = (self._lane >= 0) & (self._lane < 2 * entry.lanes - 1)

    def pick(self, table: Array, after: int) -> Value:
        lanes = self._lane.lanes
        low, high = (table.load(self._start + step, lanes).code for step in (0, lanes))
        kind, integer = ("ps", INT32) if lanes == 16 else ("pd", INT64)
        lane = (self._lane + after).to(integer).code
        return Value(call(f"x86.avx512.vpermi2var.{kind}.512", low.type, low, lane, high))


_Window = _OneVector | _TwoVectors


def _combine(table: Array, taps: Sequence[Tap], sources: Sequence[_Window | _Scattered]) -> Value:
    (entry, weight), *others = [
        (source.pick(table, after), weight)
        for tap, source in zip(taps, sources, strict=True)
        for after, weight in enumerate(tap.weights)
    ]
    total = entry * weight
    for entry, weight in others:
        total = multiply_add(entry, weight, total)
    return total
