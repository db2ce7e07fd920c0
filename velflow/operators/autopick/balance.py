"""Bringing a supergather to the sampling and the level that its panels assume."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.conditioning.bandpass import band_pass
from velflow.operators.conditioning.gains import automatic_gain
from velflow.operators.gather_block import GatherBlock

Samples = NDArray[np.float32]

#: The length of AGC's window, in periods.
AGC_PERIODS = 11
_SAMPLES_PER_PERIOD = 8


def decimated(traces: Samples, geometry: PanelGeometry) -> tuple[Samples, PanelGeometry]:
    """The traces with no more samples than their period needs, and their geometry then."""
    step = max(int(geometry.period / geometry.interval / _SAMPLES_PER_PERIOD), 1)
    if step > 1:
        nyquist = 1 / (2 * step * geometry.interval)
        traces = band_pass(traces, geometry.interval, (0, 0, nyquist / 2, nyquist))[:, ::step]
    return traces, replace(geometry, time=geometry.time[::step])


def balanced(traces: Samples, geometry: PanelGeometry) -> Samples:
    """The traces after AGC."""
    half_window = round(AGC_PERIODS / 2 * geometry.period / geometry.interval)
    return automatic_gain(GatherBlock.single(traces, geometry.offset), half_window).amplitude
