"""Where a vector of curves reads a trace's table, and with what weights.

The adjoint gathers these taps and the forward scatters them, so each is the other's transpose.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from velflow.kernels.curves import RUNNING_SUMS, Curves, Variant
from velflow.kernels.staging import Variable, loop, when
from velflow.kernels.tables import TILE_SHIFT, TILE_STEP
from velflow.kernels.values import (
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
    sqrt,
    where,
)

_EARLIEST = 1e-12  # Stands in for t = 0 in a divisor.
_ROUNDING = 1e-12  # A t² this small beside τ² is zero but for float64's rounding.


class Tap(NamedTuple):
    """Lane by lane, the entry of the table to read, and the weights of it and of the next."""

    entry: Value
    weights: tuple[Value, ...]


class Strip:
    """A vector of consecutive zero-offset times, from sample `start`."""

    def __init__(self, variant: Variant, curves: Curves, start: Value) -> None:
        self.variant, self.curves, self.start = variant, curves, start
        self.tau = lane_numbers(variant.real, variant.lanes) + (curves.origin + start)
        self.sample = lane_numbers(INT32, variant.lanes) + start
        # Curves more curved than this pass beyond the end of the trace, footprint and all.
        end = curves.origin + curves.samples + curves.layout.margin - 1
        self.steepest = ((end - self.tau[0]) * (end + self.tau[0])).to(variant.real)

    def last_trace(self, row: Value, first: Value, end: Value) -> Value:
        """Where to stop among the traces `first:end`, since the rest are out of reach."""
        if self.variant.is_general:
            return end

        def is_beyond(trace: Value) -> Value:
            return self.curves.curvature[row] * self.curves.distance_squared[trace] > self.steepest

        stop = Variable(end)
        with when(is_beyond(end - 1)):
            for trace in loop(first, end):
                stop.value = where(is_beyond(trace), stop.value - 1, stop.value)
        return stop.value


class Hyperbola:
    """One curve through each τ of a strip, on one trace. `shift` is `t − τ`."""

    def __init__(self, strip: Strip, curvature: Value, trace: Value) -> None:
        variant, tau = strip.variant, strip.tau
        self.moveout = (
            full(curvature, tau.element, tau.lanes) * strip.curves.distance_squared[trace]
        )
        self.time_squared = multiply_add(tau, tau, self.moveout)
        if variant.is_general:
            rounded = abs(self.time_squared) <= tau * tau * _ROUNDING
            self.time_squared = where(rounded, 0, self.time_squared)
            self.time = sqrt(maximum(self.time_squared, 0))
        else:
            self.time = sqrt(self.time_squared)
        if variant.precision == "refined":
            self.shift = self.moveout / maximum(self.time + tau, _EARLIEST)
        else:
            self.shift = self.time - tau


class Term:
    """What one trace gives to one row of a strip. `gain` is None where it would be 1."""

    def __init__(self, strip: Strip, row: Value, trace: Value) -> None:
        self.strip, self.row, self.trace = strip, row, trace
        self.variant, self.curves = strip.variant, strip.curves
        self.curve = Hyperbola(strip, self.curves.curvature[row], trace)
        self._reciprocal_time = 1 / maximum(self.curve.time, _EARLIEST)
        self.gain: Value | None = self._weight() if self.variant.weighted else None

        # Each tap is counted from the entry of the sample nearest below the curve.
        self._whole = floor(self.curve.shift)
        self.position = self.curve.shift - self._whole
        self._entry = strip.sample + self.curves.layout.margin
        if not self.variant.is_general:
            whole = self._whole.to(INT32)
            if RUNNING_SUMS[self.variant.footprint]:
                tile = (strip.start + whole[0].to(INT64)) >> TILE_SHIFT
                self._entry += tile * (self.curves.layout.tile_length - TILE_STEP)
            self._entry += whole

    def taps(self) -> list[Tap]:
        return _FOOTPRINTS[self.variant.footprint](self)

    def keep(self, condition: Value) -> None:
        """Drop the term in the lanes where `condition` fails."""
        one = full(1, self.variant.real)
        self.gain = where(condition, one if self.gain is None else self.gain, 0)

    def drop_unreal(self, reach: Operand = 1) -> None:
        """Drop it where `t² < 0`, or where all within `reach` of the curve is after the trace."""
        if self.variant.is_general:
            within = self.curve.shift - reach + self.strip.sample < self.curves.samples
            self.keep((self.curve.time_squared >= 0) & within)

    def width(self) -> Value:
        """The antialiasing width `w`."""
        distance = full(self.curves.distance[self.trace], self.variant.real, self.variant.lanes)
        return multiply_add(distance * self.curves.breadth[self.row], self._reciprocal_time, 1)

    def upper_position(self) -> Value:
        """Of a bin: where its upper edge lies, counted like `position`, which is the lower's."""
        upper = Hyperbola(self.strip, self.curves.breadth[self.row], self.trace)
        return upper.shift - self._whole

    def scaled(self, factor: Operand = 1.0) -> Value:
        factor = full(factor, self.variant.real, self.variant.lanes)
        return factor if self.gain is None else self.gain * factor

    def sample(self, whole: Value, weight: Value) -> Tap:
        """A tap on the entry at a whole position."""
        return Tap(self._locate(whole)[0], (weight,))

    def between(self, position: Value, weight: Value) -> Tap:
        """A tap that interpolates linearly between two entries."""
        entry, whole = self._locate(None if position is self.position else floor(position))
        upper = weight * (position if whole is None else position - whole)
        return Tap(entry, (weight - upper, upper))

    def _locate(self, whole: Value | None) -> tuple[Value, Value | None]:
        if not self.variant.is_general:
            return self._entry if whole is None else self._entry + whole.to(INT32), whole
        # Beyond its ends a table goes on as a straight line, so its end entries serve there.
        base = self._whole + self._entry
        entry = base if whole is None else base + whole
        entry = minimum(maximum(entry, 0), self.curves.layout.tile_length - 2)
        return entry.to(INT32), entry - base

    def _weight(self) -> Value:
        """`(τ/t)/√t` times the gains of the row and the trace; 0 where `t = 0`."""
        gain = self.strip.tau * self.curves.row_gain[self.row] * self.curves.trace_gain[self.trace]
        weight = gain * self._reciprocal_time * sqrt(self._reciprocal_time)
        return where(self.curve.time > 0, weight, 0) if self.variant.is_general else weight


def _nearest(term: Term) -> list[Tap]:
    term.drop_unreal()
    return [term.sample(floor(term.position + 0.5), term.scaled())]


def _linear(term: Term) -> list[Tap]:
    term.drop_unreal()
    return [term.between(term.position, term.scaled())]


def _box(term: Term) -> list[Tap]:
    """A first difference of the running sum, whose entry `i` lies at the start of sample `i`."""
    width = term.width()
    term.drop_unreal(width)
    weight, centre, half = term.scaled(1 / width), term.position + 0.5, width * 0.5
    return [term.between(centre - half, -weight), term.between(centre + half, weight)]


def _triangle(term: Term) -> list[Tap]:
    """A second difference of the double running sum."""
    width = term.width()
    term.drop_unreal(width)
    weight = term.scaled(1 / (width * width))
    return [
        term.between(term.position - width, weight),
        term.between(term.position, weight * -2),
        term.between(term.position + width, weight),
    ]


def _bin(term: Term) -> list[Tap]:
    """The run of samples from the lower edge up to, but without, the upper edge."""
    one = term.scaled()
    return [term.sample(ceil(term.position), -one), term.sample(ceil(term.upper_position()), one)]


def _smooth_bin(term: Term) -> list[Tap]:
    one, lower, upper = term.scaled(), term.position + 0.5, term.upper_position() + 0.5
    return [term.between(lower, -one), term.between(upper, one)]


_FOOTPRINTS: dict[str, Callable[[Term], list[Tap]]] = {
    "nearest": _nearest,
    "linear": _linear,
    "box": _box,
    "triangle": _triangle,
    "bin": _bin,
    "smooth_bin": _smooth_bin,
}
