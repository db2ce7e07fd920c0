"""Adding shifted rows.

A shift is a whole number of samples and a fraction `f`, and `a(n + f) ≈ a(n) + f·a'(n)`. Summed
over the terms, that is `Σa + (Σf·a)'`. So a term costs one load, and only the sum is filtered.
A row is made in *strips* of a few vectors, whose sums stay in registers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from velflow.kernels.codegen.instructions import InstructionSet
from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, usually, when
from velflow.kernels.codegen.values import (
    FLOAT32,
    INT32,
    INT64,
    Value,
    delayed,
    full,
    lane_numbers,
    minimum,
    multiply_add,
    where,
)
from velflow.kernels.fast_radon.plan_tables import (
    ADDRESS,
    END_TERMS,
    FIRST,
    REACH,
    STACK_TERMS,
    STOP,
    TRACE_TERMS,
    Stacks,
)

# Weights of the central differences over two and four samples: exact at low frequencies, and
# fitted at higher ones.
_DERIVATIVE = (0.71, -0.105)

#: The first and the stop of up to a vector of rows, which all have the same samples.
Rows = tuple[Value, Value]
_Mask = Callable[[int, Value], Value]


class StackVariant(NamedTuple):
    """What a kernel is compiled for. With `energy`, the memory's second plane sums squares."""

    instructions: InstructionSet
    energy: bool = False

    @property
    def lanes(self) -> int:
        return self.instructions.float32_lanes

    @property
    def planes(self) -> int:
        return 1 + self.energy


class _Strip(NamedTuple):
    """`width` vectors from `start` on, of which the samples from `end` on are not needed."""

    start: Value
    end: Value
    width: int
    lanes: int


def add_rows(variant: StackVariant, stacks: Stacks, rows: Rows, memory: Array) -> None:
    """Set some rows of `memory`, (plane, sample), to the sums of their terms."""
    lanes, zero = variant.lanes, full(0, FLOAT32, variant.lanes)
    # The derivative's output is `REACH` samples late, so it needs the last strip's last vector.
    all_carried = Array.on_stack(FLOAT32, lanes, 1 + variant.planes, lanes)
    for row, address, strip in _strips(variant, stacks, rows):
        carried = all_carried.part(row - rows[0])
        sums = [[Variable(zero) for _ in range(strip.width)] for _ in range(1 + variant.planes)]
        kinds = (TRACE_TERMS, STACK_TERMS) if variant.energy else (TRACE_TERMS,)
        for kind, next_kind in zip(kinds, (*kinds[1:], END_TERMS), strict=True):
            terms = stacks.rows[row, kind], stacks.rows[row, next_kind]
            for at, weight, slope, masked in _terms(stacks, terms, strip):
                for n, (values, slopes, *energy) in enumerate(zip(*sums, strict=True)):
                    value = masked(n, memory.load((0, at + n * lanes), lanes))
                    slopes.set(multiply_add(value, slope, slopes.value))
                    if energy and kind == TRACE_TERMS:
                        values.add(value)
                        energy[0].set(multiply_add(value, value, energy[0].value))
                    else:
                        values.set(multiply_add(value, weight, values.value))
                    if kind == STACK_TERMS:
                        squares = masked(n, memory.load((1, at + n * lanes), lanes))
                        energy[0].set(multiply_add(squares, weight, energy[0].value))

        before = [carried.load((k, 0), lanes) for k in range(len(sums))]
        for n, variables in enumerate(zip(*sums, strict=True)):
            now, at = [each.value for each in variables], address + strip.start + n * lanes - REACH
            values, slopes, *energies = zip(before, now, strict=True)
            memory[0, at] = _derivative(slopes, onto=delayed(values, REACH))
            if energies:
                memory[1, at] = delayed(energies[0], REACH)
            before = now
        for k, vector in enumerate(before):
            carried[k, 0] = vector


def spray_rows(variant: StackVariant, stacks: Stacks, rows: Rows, memory: Array) -> None:
    """The transpose of `add_rows`: add rows of `memory`, shifted back, onto each of their terms."""
    lanes = variant.lanes
    first, stop = (stacks.rows[rows[0], each].to(INT64) for each in (FIRST, STOP))
    for row, address, strip in _strips(variant, stacks, rows):
        ahead = strip.start + REACH - lanes
        inside = _mask(first - ahead, stop - ahead, lanes)
        vectors = [
            inside(n, memory.load((0, address + ahead + n * lanes), lanes))
            for n in range(strip.width + 1)
        ]
        pairs = list(pairwise(vectors))
        values = [delayed(pair, REACH) for pair in pairs]
        slopes = [-_derivative(pair, onto=full(0, FLOAT32, lanes)) for pair in pairs]
        terms = stacks.rows[row, TRACE_TERMS], stacks.rows[row, END_TERMS]
        for at, weight, slope, masked in _terms(stacks, terms, strip):
            # All loads come first, or each would have to be checked against the stores.
            totals = [memory.load((0, at + n * lanes), lanes) for n in range(strip.width)]
            for n, total in enumerate(totals):
                total = multiply_add(masked(n, values[n]), weight, total)
                memory[0, at + n * lanes] = multiply_add(masked(n, slopes[n]), slope, total)


def _strips(
    variant: StackVariant, stacks: Stacks, rows: Rows
) -> Iterator[tuple[Value, Value, _Strip]]:
    """Each row, its address, and the strips that cover it and `REACH` samples either side.

    The last strip may be narrower. The rows take turns, since they read much the same samples,
    which so stay in the first-level cache.
    """
    first, stop = (stacks.rows[rows[0], each].to(INT64) for each in (FIRST, STOP))
    lanes, max_width, end = variant.lanes, variant.instructions.registers // 4, stop + REACH
    with when(first < stop):
        for start in loop(first - REACH, end, max_width * lanes):
            left = minimum(end - start, max_width * lanes)
            for width in range(2, max_width + 1, 2):
                with when((left > (width - 2) * lanes) & (left <= width * lanes)):
                    for row in loop(*rows):
                        address = stacks.rows[row, ADDRESS].to(INT64)
                        yield row, address, _Strip(start, start + left, width, lanes)


def _terms(
    stacks: Stacks, terms: tuple[Value, Value], strip: _Strip
) -> Iterator[tuple[Value, Value, Value, _Mask]]:
    """The terms that reach a strip: each one's address there, its two weights, and its mask."""
    for term in loop(*terms):
        address, first, stop = (stacks.terms[n, term].to(INT64) for n in (ADDRESS, FIRST, STOP))
        weight, slope = (full(stacks.weights[n, term], FLOAT32, strip.lanes) for n in range(2))
        with usually((first <= strip.start) & (stop >= strip.end)) as (then, otherwise):
            with then:
                yield address + strip.start, weight, slope, lambda _, value: value
            with otherwise, when((first < strip.end) & (stop > strip.start)):
                mask = _mask(first - strip.start, stop - strip.start, strip.lanes)
                yield address + strip.start, weight, slope, mask


def _mask(first: Value, stop: Value, lanes: int) -> _Mask:
    """A function that zeroes what lies outside `first:stop` in a strip's n-th vector."""
    place = lane_numbers(INT32, lanes) - first

    def masked(n: int, value: Value) -> Value:
        return where((place + n * lanes).is_index_of(stop - first), value, 0)

    return masked


def _derivative(pair: tuple[Value, Value], onto: Value) -> Value:
    """`onto` plus the derivative of the second of two consecutive vectors, delayed by `REACH`."""
    for lag, weight in enumerate(_DERIVATIVE, 1):
        onto = multiply_add(delayed(pair, REACH - lag) - delayed(pair, REACH + lag), weight, onto)
    return onto
