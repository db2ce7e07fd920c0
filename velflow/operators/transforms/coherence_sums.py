"""Computing a block's coherence: gather by gather, or by adding gathers' sums into supergathers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.fast_radon.bands import Timing
from velflow.kernels.fast_radon.coherence import CoherenceSums, takes_ratio
from velflow.kernels.hyperbolic.coherence import coherence
from velflow.kernels.hyperbolic.curves import make_plan
from velflow.kernels.semblance import (
    PLANES,
    Measure,
    Members,
    from_sums,
    padded_length,
    safe_scale,
)
from velflow.kernels.workspace import scratch
from velflow.operators.gather_block import GatherBlock
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.spreads import Spread, rows_of, spreads

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

# Supergathers are made a few at a time, so that gathers with the same offsets share their curves.
_MAX_AT_ONCE, _BYTES_AT_ONCE = 8, 40 << 20
_SINGLE_GATHER = Members(
    panel=None,
    count=np.ones(1, np.int64),
    slot=np.zeros((1, 1), np.int64),
    amplitude_scale=np.ones((1, 1), np.float32),
    distance_scale=np.ones((1, 1), np.float32),
)


@dataclass(frozen=True)
class CoherenceScan:
    """A measure of coherence on one axis. Its options have been checked."""

    time: TimeAxis
    slowness_squared: NDArray[np.float64]
    method: str
    measure: Measure
    fast: bool

    def panels(self, block: GatherBlock, members: Integers | None) -> Floats:
        """(gather, axis, time) or, with `members`, a panel for each of its rows."""
        kept = len(range(0, self.time.samples, self.measure.time_step))
        count = len(block if members is None else members)
        panels = np.empty((count, len(self.slowness_squared), kept), np.float32)
        groups = list(spreads(block.offset, block.start, np.zeros(len(block))))
        if members is not None:
            self._supergathers(block, groups, members, panels)
            return panels
        for spread in groups:
            if len(spread.offset) < self.measure.min_fold:
                panels[spread.gathers] = 0
            elif self.fast:
                self._fast_gathers(block, spread, panels)
            else:
                self._exact(spread, self._scaled(block, spread), panels, spread.gathers)
        return panels

    def _fast_gathers(self, block: GatherBlock, spread: Spread, panels: Floats) -> None:
        scanner = self._fast_sums(spread)
        for gather, scaled in zip(spread.gathers, self._scaled(block, spread), strict=True):
            if self.method == "semblance" and takes_ratio(self.measure):
                scanner.semblance(*scaled, self.measure, panels[gather])
                continue
            sums, alone = self._sums(1), _SINGLE_GATHER._replace(panel=np.array([gather]))
            scanner.fill(*scaled, sums[0])
            from_sums(sums, alone, self.measure, panels, fast=True)

    def _supergathers(
        self, block: GatherBlock, groups: list[Spread], members: Integers, panels: Floats
    ) -> None:
        fold, widest = np.zeros(len(block) + 1, np.int64), np.zeros(len(block) + 1)
        for spread in groups:
            fold[spread.gathers], widest[spread.gathers] = len(spread.offset), _widest(spread)
        peak = np.zeros(len(block) + 1)
        # Empty gathers have no sums. They become -1, and go last.
        members = np.where(fold[members] > 0, members, -1)
        members = np.take_along_axis(members, np.argsort(members < 0, axis=1, kind="stable"), 1)
        has_traces = (members >= 0).any(axis=1)
        panels[~has_traces] = 0

        at_once = min(max(_BYTES_AT_ONCE // self._sums(1).nbytes, 1), _MAX_AT_ONCE)
        batches = _batches(members, np.flatnonzero(has_traces), at_once)
        sums = self._sums(max((len(needed) for _, needed in batches), default=0))
        slot = np.full(len(block) + 1, -1)
        for outputs, needed in batches:
            slot[np.setdiff1d(np.flatnonzero(slot >= 0), needed)] = -1
            new = needed[slot[needed] < 0]
            slot[new] = np.setdiff1d(np.arange(len(sums)), slot)[: len(new)]
            for spread in _among(groups, new):
                self._fill(spread, self._scaled(block, spread, peak), sums, slot[spread.gathers])

            own = members[outputs]
            scale = np.vectorize(partial(safe_scale, measure=self.measure), otypes=[float])
            joint = scale(peak[own].max(axis=1), fold[own].sum(axis=1))[:, None]
            amplitude = np.minimum(joint / scale(peak[own], fold[own]), 1).astype(np.float32)
            distance = (widest[own] / widest[own].max(axis=1, keepdims=True)).astype(np.float32)
            joined = Members(outputs, (own >= 0).sum(axis=1), slot[own], amplitude, distance)
            from_sums(sums, joined, self.measure, panels, fast=self.fast)

    def _fill(
        self, spread: Spread, traces: Iterator[tuple[Floats, float]], sums: Floats, slots: Integers
    ) -> None:
        if not self.fast:
            self._exact(spread, traces, sums, slots)
            return
        scanner = self._fast_sums(spread)
        for slot, scaled in zip(slots, traces, strict=True):
            scanner.fill(*scaled, sums[slot])

    def _sums(self, slots: int) -> Floats:
        shape = PLANES[self.method], len(self.slowness_squared), padded_length(self.time.samples)
        return scratch("coherence_sums", (slots, *shape), np.float32)

    def _scaled(
        self, block: GatherBlock, spread: Spread, peaks: NDArray[np.float64] | None = None
    ) -> Iterator[tuple[Floats, float]]:
        """Each gather's traces and their scale. Its largest amplitude is noted in `peaks`."""
        for gather, rows in zip(spread.gathers, spread.traces, strict=True):
            traces = rows_of(block.amplitude, rows)
            peak = max(float(traces.max()), -float(traces.min()))
            if peaks is not None:
                peaks[gather] = peak
            yield traces, safe_scale(peak, len(traces), self.measure)

    def _fast_sums(self, spread: Spread) -> CoherenceSums:
        timing = Timing(self.time.samples, self.time.origin, stretch=self.measure.stretch)
        curvature = self.time.curvature(self.slowness_squared, _widest(spread))
        return CoherenceSums(timing, curvature, spread.offset / _widest(spread))

    def _exact(
        self,
        spread: Spread,
        traces: Iterator[tuple[Floats, float]],
        results: Floats,
        places: Integers,
    ) -> None:
        plan = make_plan(
            "linear",
            samples=self.time.samples,
            origin=self.time.origin,
            first=self.time.first_positive,
            distance=spread.offset / _widest(spread),
            curvature=self.time.curvature(self.slowness_squared, _widest(spread)),
        )
        coherence(plan, self.method, self.measure, traces, results, places)


def _widest(spread: Spread) -> float:
    return float(spread.offset[-1] or 1) if len(spread.offset) else 1.0


def _batches(members: Integers, outputs: Integers, at_once: int) -> list[tuple[Integers, Integers]]:
    """Batches of `outputs` with their gathers: under `at_once` more than one supergather has."""
    batches: list[tuple[list[int], set[int]]] = []
    for output in outputs.tolist():
        own = set(members[output].tolist()) - {-1}
        if not batches or len(batches[-1][1] | own) >= members.shape[1] + at_once:
            batches.append(([], set()))
        batches[-1][0].append(output)
        batches[-1][1].update(own)
    return [(np.array(run), np.array(sorted(needed))) for run, needed in batches]


def _among(groups: list[Spread], gathers: Integers) -> Iterator[Spread]:
    """The spreads of only these gathers."""
    wanted = set(gathers.tolist())
    for spread in groups:
        if chosen := [n for n, gather in enumerate(spread.gathers.tolist()) if gather in wanted]:
            yield spread._replace(gathers=spread.gathers[chosen], traces=spread.traces[chosen])
