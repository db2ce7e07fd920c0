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

_TINY_TIME = 1e-12  # Stands in for t = 0 in a divisor.
_ROUNDING = 1e-12  # A t² under this fraction of τ² is rounding error, and counts as zero.


class Tap(NamedTuple):
    """For each lane: a table `entry`, counted from `base`, and `weights` for it and the next.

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

    It is `in_window` if each tap advances by at most one entry from lane to lane, so that one
    short window of the table holds it. That may be known only when the kernel runs.
    """

    taps: tuple[Tap, ...]
    gain: Operand
    in_window: bool | Value


class Strip:
    """A vector of consecutive zero-offset times, from sample `start`."""

    def __init__(self, variant: Variant, curves: Curves, start: Value) -> None:
        self.variant, self.curves, self.start = variant, curves, start
        self.tau = lane_numbers(variant.real, variant.lanes) + (curves.origin + start)
        # Keep τ above 0, so that t, which is a divisor, is never 0.
        self.safe_tau = self.tau if variant.is_float64 else maximum(self.tau, _TINY_TIME)
        self.tau_squared = self.safe_tau * self.safe_tau
        self.sample = lane_numbers(INT32, variant.lanes) + start
        # With a larger t² − τ², the whole footprint lies past the end of the trace.
        end = curves.origin + curves.samples + curves.layout.margin - 1
        self.max_moveout = ((end - self.tau[0]) * (end + self.tau[0])).to(variant.real)

    def broadcast(self, value: Operand) -> Value:
        """`value` in every lane."""
        return full(value, self.variant.real, self.variant.lanes)

    def rows(self, first: Value, end: Value) -> Iterator[tuple[Value, Value]]:
        """Yield each row whose curves reach any of the traces `first:end`, and its end trace."""
        curvature, lanes = self.curves.curvature, self.variant.lanes
        count = curvature.shape[0]
        if self.variant.is_float64:
            yield from ((row, end) for row in loop(0, count))
            return
        stops = Array.on_stack(INT32, lanes)
        for top in loop(0, count, lanes):
            curvatures = vector([curvature[minimum(top + n, count - 1)] for n in range(lanes)])
            stop = Variable(full(first, INT32, lanes))
            for trace in loop(first, end):
                within = curvatures * self.curves.distance_squared[trace] <= self.max_moveout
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
        factors = strip.broadcast(curvature), strip.curves.distance_squared[trace]
        # Not a plain product, which LLVM would do on scalars and then have to broadcast.
        moveout = multiply_add(*factors, 0)
        squared = multiply_add(*factors, strip.tau_squared)
        if not strip.variant.is_float64:
            return cls(moveout, squared, sqrt(squared))
        squared = where(abs(squared) <= strip.tau_squared * _ROUNDING, 0, squared)
        return cls(moveout, squared, sqrt(maximum(squared, 0)))

    def shift(self, strip: Strip) -> Value:
        """`t − τ`."""
        if strip.variant.precision == "refined":
            return quotient(self.moveout, self.time + strip.tau)
        return self.time - strip.safe_tau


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
    """One trace's contribution to one row of a strip."""

    def __init__(self, strip: Strip, row: Value, crossing: Crossing) -> None:
        self.strip, self.row, (self.trace, self.curve, self._upper) = strip, row, crossing
        self.variant, self.curves = strip.variant, strip.curves
        self.shift = self.curve.shift(strip)
        time = maximum(self.curve.time, _TINY_TIME) if self.variant.is_float64 else self.curve.time
        self._reciprocal_root = rough_reciprocal_sqrt(time)
        self._reciprocal_time = self._reciprocal_root * self._reciprocal_root
        self._conditions: list[Value] = []

        # Each tap is counted from the entry of the sample nearest below the curve.
        self._whole = floor(self.shift)
        self.position = self.shift - self._whole
        self._base, self._entry = full(0, INT64), strip.sample + self.curves.layout.margin
        if not self.variant.is_float64:
            self._entry += self._whole.to(INT32)
            if RUNNING_SUMS[self.variant.footprint]:
                tile = (self._entry[0].to(INT64) - self.curves.layout.margin) >> TILE_SHIFT
                self._base = tile * (self.curves.layout.tile_length - TILE_STEP)

    def stencil(self) -> Stencil:
        taps, scale, in_window = _FOOTPRINTS[self.variant.footprint](self)
        gain = scale * (self._weight() if self.variant.weighted else self.strip.broadcast(1))
        in_window = False if self.variant.is_float64 else in_window
        if len(taps) > 1:
            return Stencil(taps, self._kept(gain), in_window)
        # Fold the gain into a single tap's weights, which saves a product for each gather.
        weights = tuple(self._kept(weight * gain) for weight in taps[0].weights)
        return Stencil((taps[0]._replace(weights=weights),), gain=1, in_window=in_window)

    def keep(self, condition: Value) -> None:
        """Drop the term in the lanes where `condition` fails."""
        self._conditions.append(condition)

    def is_kept(self) -> Value:
        """The lanes that `keep` has left."""
        return functools.reduce(operator.and_, self._conditions)

    def drop_off_trace(self, reach: Operand = 1) -> None:
        """Drop the term where `t² < 0`, or where the curve is over `reach` past the trace's end."""
        if self.variant.is_float64:
            within = self.shift - reach + self.strip.sample < self.curves.samples
            self.keep((self.curve.time_squared >= 0) & within)

    def width(self) -> Value:
        """The antialiasing width `w`."""
        distance = self.strip.broadcast(self.curves.distance[self.trace])
        is_refined = self.variant.precision == "refined"
        slope = (
            quotient(distance, self.curve.time) if is_refined else distance * self._reciprocal_time
        )
        return multiply_add(slope, self.curves.breadth[self.row], 1)

    def edges_in_window(self) -> Value:
        """Whether the edges `t ± w` advance by at most one sample from one τ to the next."""
        return self.trace >= self.curves.first_in_window[self.row]

    def upper_position(self) -> Value:
        """The position of a bin's upper edge. `position` is that of its lower edge."""
        return self._upper.shift(self.strip) - self._whole

    def sample(self, whole: Value, weight: float = 1) -> Tap:
        """A tap on the entry at a whole position."""
        return self._tap(self._locate(whole)[0], self.strip.broadcast(weight))

    def between(self, position: Value, weight: float = 1) -> Tap:
        """A tap that interpolates linearly between two entries."""
        if position is self.position and not self.variant.is_float64:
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
        """The entry to read for a whole position, kept inside the table, and its own position."""
        if not self.variant.is_float64:
            return self._entry + whole.to(INT32), whole
        # Beyond its ends a table is a straight line, so extrapolate from its end entries.
        origin = self._whole + self._entry
        entry = minimum(maximum(origin + whole, 0), self.curves.layout.tile_length - 2)
        return entry.to(INT32), entry - origin

    def _weight(self) -> Value:
        """`(τ/t)/√t` times the gains of the row and the trace; 0 where `t = 0`."""
        gain = self.strip.tau * self.curves.row_gain[self.row] * self.curves.trace_gain[self.trace]
        weight = gain * self._reciprocal_time * self._reciprocal_root
        return where(self.curve.time > 0, weight, 0) if self.variant.is_float64 else weight


def _nearest(term: Term) -> Stencil:
    term.drop_off_trace()
    return Stencil((term.sample(floor(term.position + 0.5)),), gain=1, in_window=True)


def _linear(term: Term) -> Stencil:
    term.drop_off_trace()
    return Stencil((term.between(term.position),), gain=1, in_window=True)


def _box(term: Term) -> Stencil:
    """A first difference of the running sum, whose entry `i` lies at the start of sample `i`."""
    width = term.width()
    term.drop_off_trace(width)
    centre, half = term.position + 0.5, width * 0.5
    taps = term.between(centre - half, -1), term.between(centre + half)
    return Stencil(taps, rough_reciprocal(width), term.edges_in_window())


def _triangle(term: Term) -> Stencil:
    """A second difference of the double running sum."""
    width, centre = term.width(), term.position
    term.drop_off_trace(width)
    taps = term.between(centre - width), term.between(centre, -2), term.between(centre + width)
    return Stencil(taps, rough_reciprocal(width * width), term.edges_in_window())


def _bin(term: Term) -> Stencil:
    """The run of samples from the lower edge up to, but not including, the upper edge."""
    taps = term.sample(ceil(term.position), -1), term.sample(ceil(term.upper_position()))
    return Stencil(taps, gain=1, in_window=True)


def _smooth_bin(term: Term) -> Stencil:
    taps = term.between(term.position + 0.5, -1), term.between(term.upper_position() + 0.5)
    return Stencil(taps, gain=1, in_window=True)


_FOOTPRINTS: dict[str, Callable[[Term], Stencil]] = {
    "nearest": _nearest,
    "linear": _linear,
    "box": _box,
    "triangle": _triangle,
    "bin": _bin,
    "smooth_bin": _smooth_bin,
}
