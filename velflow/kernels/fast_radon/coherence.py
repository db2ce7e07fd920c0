"""The sums that semblance needs, by the fast transform.

The stack and the energy are shifted and added. The live traces are counted exactly: a curve is
live on a trace for a few runs of time, so the count is a running sum of where those begin and end.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.compiler import kernel
from velflow.kernels.fast_radon.bands import Timing
from velflow.kernels.fast_radon.transform import StretchedTransform
from velflow.kernels.semblance import COVARIANCE, FOLD, MEAN, STACK, VARIANCE
from velflow.kernels.workspace import read_only, scratch

# Distances are rounded to this many steps, since running sums of integers do not drift.
_DISTANCE_STEPS = 1 << 15
_TIE = 1e-6  # In samples: decides whether a curve exactly on a run's end is live.


class CoherenceSums:
    """Sums along `t² = τ² + curvature·distance²`, with `distance` ascending to 1.

    It uses this thread's scratch memory, so it is valid only until the thread makes another.
    """

    def __init__(
        self, timing: Timing, curvature: NDArray[np.float64], distance: NDArray[np.float64]
    ) -> None:
        self._timing, self._curvature, self._distance = timing, curvature, distance
        self._transform = StretchedTransform(timing, curvature, distance**2, keep_plan=False)

    def fill(self, traces: NDArray[np.float32], scale: float, sums: NDArray[np.float32]) -> None:
        """Set `sums`, (plane, row, time), from `traces` times `scale`.

        For plain semblance, the FOLD plane gets the change in fold from each sample to the next.
        """
        timing, nearest = self._timing, self._distance[0]
        self._transform.adjoint(traces, scale, sums[:FOLD])
        runs = scratch("runs", (3, len(traces) * (timing.samples // 3 + 1)), np.float64)
        count = _find_runs(read_only(traces), timing.origin, self._distance, runs)
        tick = (self._distance[-1] - nearest) / _DISTANCE_STEPS or 1.0
        if len(sums) > MEAN:
            # Measure distances from the nearest trace, so the variance loses less precision.
            gain = scale * tick * np.rint((self._distance - nearest) / tick)
            self._transform.adjoint(traces, gain, sums[COVARIANCE:])
        _count_fold(
            runs,
            count,
            timing.samples,
            timing.origin,
            timing.stretch,
            self._curvature,
            (nearest, tick),
            sums,
        )


@kernel
def _find_runs(traces: Any, origin: float, distance: Any, runs: Any) -> int:
    """Set `runs` to the `t²` at which each live run begins and ends, and its trace's distance.

    A curve that passes next to a sample that is not zero is live. Returns the count of runs.
    """
    count, last = 0, traces.shape[1] - 1
    for n in range(len(traces)):
        trace, zero_count, first = traces[n], 0, 0
        for sample in range(last + 1):
            zero_count += trace[sample] == 0
        while first <= last:
            if trace[first] == 0:
                first += 1
                continue
            end = first if zero_count else last
            while end < last and (trace[end + 1] != 0 or trace[min(end + 2, last)] != 0):
                end += 1
            begins = origin + max(first - 1 + _TIE, -_TIE)
            ends = origin + min(end + 1 - _TIE, last + _TIE)
            if ends > 0:
                runs[0, count], runs[1, count] = max(begins, 0.0) ** 2, ends**2
                runs[2, count] = distance[n]
                count += 1
            first = end + 1
    return count


@kernel
def _count_fold(
    runs: Any,
    count: int,
    samples: int,
    origin: float,
    stretch: float,
    curvature: Any,
    ticks: tuple[float, float],
    sums: Any,
) -> None:
    """Set the FOLD plane and, for AB semblance, the moments of the live traces' distances.

    `ticks` is the zero and the step of the rounded distances.
    """
    (nearest, tick), length, has_moments = ticks, sums.shape[2], len(sums) > MEAN
    mute = (1 - 1e-12) / max(stretch**2 - 1, 1e-30)
    begins, ends, distance = runs[0, :count], runs[1, :count], runs[2, :count]
    first, stop = np.empty(count, np.uint32), np.empty(count, np.uint32)
    moments = np.zeros((length + 1 if has_moments else 0, 2), np.int64)
    for row in range(len(curvature)):
        for n in range(count):
            shift = curvature[row] * distance[n] ** 2
            earliest = math.sqrt(max(begins[n] - shift, mute * shift, 0.0)) - origin
            latest = math.sqrt(max(ends[n] - shift, 0.0)) - origin if ends[n] >= shift else -1.0
            begin = min(max(np.ceil(earliest), 0.0), samples)
            first[n] = np.int32(begin)
            stop[n] = np.int32(min(max(np.floor(latest) + 1, begin), samples))
        changes = sums[FOLD, row]
        for sample in range(length):
            changes[sample] = 0
        for n in range(count):
            if first[n] < stop[n]:
                changes[first[n]] += np.float32(1)
                if stop[n] < length:
                    changes[stop[n]] -= np.float32(1)
        if not has_moments:
            continue
        for n in range(count):
            x = int(np.rint((distance[n] - nearest) / tick))
            for power, amount in enumerate((x, x * x)):
                moments[first[n], power] += amount
                moments[stop[n], power] -= amount
        fold = sum_x = sum_xx = 0
        for sample in range(length):
            sum_x, sum_xx = sum_x + moments[sample, 0], sum_xx + moments[sample, 1]
            moments[sample, 0] = moments[sample, 1] = 0
            fold += int(changes[sample])
            changes[sample] = fold
            mean = sum_x / max(fold, 1)
            variance = sum_xx - mean * sum_x
            sums[MEAN, row, sample] = nearest + tick * mean
            sums[VARIANCE, row, sample] = tick**2 * variance if variance > 0.25 else 0
            sums[COVARIANCE, row, sample] -= tick * mean * sums[STACK, row, sample]
