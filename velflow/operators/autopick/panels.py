"""A supergather's velocity panels: semblance, and a sparse Radon panel."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.gather_block import GatherBlock
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.inversion import Inversion
from velflow.operators.transforms.linear import LinearMethod
from velflow.operators.transforms.transform import VelocityTransform

Floats = NDArray[np.float64]
Samples = NDArray[np.float32]

#: The power of the noise that every trace is taken to have, after AGC has made its power 1. With
#: none, the tails of clean wavelets would be as coherent as any event.
NOISE_FLOOR = 0.02

_RADON = LinearMethod("veltran", weighting="modeling", antialias=0, fast=True)
_ITERATIONS, _DAMPING = 12, 0.1
_GAUSSIAN_REACH = 4  # standard deviations
_SMEAR = 0.15  # of the resolution: how far a sparse panel spreads an event along its axis


def semblance_panel(
    traces: Samples, geometry: PanelGeometry, window: float, slowness: Floats
) -> Samples:
    """(slowness, decimated time): semblance (Neidell and Taner, 1971) over `window` seconds.

    Every trace inside the stretch mute counts, with `NOISE_FLOOR` added to its power.
    """
    from velflow.kernels.fast_radon.bands import Timing
    from velflow.kernels.fast_radon.transform import StretchedTransform
    from velflow.kernels.panels import smoothed_in_time
    from velflow.kernels.semblance import ENERGY, STACK, padded_length

    axis, farthest = TimeAxis.of(geometry.time), geometry.offset[-1]
    sums = np.empty((2, len(slowness), padded_length(axis.samples)), np.float32)
    StretchedTransform(
        Timing(axis.samples, axis.origin, stretch=geometry.stretch),
        axis.curvature(slowness**2, farthest),
        (geometry.offset / farthest) ** 2,
        keep_plan=False,
    ).adjoint(traces, 1.0, sums)
    kept = np.s_[:, : axis.samples : geometry.time_step]
    box = np.ones(_odd(window / axis.step))
    stack, energy = (
        smoothed_in_time(each, box / len(box))[kept] for each in (sums[STACK] ** 2, sums[ENERGY])
    )
    fold = geometry.fold(geometry.time[:: geometry.time_step], 1 / slowness[:, None])
    fold = np.maximum(fold, 1).astype(np.float32)
    panel = (stack / (fold * (energy + NOISE_FLOOR * fold))).clip(0, 1 - NOISE_FLOOR)
    return _smoothed(panel, geometry.kept_per_period / 2)


class SparsePanel:
    """The sparse `veltran` panel of `traces` (Thorson and Claerbout, 1985).

    It separates weak primaries from strong multiples, which swamp their semblance.
    """

    def __init__(self, traces: Samples, geometry: PanelGeometry) -> None:
        time, axis = geometry.time, geometry.slowness**2
        inversion = Inversion(
            time, axis, _RADON, True, _ITERATIONS, _DAMPING, 0, 1 / geometry.period
        )
        block = GatherBlock.single(traces, geometry.offset)
        self._panel = inversion.solve(block, np.zeros(1, np.float32))[0][0]
        self._traces, self._geometry = traces, geometry
        self._transform = VelocityTransform(
            time,
            geometry.offset,
            slowness_squared=axis,
            weighting=_RADON.weighting,
            antialias=_RADON.antialias,
            fast=True,
        )

    def power(self) -> Samples:
        """(slowness, decimated time): the power that each event has on the traces."""
        from velflow.kernels.panels import triangle_sums

        geometry, step = self._geometry, self._geometry.time_step
        time, turn = geometry.time[::step], math.tau * geometry.interval / geometry.period
        # `veltran` divides by √t, and takes a half derivative.
        amplitude = self._panel[:, ::step] * np.sqrt(turn / np.maximum(time, geometry.period))
        reach = _SMEAR * geometry.resolution(time, 1 / geometry.slowness[:, None])
        reach /= np.abs(np.gradient(np.log(geometry.slowness)))[:, None]
        gathered = triangle_sums(amplitude, 1 + 2 * reach)
        return _smoothed(np.square(gathered), geometry.kept_per_period)

    def traces_without(self, share: NDArray[np.floating]) -> Samples:
        """The traces, less this `share` (slowness, time) of what the panel explains."""
        explained = self._transform.forward(self._panel * share.astype(np.float32))
        return (self._traces - explained) * (self._traces != 0)


def _smoothed(panel: Samples, length: float) -> Samples:
    """Along time, by a Gaussian as wide as a box of `length` samples."""
    from velflow.kernels.panels import smoothed_in_time

    deviation = length / math.pi
    reach = int(_GAUSSIAN_REACH * deviation + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return smoothed_in_time(panel, weights / weights.sum())


def _odd(samples: float) -> int:
    return int(max(samples, 2)) | 1
