"""The velocity at which elevation statics best restore the hyperbolas of a few gathers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.balance import AGC_PERIODS, decimated
from velflow.operators.autopick.estimate_settings import (
    BAND,
    SampledGathers,
    estimate_settings,
    measurable_velocities,
    trial_frequencies,
)
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.panels import semblance_panel
from velflow.operators.autopick.peaks import FEWEST_TRACES
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.conditioning.supergathers import supergather
from velflow.operators.sinc import shift_traces
from velflow.operators.time_axis import TimeAxis

Floats = NDArray[np.float64]

_STRETCH = 1.3  # which leaves out the first arrivals
_RATIO = 1.3  # from one trial velocity to the next
_LEAST_SHIFT = 0.05  # periods, RMS: the reflections cannot tell smaller statics from none
# The best trial must beat both ends of the scan by this factor, or no statics the assumed ones.
_DISTINCT = 1.08


class ReplacementVelocity(NamedTuple):
    """`basis` says how the `velocity`, NaN if there is none, was found.

    "relief" is by the scan. Otherwise it is the speed of the first arrivals or of the slowest
    reflection: "assumed" if the scan could not tell, and "harmful" if it prefers no statics at all.
    """

    velocity: float
    basis: Literal["relief", "assumed", "harmful"]


def replacement_velocity(
    samples: Sequence[SampledGathers], rises: Sequence[Floats], time: Floats
) -> ReplacementVelocity:
    """From some raw gathers, whose traces are at `time`, in seconds.

    `rises` has for each trace how far its source and receiver together must go up to the datum.
    """
    scan = _Scan(samples, rises, time)
    relief = np.sqrt(np.mean([rise.var() for rise in rises]))
    least, most = _LEAST_SHIFT * scan.period / max(relief, 1e-30), 1 / scan.limits[0]
    slowness = most * _RATIO ** -np.arange(np.log(most / least) / np.log(_RATIO))
    scores, none = np.array([scan.score(each) for each in slowness]), scan.score(0)
    if len(scores) and scores.max() > _DISTINCT * max(none, scores[0]):
        fine = slowness[scores.argmax()] * _RATIO ** np.linspace(-0.5, 0.5, 5)
        curve = np.polyfit(np.log(fine), [scan.score(each) for each in fine], 2)
        tried = np.geomspace(fine[0], fine[-1], 51)
        return ReplacementVelocity(1 / tried[np.polyval(curve, np.log(tried)).argmax()], "relief")
    estimate = estimate_settings(samples, time)
    speed = estimate.mute.speed if estimate.mute and estimate.mute.is_seen else None
    if not (speed := speed or (estimate.velocities or (0,))[0]):
        return ReplacementVelocity(np.nan, "assumed")
    is_harmful = none > _DISTINCT * scan.score(1 / speed)
    return ReplacementVelocity(speed, "harmful" if is_harmful else "assumed")


class _Scan:
    def __init__(
        self, samples: Sequence[SampledGathers], rises: Sequence[Floats], time: Floats
    ) -> None:
        frequency = trial_frequencies(samples, time)[0]
        self.period, self._time, self._rises = 1 / frequency, time, rises
        balanced = Conditioning(time, tuple(frequency * BAND), agc=AGC_PERIODS * self.period)
        self._samples = [each._replace(block=balanced(each.block)) for each in samples]
        distance = np.abs(np.concatenate([each.block.offset for each in samples]))
        self.limits = measurable_velocities(distance, time, self.period)

    def score(self, slowness: float) -> float:
        """The sum over time of the best semblance squared, with the statics of this `slowness`."""
        interval, total = TimeAxis.of(self._time).step, 0.0
        for (block, shift), rise in zip(self._samples, self._rises, strict=True):
            moved = shift_traces(block.amplitude, (rise - rise.mean()) * slowness / interval)
            block = replace(block, amplitude=moved)
            traces, offset = supergather(block, range(len(block)), shift, self.period / interval)
            if len(offset) >= FEWEST_TRACES and offset.any():
                geometry = PanelGeometry(self._time, offset, self.period, _STRETCH, *self.limits)
                traces, geometry = decimated(traces, geometry)
                panel = semblance_panel(traces, geometry, self.period, geometry.slowness)
                kept = geometry.time[:: geometry.time_step]
                fold = geometry.fold(kept, 1 / geometry.slowness[:, None])
                # A few traces agree by chance.
                above = (panel * fold - 1).clip(0) / len(offset)
                total += float(np.square(above.max(axis=0)).sum())
        return total
