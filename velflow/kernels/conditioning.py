"""The loops of conditioning. Traces are (trace, time)."""

from __future__ import annotations

import math
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel
from velflow.kernels.codegen.staged_kernel import (
    LANES,
    Array,
    Variable,
    loop,
    running_sum,
    staged_portably,
)
from velflow.kernels.codegen.values import (
    FLOAT32,
    FLOAT64,
    INT32,
    Value,
    across_lanes,
    deinterleave,
    delayed,
    full,
    lane_numbers,
    maximum,
    sqrt,
    where,
)
from velflow.kernels.workspace import read_only

Traces = NDArray[np.float32]

# Running sums cannot resolve an RMS below this fraction of a trace's peak, so that limits the gain.
_QUIETEST_LEVEL = 1e-5


class Levels(NamedTuple):
    """Of each trace: its largest sample and second difference, whatever their signs; its sum; and
    its count of samples that are not zero. Beyond its ends, the end samples hold.
    """

    peak: NDArray[np.float32]
    bend: NDArray[np.float32]
    total: NDArray[np.float32]
    live: NDArray[np.float32]


def levels_of(traces: Traces) -> Levels:
    levels = np.empty((len(Levels._fields), len(traces)), np.float32)
    _levels_kernel(read_only(traces), levels)
    return Levels(*levels)


@staged_portably
def _levels_kernel(traces: Array, levels: Array) -> None:
    count, zero = traces.shape[1], full(0, FLOAT32, LANES)
    for row in loop(0, traces.shape[0]):
        trace, (peak, bend, total, live, last_slope) = traces.part(row), map(Variable, [zero] * 5)
        last = Variable(full(trace[0], FLOAT32, LANES))
        for start in loop(0, count + 1, LANES):
            samples = trace.load_within(start, LANES)
            peak.set(maximum(abs(samples), peak.value))
            total.add(samples)
            live.add(where(samples.differs(0), zero + 1, 0))
            held = where(lane_numbers(INT32, LANES) < count - start, samples, trace[count - 1])
            slope = held - delayed((last.value, held), 1)
            bend.set(maximum(abs(slope - delayed((last_slope.value, slope), 1)), bend.value))
            last.set(held)
            last_slope.set(slope)
        for n, each in enumerate((peak, bend, total, live)):
            levels[n, row] = across_lanes(maximum if n < 2 else add, each.value)


@staged_portably
def subtract_from_live(traces: Array, bias: Array, padded: Array) -> None:
    """Fill `padded`, whose rows are longer, with the samples less their `bias`. Zeros stay zero."""
    for row in loop(0, traces.shape[0]):
        for start in loop(0, padded.shape[1], LANES):
            samples = traces.part(row).load_within(start, LANES)
            padded.part(row).store_within(start, where(samples.differs(0), samples - bias[row], 0))


def window_energies(traces: Traces, length: int, count: int) -> NDArray[np.float64]:
    """(trace, window): the sums of squares in the first `count` windows of `length` samples."""
    energies = np.empty((len(traces), count))
    _energies_kernel(read_only(traces), length, np.zeros(traces.shape[1] + 2 * LANES), energies)
    return energies


@staged_portably
def _energies_kernel(traces: Array, length: Value, squares: Array, energies: Array) -> None:
    lanes = LANES // 2
    whole = length & -lanes
    is_in_rest = lane_numbers(INT32, lanes) < length - whole
    for row in loop(0, traces.shape[0]):
        for start in loop(0, traces.shape[1], LANES):
            samples = traces.part(row).load_within(start, LANES).to(FLOAT64)
            squares[start] = samples * samples
        for window in loop(0, energies.shape[1]):
            first = window * length
            total = Variable(where(is_in_rest, squares.load(first + whole, lanes), 0))
            for start in loop(first, first + whole, lanes):
                total.add(squares.load(start, lanes))
            energies[row, window] = across_lanes(add, total.value)


def line_powers(spectra: NDArray[np.complex64]) -> NDArray[np.float32]:
    """(2, trace): the most power in three neighbouring frequencies, and the power in them all."""
    powers = np.empty((2, len(spectra)), np.float32)
    _lines_kernel(read_only(spectra.view(np.float32)), powers)
    return powers


@staged_portably
def _lines_kernel(spectra: Array, powers: Array) -> None:
    for row in loop(0, spectra.shape[0]):
        line, total, last = map(Variable, [full(0, FLOAT32, LANES)] * 3)
        for start in loop(0, spectra.shape[1], 2 * LANES):
            real, imaginary = deinterleave(
                [spectra.part(row).load_within(at, LANES) for at in (start, start + LANES)]
            )
            power = real * real + imaginary * imaginary
            pair = last.value, power
            line.set(maximum(delayed(pair, 2) + delayed(pair, 1) + power, line.value))
            total.add(power)
            last.set(power)
        powers[0, row] = across_lanes(maximum, line.value)
        powers[1, row] = across_lanes(add, total.value)


def divided_by_rms(traces: Traces, half_window: int) -> Traces:
    """Each sample divided by the RMS of the non-zero ones within `half_window` of it."""
    balanced, length = np.empty(traces.shape, np.float32), traces.shape[1] + 2 * half_window
    sums = np.zeros(length + 2 * LANES), np.zeros(length + 2 * LANES, np.int32)
    _gain_kernel(read_only(traces), half_window, *sums, balanced)
    return balanced


@staged_portably
def _gain_kernel(traces: Array, half: Value, energy: Array, live: Array, balanced: Array) -> None:
    """`energy` and `live` get each trace's running sums, `half + 1` samples late."""
    count, one = traces.shape[1], full(1, INT32, LANES)
    for row in loop(0, traces.shape[0]):
        trace, peaks = traces.part(row), Variable(full(0, FLOAT32, LANES))
        total, number = Variable(full(0, FLOAT64, LANES)), Variable(one * 0)
        for start in loop(0, count + half, LANES):
            samples = trace.load_within(start, LANES)
            peaks.set(maximum(abs(samples), peaks.value))
            wide = samples.to(FLOAT64)
            energy[start + half + 1] = running_sum(wide * wide, total)
            live[start + half + 1] = running_sum(where(samples.differs(0), one, 0), number)
        # Relative to the peak, the rest can neither overflow nor vanish in float32.
        peak = across_lanes(maximum, peaks.value).to(FLOAT64)
        scale = 1 / where(peak > 0, peak, 1)
        for start in loop(0, count, LANES):
            squares, nonzero = (
                sums.load(start + 2 * half + 1, LANES) - sums.load(start, LANES)
                for sums in (energy, live)
            )
            power = (squares * (scale * scale)).to(FLOAT32) / maximum(nonzero, 1)
            samples = (trace.load_within(start, LANES).to(FLOAT64) * scale).to(FLOAT32)
            rms = sqrt(maximum(power, _QUIETEST_LEVEL**2))
            balanced.part(row).store_within(start, samples / rms)


@kernel
def mute(
    traces: Traces, time: NDArray[np.float64], edge: NDArray[np.float64], taper: float, side: int
) -> None:
    """Zero each trace up to its `edge` in `time`, and taper it for `taper` more by half a cosine.

    If `side` is -1 and not 1, work backward from the trace's end.
    """
    for row in range(len(traces)):
        for step in range(len(time)):
            sample = np.uint64(step if side > 0 else len(time) - 1 - step)
            inside = side * (time[sample] - edge[row])
            if inside <= 0:
                traces[row, sample] = 0
            elif inside < taper:
                rise = math.sin(math.pi / 2 * inside / taper)
                traces[row, sample] *= rise * rise
            else:
                break


@kernel
def find_silence(
    level: NDArray[np.float64], ratios: tuple[int, int, int], silent: NDArray[np.int64]
) -> None:
    """Set `silent` to the last window of each trace's silence, from `level` (trace, window).

    Silence ends with a jump by the first of the `ratios`, is quieter by the second than the rest
    of the trace, and never exceeds its own mean by the third. If it does, the jump is squared.
    """
    (jump, quieter, steady), count = ratios, level.shape[1]
    for row in range(len(level)):
        loudest = 0.0
        for end in range(count - 2):
            loudest = level[row, end] if level[row, end] > loudest else loudest
            next_one, after = level[row, end + 1], level[row, end + 2]
            arrival = next_one if next_one > after else after
            if loudest == 0 or arrival <= jump * loudest:
                continue
            above = logarithms = beneath = reciprocals = 0.0
            for window in range(count):
                if level[row, window] > 0 and window <= end:
                    above, logarithms = above + 1, logarithms + math.log(level[row, window])
                elif level[row, window] > 0 and window > end + 1:
                    beneath, reciprocals = beneath + 1, reciprocals + 1 / level[row, window]
            is_steady = loudest < steady * math.exp(logarithms / above)
            # Against the harmonic mean beneath, which the loud parts of the trace cannot raise.
            is_quiet = beneath > quieter * loudest * reciprocals
            if is_quiet and (is_steady or arrival > jump * jump * loudest):
                silent[row] = end


def read_shifted(traces: Traces, first: NDArray[np.int64], weights: Traces) -> Traces:
    """``result[i, n] = Σ_k weights[i, k] · traces[i, first[i] + n + k]``, with zeros outside."""
    margin = traces.shape[1] + weights.shape[1]
    padded, result = np.zeros(3 * margin + 2 * LANES, np.float32), np.empty(traces.shape, "f4")
    starts = margin + first.clip(-margin, traces.shape[1])
    traces = read_only(traces.astype(np.float32, copy=False))
    _shift_kernel(traces, starts, read_only(weights), margin, padded, result)
    return result


@staged_portably
def _shift_kernel(
    traces: Array, starts: Array, weights: Array, margin: Value, padded: Array, result: Array
) -> None:
    for row in loop(0, traces.shape[0]):
        for start in loop(0, traces.shape[1], LANES):
            padded[margin + start] = traces.part(row).load_within(start, LANES)
        for start in loop(0, traces.shape[1], LANES):
            total = Variable(full(0, FLOAT32, LANES))
            for tap in loop(0, weights.shape[1]):
                total.add(padded.load(starts[row] + start + tap, LANES) * weights[row, tap])
            result.part(row).store_within(start, total.value)
