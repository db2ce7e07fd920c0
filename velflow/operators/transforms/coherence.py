"""Semblance and AB semblance: how well the traces of a gather agree along each hyperbola."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow._errors import InputError
from velflow.operators.arguments import (
    finite_vector,
    number,
    offsets_of,
    samples_of,
    slowness_squared_of,
)
from velflow.operators.gather_block import GatherBlock
from velflow.operators.moveout import DEFAULT_STRETCH
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.linear import check_block
from velflow.operators.transforms.spreads import rows_of, spreads

DEFAULT_MIN_FOLD = {"semblance": 2, "ab_semblance": 4}

_LARGEST_STRETCH = 1e12  # Mutes nothing, yet its square stays within float32.


def semblance(
    gather: ArrayLike,
    time: ArrayLike,
    offset: ArrayLike,
    *,
    velocity: ArrayLike | None = None,
    slowness_squared: ArrayLike | None = None,
    method: str = "semblance",
    window: float = 0.04,
    stretch: float = DEFAULT_STRETCH,
    min_fold: int | None = None,
) -> NDArray[np.float32]:
    """The coherence of gathers along the hyperbolas `t = √(τ² + p·x²)`, from 0 to 1.

    Parameters
    ----------
    gather : (…, trace, time)
        The leading axes share the offsets. The result does not depend on the scale.
    time : (time,)
        Uniform times in seconds.
    offset : (trace,)
        Full offsets in any length unit, sign and order. NaN marks padding, which takes no part.
    velocity, slowness_squared : (axis,)
        The panel's axis, as one of the two: in length per second, or `p = 1/v²`.
    method : "semblance" or "ab_semblance"
        The share of the energy that a constant explains, or a straight line in absolute offset.
        The latter survives a reversal of polarity.
    window : float
        The length of time that the energies are summed over, in seconds.
    stretch : float
        Samples with `t > stretch·τ` are muted.
    min_fold : int
        The result is 0 where fewer traces are live: by default 2, or 4 for "ab_semblance".

    Returns
    -------
    (…, axis, time), float32
    """
    axis, offsets = slowness_squared_of(velocity, slowness_squared), offsets_of(offset)
    samples = TimeAxis.of(time).samples
    amplitude = samples_of(gather, "gather", "trace", ~np.isnan(offsets), samples)
    count = math.prod(amplitude.shape[:-2])
    block = GatherBlock(
        amplitude.reshape(-1, samples), np.tile(offsets, count), np.arange(count + 1) * len(offsets)
    )
    panels = coherence_block(
        block, time, axis, method=method, window=window, stretch=stretch, min_fold=min_fold
    )
    return panels.reshape(amplitude.shape[:-2] + panels.shape[1:])


def coherence_block(
    block: GatherBlock,
    time: ArrayLike,
    slowness_squared: ArrayLike,
    *,
    method: str = "semblance",
    window: float = 0.04,
    stretch: float = DEFAULT_STRETCH,
    min_fold: int | None = None,
    time_step: int = 1,
) -> NDArray[np.float32]:
    """`semblance` of each gather, as (gather, axis, time), at every `time_step`-th time."""
    from velflow.kernels.hyperbolic.coherence import Measure, coherence
    from velflow.kernels.hyperbolic.curves import make_plan

    if not isinstance(method, str) or method not in DEFAULT_MIN_FOLD:
        raise InputError(f"method must be {' or '.join(DEFAULT_MIN_FOLD)}, not {method!r}.")
    times, axis = TimeAxis.of(time), finite_vector(slowness_squared, "slowness_squared")
    check_block(block, times)
    half_window = number(window, "window", least=0) / (2 * times.step) + 0.5 + 1e-6
    measure = Measure(
        half_window=math.floor(min(half_window, times.samples - 1)),
        stretch=number(_LARGEST_STRETCH if stretch == math.inf else stretch, "stretch", least=1),
        min_fold=_count(DEFAULT_MIN_FOLD[method] if min_fold is None else min_fold, "min_fold"),
        time_step=_count(time_step, "time_step"),
    )
    measure = measure._replace(stretch=min(measure.stretch, _LARGEST_STRETCH))
    kept = len(range(0, times.samples, measure.time_step))
    panels = np.empty((len(block), len(axis), kept), np.float32)
    for spread in spreads(block.offset, block.start, np.zeros(len(block))):
        if len(spread.offset) < measure.min_fold:
            panels[spread.gathers] = 0
            continue
        widest = float(spread.offset[-1]) or 1.0
        plan = make_plan(
            "linear",
            samples=times.samples,
            origin=times.origin,
            first=times.first_positive,
            distance=spread.offset / widest,
            curvature=times.curvature(axis, widest),
        )
        traces = (rows_of(block.amplitude, rows) for rows in spread.traces)
        coherence(plan, method, measure, traces, panels, spread.gathers)
    return panels


def _count(value: int, name: str) -> int:
    if number(value, name, least=1) % 1:
        raise InputError(f"{name} must be a whole number, not {value}.")
    return min(int(value), 2**31)
