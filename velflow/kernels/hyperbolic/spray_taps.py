"""Adding taps into the tables of several gathers: the transpose of reading them.

Neighbouring τ often land on the same entry, so a vector cannot simply be added along time. There
are two ways around that, `AcrossGathers` and `AlongTime`. Both keep separate sums for a tap's two
weights, and add the same products in the same order, so a gather gets the same bits from either.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from velflow.kernels.codegen.instructions import AVX512
from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, usually, while_
from velflow.kernels.codegen.values import (
    INT32,
    Value,
    as_bits,
    as_lanes,
    compress,
    deinterleave,
    every,
    full,
    interleave,
    shuffle,
    where,
)
from velflow.kernels.hyperbolic.curves import Variant
from velflow.kernels.hyperbolic.footprints import Tap

_MAX_TAPS = 3
_SLOTS = 4  # Of a ring buffer of taps: more than the traces that the pipeline has in flight.


class AcrossGathers:
    """Vectors run across the gathers of a batch, so their lanes never collide.

    Each trace has a row of `sums`, with a *cell* for each entry after one spare cell. A cell holds
    two sums for each gather: what lands on that entry, and what lands on the next.
    """

    def __init__(self, variant: Variant, sums: Array) -> None:
        self._variant, self._sums, self._cell = variant, sums, 2 * variant.gathers
        self._entries = Array.on_stack(INT32, _SLOTS, _MAX_TAPS, variant.lanes)
        self._pairs = Array.on_stack(variant.real, _SLOTS, _MAX_TAPS, 2 * variant.lanes)

    def arrange(self, amplitudes: Sequence[Value], row: Array) -> None:
        """Lay a row's `amplitudes`, a vector for each gather, out in `row` for `sprayer`."""
        doubled = [vector for vector in amplitudes for _ in range(2)]
        for number, vector in enumerate(interleave(doubled)):
            row[number * vector.lanes] = vector

    def sprayer(self, row: Array) -> tuple[Callable[..., Any], Callable[..., None]]:
        """Two pipeline stages: `prepare(trace, taps)`, and `add`, which sprays `row` by those."""
        lanes, cell = self._variant.lanes, self._cell
        alone = self._variant.gathers == 1
        amplitudes = [row.load(lane * cell, cell) for lane in range(lanes)]

        # The taps go through memory, since loading a lane is faster than extracting it.
        def prepare(trace: Value, taps: Sequence[Tap]) -> tuple[Value, Value, int]:
            slot = trace & _SLOTS - 1
            for number, tap in enumerate(taps):
                self._entries[slot, number, 0] = tap.entry * cell
                weights = (*tap.weights, full(0, self._variant.real, lanes))[:2]
                for half, pairs in enumerate(interleave(weights)):
                    factor = row.load(half * lanes, lanes) if alone else 1
                    self._pairs[slot, number, half * lanes] = pairs * factor
            return trace, taps[0].base, len(taps)

        def add(trace: Value, base: Value, taps: int) -> None:
            slot, sums = trace & _SLOTS - 1, self._sums.part(trace).after((base + 1) * cell)
            for number in loop(0, taps):
                for lane, amplitude in enumerate(amplitudes):
                    at = self._entries[slot, number, lane]
                    pair = self._pairs.load((slot, number, 2 * lane), 2)
                    if not alone:
                        pair = shuffle([0, 1] * self._variant.gathers, pair) * amplitude
                    sums[at] = sums.load(at, cell) + pair

        return prepare, add

    def totals(self, trace: Value, entry: Value) -> list[Value]:
        """For each gather, all that has landed on a vector of entries."""
        lanes, cell, sums = self._variant.lanes, self._cell, self._sums.part(trace)
        places = [entry * cell + number * lanes for number in range(cell)]
        # Each gather's sum for the entry, beside its sum for the next entry from the cell before.
        pairs = [sums.load(at + cell, lanes) + sums.load(at + 1, lanes) for at in places]
        return deinterleave(pairs)[::2]


class AlongTime:
    """AVX-512, one gather: vectors run along time, compressed to one lane for each entry.

    Lanes that share an entry form a *run*. All runs' first lanes are added at once, then their
    second lanes, and so on. A trace's row of `sums` has a half for each weight of a tap.
    """

    def __init__(self, variant: Variant, sums: Array) -> None:
        self._lanes, self._sums, self._half = variant.lanes, sums, sums.shape[1] >> 1

    def arrange(self, amplitudes: Sequence[Value], row: Array) -> None:
        (row[0],) = amplitudes

    def sprayer(self, row: Array) -> tuple[Callable[..., Any], Callable[..., None]]:
        amplitude = row.load(0, self._lanes)

        def prepare(trace: Value, taps: Sequence[Tap]) -> tuple[Value, tuple[_Runs, ...]]:
            return trace, tuple(_Runs.of(tap.times(amplitude)) for tap in taps)

        def add(trace: Value, taps: Sequence[_Runs]) -> None:
            for runs in taps:
                row = self._sums.part(trace).after(runs.tap.base + 1)
                runs.add_to([row, row.after(self._half)][: len(runs.tap.weights)])

        return prepare, add

    def totals(self, trace: Value, entry: Value) -> list[Value]:
        sums = self._sums.part(trace)
        return [sums.load(entry + 1, self._lanes) + sums.load(self._half + entry, self._lanes)]


class _Runs(NamedTuple):
    """A tap's runs. Its weights have been multiplied by the amplitudes.

    `repeats` has a bit for each lane whose entry is that of the lane before. It is `regular` if all
    the other lanes advance by one entry.
    """

    tap: Tap
    repeats: Value
    regular: Value

    @classmethod
    def of(cls, tap: Tap) -> _Runs:
        lanes = tap.entry.lanes
        step = tap.entry - shuffle([lanes, *range(lanes - 1)], tap.entry, tap.entry - 1)
        return cls(tap, as_bits(step.equals(0)), every((step & -2).equals(0)))

    def add_to(self, halves: Sequence[Array]) -> None:
        with usually(self.regular) as (then, otherwise):
            with then:
                self._add_runs(halves)
            with otherwise:
                entries, *weights = map(Array.holding, (self.tap.entry, *self.tap.weights))
                for half, products in zip(halves, weights, strict=True):
                    for lane in loop(0, self.tap.entry.lanes):
                        half[entries[lane]] = half[entries[lane]] + products[lane]

    def _add_runs(self, halves: Sequence[Array]) -> None:
        tap, repeats, lanes = self.tap, self.repeats, self.tap.entry.lanes
        heads = as_lanes(-1 - repeats, lanes)
        sums = [
            Variable(half.load(tap.first, lanes) + compress(products, heads))
            for half, products in zip(halves, tap.weights, strict=True)
        ]
        later, remaining = [Variable(products) for products in tap.weights], Variable(repeats >> 1)

        def add_next_lanes() -> None:
            wanted = as_lanes(remaining.value, lanes)
            for total, products in zip(sums, later, strict=True):
                products.set(where(wanted, shuffle([*range(1, lanes), 0], products.value), 0))
                total.add(compress(products.value, heads))
            remaining.set(remaining.value & remaining.value >> 1)

        add_next_lanes()  # Always done: it is needed half the time, so a branch would mispredict.
        for _ in while_(lambda: remaining.value > 0):
            add_next_lanes()
        for half, total in zip(halves, sums, strict=True):
            half[tap.first] = total.value


def choose_scatter(variant: Variant, sums: Array) -> AcrossGathers | AlongTime:
    """The faster of the two ways for this variant, adding into `sums`."""
    has_runs = variant.instructions == AVX512 and not variant.is_float64 and variant.gathers == 1
    return (AlongTime if has_runs else AcrossGathers)(variant, sums)
