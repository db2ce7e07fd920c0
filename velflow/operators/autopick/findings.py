"""Finding the peaks of one supergather: as it was recorded, and with its multiples subtracted."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow.operators.autopick.balance import balanced, decimated
from velflow.operators.autopick.cues import NEARBY, CuedPeaks, Events, event_weight, first_time_of
from velflow.operators.autopick.model import PickerModel
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.panels import SparsePanel
from velflow.operators.autopick.peaks import FEWEST_TRACES, Peaks, radon_peaks, semblance_peaks
from velflow.operators.autopick.posterior import VelocityGrid
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import nmo_block
from velflow.operators.velocity.doubt import TOLERANCE

Floats = NDArray[np.float64]

# The demultiple cut lies below this quantile of the posterior, by this share of the resolution.
_SURELY_SLOWER, _CUT_MARGIN = 0.05, 0.3


class Findings:
    """The peaks of a supergather's `traces`, within any `corridor` (2, grid time) of velocity.

    `window` is that of semblance, and `first_time` that of the earliest peak that might be a
    reflection, or NaN; both are in seconds. `water` is as for `Events`.
    """

    def __init__(
        self,
        traces: NDArray[np.float32],
        geometry: PanelGeometry,
        grid: VelocityGrid,
        window: float,
        water: float,
        corridor: Floats | None = None,
    ) -> None:
        traces, geometry = decimated(traces, geometry)
        traces = balanced(traces, geometry)
        self.geometry, self._grid, self._window, self._corridor = geometry, grid, window, corridor
        self._panel = panel = SparsePanel(traces, geometry)
        every = semblance_peaks(traces, geometry, window)
        semblance = self._inside(every)
        misfit = panel.traces_without(np.ones(1))
        sparse = self._inside(radon_peaks(panel.power(), misfit, traces, geometry))
        self.first_time, events = first_time_of(semblance, sparse), Events(sparse, grid, water)
        self.recorded = {
            "semblance": events.cued(semblance),
            "sparse": events.cued(sparse, sparse=1),
        }
        #: Those of semblance outside the corridor too, to check the picks against.
        self.unbounded = self.recorded["semblance"] if corridor is None else events.cued(every)
        self._events, self._traces = events, traces

    def panels(self, model: PickerModel) -> dict[str, CuedPeaks]:
        """The `recorded` peaks, and those of semblance once what is surely slower is subtracted."""
        grid, geometry = self._grid, self.geometry
        evidence = model.log_likelihood(self.recorded, grid)
        rough = grid.posterior(evidence, self.first_time, model.earth, self._corridor)
        slowest = np.interp(geometry.time, grid.time, rough.quantile(_SURELY_SLOWER))
        cut = slowest / (1 + _CUT_MARGIN * geometry.resolution(geometry.time, slowest).clip(0, 1))
        beneath = (1 - 1 / (geometry.slowness[:, None] * cut)) / TOLERANCE
        rest = balanced(self._panel.traces_without(np.clip(beneath + 1 / 2, 0, 1)), geometry)
        peaks = self._inside(semblance_peaks(rest, geometry, self._window))
        # The subtraction leaves a false ridge along the cut.
        clearance = np.log(peaks.velocity / np.interp(peaks.time, geometry.time, cut))
        clearance /= peaks.resolution
        kept = clearance > _CUT_MARGIN / 2
        near_cut = np.exp(-2 * clearance[kept])
        demultipled = self._events.cued(peaks.chosen(kept), demultipled=1, near_cut=near_cut)
        return self.recorded | {"demultipled": demultipled}

    def first_reflection(self) -> float:
        """`first_time`, or that of a clearer peak just beneath if that one has few live traces.

        A strong event has weak precursors. On few traces, its own peak is too broad to hold a
        velocity that has begun to rise at those.
        """
        panels = (cued.peaks for cued in self.recorded.values())
        peaks = Peaks._make(map(np.concatenate, zip(*panels, strict=True)))
        early = peaks.chosen(peaks.time < self.first_time + 2 * self._grid.period)
        best = event_weight(early).argmax()
        return float(early.time[best]) if early.fold[best] < 2 * FEWEST_TRACES else self.first_time

    def unstacked(self, velocity: Floats) -> Floats:
        """At the grid's times, the share of the power that is coherent but fails to stack.

        That is the correlation of neighbouring traces after NMO with `velocity`, less semblance.
        """
        geometry, time = self.geometry, self._grid.time
        block = GatherBlock.single(self._traces, geometry.offset)
        function = np.interp(geometry.time, time, velocity)[None]
        flat = nmo_block(block, geometry.time, function, geometry.stretch).amplitude
        stacked = np.square(flat.sum(axis=0)) / np.count_nonzero(flat, axis=0).clip(1)
        sums = [(flat[1:] * flat[:-1]).sum(axis=0) - stacked, np.square(flat).sum(axis=0) + 1]
        width = NEARBY / 2 * geometry.period / geometry.interval
        lost, power = scipy.ndimage.gaussian_filter1d(sums, width)
        return np.interp(time, geometry.time, lost / power)

    def _inside(self, peaks: Peaks) -> Peaks:
        if self._corridor is None:
            return peaks
        slowest, fastest = self._corridor[:, self._grid.row(peaks.time)]
        return peaks.chosen((peaks.velocity >= slowest) & (peaks.velocity <= fastest))
