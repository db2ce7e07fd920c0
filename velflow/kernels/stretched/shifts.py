"""Adding shifted rows.

A shift is a whole number of samples and a fraction `f`, and `a(n + f) ≈ a(n) + f·a'(n)`. Summed
over the terms, that is `Σa + (Σf·a)'`. So a term costs one load, and only the sum is filtered.
"""

from __future__ import annotations

from typing import NamedTuple

from velflow.kernels.codegen.instructions import InstructionSet
from velflow.kernels.codegen.staging import Array, Variable, loop, usually, when, while_
from velflow.kernels.codegen.values import (
    FLOAT32,
    INT32,
    INT64,
    Value,
    full,
    lane_numbers,
    minimum,
    multiply_add,
    where,
)
from velflow.kernels.stretched.stacks import (
    ADDRESS,
    FIRST,
    FIRST_TERM,
    REACH,
    STOP,
    STOP_TERM,
    Stacks,
)

# Of the differences over two samples and over four. Exact for slow changes, and else a fit.
_DERIVATIVE = (0.71, -0.105)
_VALUE, _SLOPE, _ENERGY = range(3)


class StackVariant(NamedTuple):
    """What a kernel is compiled for. With `energy`, the memory's second plane sums squares."""

    instructions: InstructionSet
    energy: bool = False

    @property
    def lanes(self) -> int:
        return self.instructions.vector_bytes // 4

    @property
    def planes(self) -> int:
        return 1 + self.energy


def add_row(variant: StackVariant, stacks: Stacks, row: Value, memory: Array, sums: Array) -> None:
    """Set a row of `memory`, (plane, sample), to the sum of its terms. `sums` is scratch."""
    lanes, most = variant.lanes, variant.instructions.registers // 4
    address, first, stop = (stacks.rows[row, each].to(INT64) for each in (ADDRESS, FIRST, STOP))
    with when(first < stop):
        begin, end = first - REACH, stop + REACH
        start = Variable(begin)
        for _ in while_(lambda: start.value < end):
            vectors = minimum((end - start.value + lanes - 1) // lanes, most)
            for width in range(2, most + 1, 2):
                with when((vectors > width - 2) & (vectors <= width)):
                    totals = _strip(variant, stacks, row, memory, (start.value, end), width)
                    for kind, strip in enumerate(totals):
                        for n, total in enumerate(strip):
                            sums[kind, start.value - begin + n * lanes] = total.value
            start.add(most * lanes)

        for n in loop(0, stop - first, lanes):
            total = sums.load((_VALUE, n + REACH), lanes)
            for lag, weight in enumerate(_DERIVATIVE, 1):
                after, before = (sums.load((_SLOPE, n + REACH + at), lanes) for at in (lag, -lag))
                total = multiply_add(after - before, weight, total)
            memory[0, address + first + n] = total
            if variant.energy:
                memory[1, address + first + n] = sums.load((_ENERGY, n + REACH), lanes)


def _strip(
    variant: StackVariant,
    stacks: Stacks,
    row: Value,
    memory: Array,
    wanted: tuple[Value, Value],
    width: int,
) -> list[list[Variable]]:
    """The sums over a row's terms of `width` vectors, from the start of the `wanted` samples."""
    lanes, start = variant.lanes, wanted[0]
    end = minimum(start + width * lanes, wanted[1])
    zero = full(0, FLOAT32, lanes)
    totals = [[Variable(zero) for _ in range(width)] for _ in range(1 + variant.planes)]

    def add(term: Value, live: tuple[Value, Value] | None) -> None:
        address = stacks.terms[term, ADDRESS].to(INT64) + start
        weight, slope = (full(stacks.weights[term, each], FLOAT32, lanes) for each in (0, 1))
        for n in range(width):
            values = [memory.load((k, address + n * lanes), lanes) for k in range(variant.planes)]
            if live:
                place = lane_numbers(INT32, lanes) + n * lanes
                inside = (place >= live[0]) & (place < live[1])
                values = [where(inside, value, 0) for value in values]
            pairs = (values[0], weight), (values[0], slope), (values[-1], weight)
            for strip, (value, factor) in zip(totals, pairs, strict=False):
                strip[n].set(multiply_add(value, factor, strip[n].value))

    for term in loop(stacks.rows[row, FIRST_TERM], stacks.rows[row, STOP_TERM]):
        first, stop = (stacks.terms[term, each].to(INT64) for each in (FIRST, STOP))
        with usually((first <= start) & (stop >= end)) as (then, otherwise):
            with then:
                add(term, None)
            with otherwise, when((first < end) & (stop > start)):
                add(term, (first - start, stop - start))
    return totals
