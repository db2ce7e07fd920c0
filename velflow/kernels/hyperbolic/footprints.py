"""Where a vector of curves reads a trace's table, and with what weights.

The adjoint gathers these taps and the forward scatters them, so each is the other's transpose.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from velflow.kernels.codegen.staged_kernel import Array, Variable, loop, when
from velflow.kernels.codegen.values import (
    INT32,
    INT64,
    Operand,
    Value,
    ceil,
    floor,
    full,
    lane_numbers,
    maximum,
    minimum,
    multiply_add,
    quotient,
    rough_reciprocal,
    rough_reciprocal_sqrt,
    sqrt,
    vector,
    where,
)
from velflow.kernels.hyperbolic.curves import RUNNING_SUMS, Curves, Variant
from velflow.kernels.hyperbolic.tables import TILE_SHIFT, TILE_STEP

_EARLIEST = 1e-12  # Stands in for t = 0 in a divisor.
_ROUNDING = 1e-12  # A t² this small beside τ² is zero but for float64's rounding.


class Tap(NamedTuple):
    """Lane by lane, an entry of the table, counted from `base`, and weights for it and the next.

    `first` is the entry of lane 0.
    """

    base: Value
    first: Value
    entry: Value
    weights: tuple[Value, ...]

    def times(self, factor: Operand) -> Tap:
        return self._replace(weights=tuple(weight * factor for weight in self.weights))


class Stencil(NamedTuple):
    """A term's value is `gain` times the sum of its taps.

    It is `steady` if its taps are sure to move on by no more than one entry a lane, as a curve
    does. That may be known only when the kernel runs.
    """

    taps: tuple[Tap, ...]
    gain: Operand
    steady: bool | Value


class Strip:
    """A vector of consecutive zero-offset times, from sample `start`."""

    def __init__(self, variant: Variant, curves: Curves, start: Value) -> None:
        self.variant, self.curves, self.start = variant, curves, start
        self.tau = lane_numbers(variant.real, variant.lanes) + (curves.origin + start)
        # Never quite 0, so that nor is t, a divisor.
        self.least_time = self.tau if variant.is_general else maximum(self.tau, _EARLIEST)
        self.tau_squared = self.least_time * self.least_time
        self.sample = lane_numbers(INT32, variant.lanes) + start
        # Curves more curved than this pass beyond the end of the trace, footprint and all.
        end = curves.origin + curves.samples + curves.layout.margin - 1
        self.steepest = ((end - self.tau[0]) * (end + self.tau[0])).to(variant.real)

    def spread(self, value: Operand) -> Value:
        """`value` in every lane."""
        return full(value, self.variant.real, self.variant.lanes)

    def rows(self, first: Value, end: Value) -> Iterator[tuple[Value, Value]]:
        """Loop over the rows that reach any of the traces `first:end`, with where each stops."""
        curvature, lanes = self.curves.curvature, self.variant.lanes
        count = curvature.shape[0]
        if self.variant.is_general:
            yield from ((row, end) for row in loop(0, count))
            return
        stops = Array.on_stack(INT32, lanes)
        for top in loop(0, count, lanes):
            curvatures = vector([curvature[minimum(top + n, count - 1)] for n in range(lanes)])
            stop = Variable(full(first, INT32, lanes))
            for trace in loop(first, end):
                within = curvatures * self.curves.distance_squared[trace] <= self.steepest
                stop.set(where(within, stop.value + 1, stop.value))
            stops[0] = stop.value
            for row in loop(top, minimum(top + lanes, count)):
                with when(stops[row - top].to(INT64) > first):
                    yield row, stops[row - top].to(INT64)


class Hyperbola(NamedTuple):
    """One curve through each τ of a strip, on one trace. `moveout` is `t² − τ²`."""

    moveout: Value
    time_squared: Value
    time: Value

    @classmethod
    def of(cls, strip: Strip, curvature: Value, trace: Value) -> Hyperbola:
        factors = strip.spread(curvature), strip.curves.distance_squared[trace]
        # Written as a product, LLVM would multiply the scalars and spend a third step to spread it.
        moveout = multiply_add(*factors, 0)
        squared = multiply_add(*factors, strip.tau_squared)
        if not strip.variant.is_general:
            return cls(moveout, squared, sqrt(squared))
        squared = where(abs(squared) <= strip.tau_squared * _ROUNDING, 0, squared)
        return cls(moveout, squared, sqrt(maximum(squared, 0)))

    def shift(self, strip: Strip) -> Value:
        """`t − τ`."""
        if strip.variant.precision == "refined":
            return quotient(self.moveout, self.time + strip.tau)
        return self.time - strip.least_time


class Crossing(NamedTuple):
    """Where a row's curves cross a trace. Only bins use `upper`, the curve of their upper edge."""

    trace: Value
    curve: Hyperbola
    upper: Hyperbola

    @classmethod
    def of(cls, strip: Strip, row: Value, trace: Value) -> Crossing:
        edges = strip.curves.curvature[row], strip.curves.breadth[row]
        return cls(trace, *(Hyperbola.of(strip, edge, trace) for edge in edges))


class Term:
    """What one trace gives to one row of a strip."""

    def __init__(self, strip: Strip, row: Value, crossing: Crossing) -> None:
        self.strip, self.row, (self.trace, self.curve, self._upper) = strip, row, crossing
        self.variant, self.curves = strip.variant, strip.curves
        self.shift = self.curve.shift(strip)
        time = maximum(self.curve.time, _EARLIEST) if self.variant.is_general else self.curve.time
        self._reciprocal_root = rough_reciprocal_sqrt(time)
        self._reciprocal_time = self._reciprocal_root * self._reciprocal_root
        self._conditions: list[Value] = []

        # Each tap is counted from the entry of the sample nearest below the curve.
        self._whole = floor(self.shift)
        self.position = self.shift - self._whole
        self._base, self._entry = full(0, INT64), strip.sample + self.curves.layout.margin
        if not self.variant.is_general:
            self._entry += self._whole.to(INT32)
            if RUNNING_SUMS[self.variant.footprint]:
                tile = (self._entry[0].to(INT64) - self.curves.layout.margin) >> TILE_SHIFT
                self._base = tile * (self.curves.layout.tile_length - TILE_STEP)

    def stencil(self) -> Stencil:
        taps, scale, steady = _FOOTPRINTS[self.variant.footprint](self)
        gain = scale * (self._weight() if self.variant.weighted else self.strip.spread(1))
        steady = False if self.variant.is_general else steady
        if len(taps) > 1:
            return Stencil(taps, self._kept(gain), steady)
        # One tap can go straight into a total, which saves each gather a step.
        weights = tuple(self._kept(weight * gain) for weight in taps[0].weights)
        return Stencil((taps[0]._replace(weights=weights),), 1, steady)

    def keep(self, condition: Value) -> None:
        """Drop the term in the lanes where `condition` fails."""
        self._conditions.append(condition)

    def is_kept(self) -> Value:
        """The lanes that `keep` has left."""
        return functools.reduce(operator.and_, self._conditions)

    def drop_unreal(self, reach: Operand = 1) -> None:
        """Drop it where `t² < 0`, or where all within `reach` of the curve is after the trace."""
        if self.variant.is_general:
            within = self.shift - reach + self.strip.sample < self.curves.samples
            self.keep((self.curve.time_squared >= 0) & within)

    def width(self) -> Value:
        """The antialiasing width `w`."""
        distance = self.strip.spread(self.curves.distance[self.trace])
        is_refined = self.variant.precision == "refined"
        slope = (
            quotient(distance, self.curve.time) if is_refined else distance * self._reciprocal_time
        )
        return multiply_add(slope, self.curves.breadth[self.row], 1)

    def has_steady_feet(self) -> Value:
        """Whether `u ± w` move on by no more than a sample from one τ to the next."""
        return self.trace >= self.curves.first_steady[self.row]

    def upper_position(self) -> Value:
        """Of a bin: where its upper edge lies, counted like `position`, which is the lower's."""
        return self._upper.shift(self.strip) - self._whole

    def sample(self, whole: Value, weight: float = 1) -> Tap:
        """A tap on the entry at a whole position."""
        return self._tap(self._locate(whole)[0], self.strip.spread(weight))

    def between(self, position: Value, weight: float = 1) -> Tap:
        """A tap that interpolates linearly between two entries."""
        if position is self.position and not self.variant.is_general:
            entry, upper = self._entry, weight * position
        else:
            entry, whole = self._locate(floor(position))
            upper = weight * (position - whole)
        return self._tap(entry, weight - upper, upper)

    def _tap(self, entry: Value, *weights: Value) -> Tap:
        return Tap(self._base, entry[0].to(INT64), entry, weights)

    def _kept(self, weight: Value) -> Value:
        for condition in self._conditions:
            weight = where(condition, weight, 0)
        return weight

    def _locate(self, whole: Value) -> tuple[Value, Value]:
        """The entry that serves for a whole position, and the position that it really has."""
        if not self.variant.is_general:
            return self._entry + whole.to(INT32), whole
        # Beyond its ends a table goes on as a straight line, so its end entries serve there.
        origin = self._whole + self._entry
        entry = minimum(maximum(origin + whole, 0), self.curves.layout.tile_length - 2)
        return entry.to(INT32), entry - origin

    def _weight(self) -> Value:
        """`(τ/t)/√t` times the gains of the row and the trace; 0 where `t = 0`."""
        gain = self.strip.tau * self.curves.row_gain[self.row] * self.curves.trace_gain[self.trace]
        weight = gain * self._reciprocal_time * self._reciprocal_root
        return where(self.curve.time > 0, weight, 0) if self.variant.is_general else weight


def _nearest(term: Term) -> Stencil:
    term.drop_unreal()
    return Stencil((term.sample(floor(term.position + 0.5)),), 1, steady=True)


def _linear(term: Term) -> Stencil:
    term.drop_unreal()
    return Stencil((term.between(term.position),), 1, steady=True)


def _box(term: Term) -> Stencil:
    """A first difference of the running sum, whose entry `i` lies at the start of sample `i`."""
    width = term.width()
    term.drop_unreal(width)
    centre, half = term.position + 0.5, width * 0.5
    taps = term.between(centre - half, -1), term.between(centre + half)
    return Stencil(taps, rough_reciprocal(width), term.has_steady_feet())


def _triangle(term: Term) -> Stencil:
    """A second difference of the double running sum."""
    width, centre = term.width(), term.position
    term.drop_unreal(width)
    taps = term.between(centre - width), term.between(centre, -2), term.between(centre + width)
    return Stencil(taps, rough_reciprocal(width * width), term.has_steady_feet())


def _bin(term: Term) -> Stencil:
    """The run of samples from the lower edge up to, but without, the upper edge."""
    taps = term.sample(ceil(term.position), -1), term.sample(ceil(term.upper_position()))
    return Stencil(taps, 1, steady=True)


def _smooth_bin(term: Term) -> Stencil:
    taps = term.between(term.position + 0.5, -1), term.between(term.upper_position() + 0.5)
    return Stencil(taps, 1, steady=True)


_FOOTPRINTS: dict[str, Callable[[Term], Stencil]] = {
    "nearest": _nearest,
    "linear": _linear,
    "box": _box,
    "triangle": _triangle,
    "bin": _bin,
    "smooth_bin": _smooth_bin,
}
