"""The hyperbolas of one set of offsets, and the variant of the kernels that suits them."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.instructions import InstructionSet
from velflow.kernels.codegen.values import FLOAT32, FLOAT64
from velflow.kernels.hyperbolic.tables import TableLayout, tiled_layout, whole_layout

# How many times a trace is summed along time before each footprint reads it.
RUNNING_SUMS = {"nearest": 0, "linear": 0, "box": 1, "triangle": 2, "bin": 1, "smooth_bin": 1}

# The latest times at which t − τ is good to 2e-4 of a sample, in each float32 precision.
_MAX_SINGLE_TIME, _MAX_REFINED_TIME = 4096, 1 << 18
# Outside this range of a footprint's reach, differences of running sums need float64.
_MIN_TILED_REACH, _MAX_TILED_REACH = 0.125, 128
# In single precision a width has a relative error of 1e-4, too much for wider footprints.
_MAX_SINGLE_REACH = 20
_MAX_SINGLE_CURVATURE = 1e20


class Variant(NamedTuple):
    """What a kernel is compiled for.

    `precision` is "single" for float32 throughout, and "refined" for float32 with a formula for
    the moveout that avoids cancellation, and exact widths. "double" is float64, and handles any
    curves, even those that bend upward.
    """

    instructions: InstructionSet
    precision: Literal["single", "refined", "double"]
    footprint: str
    weighted: bool
    gathers: int = 1

    @property
    def is_float64(self) -> bool:
        return self.precision == "double"

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if self.is_float64 else np.float32)

    @property
    def real(self) -> ir.Type:
        return FLOAT64 if self.is_float64 else FLOAT32

    @property
    def lanes(self) -> int:
        return self.instructions.vector_bytes // self.dtype.itemsize


class Curves(NamedTuple):
    """A kernel's run-time arguments: NumPy values outside it, `Value`s and `Array`s inside."""

    samples: Any
    origin: Any  # The time of sample 0.
    first: Any  # Panel samples before this one take no part.
    distance: Any  # (trace,), ascending.
    distance_squared: Any
    trace_gain: Any
    curvature: Any  # (row,); for `pixel`, the curvature of the bin's lower edge.
    #: (row,): (w − 1)·t on the widest trace, with w the antialiasing width; for `pixel`, the
    #: curvature of the bin's upper edge.
    breadth: Any
    row_gain: Any
    first_in_window: Any  # (row,); see `_first_in_window`.
    layout: TableLayout

    def of_traces(self, part: slice) -> Curves:
        names = "distance", "distance_squared", "trace_gain"
        arrays = {name: getattr(self, name)[part] for name in names}
        return self._replace(first_in_window=self.first_in_window - part.start, **arrays)


class CurvePlan(NamedTuple):
    variant: Variant
    curves: Curves


def make_plan(
    footprint: str,
    *,
    samples: int,
    origin: float,
    first: int,
    distance: NDArray[np.float64],
    curvature: NDArray[np.float64],
    breadth: NDArray[np.float64] | None = None,
    gains: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None,
) -> CurvePlan:
    """Choose the fastest variant that is accurate on these curves. See `Curves` for the arguments.

    With `gains`, by row and by trace, terms are weighted by their product and by `(τ/t)/√t`.
    """
    breadth = np.zeros_like(curvature) if breadth is None else breadth
    row_gain, trace_gain = gains or (np.ones_like(curvature), np.ones_like(distance))
    variant = Variant(instructions.chosen(), "double", footprint, weighted=gains is not None)
    layout = whole_layout(samples, RUNNING_SUMS[footprint])

    latest = origin + samples
    downward = curvature.min() >= 0 and curvature.max() < _MAX_SINGLE_CURVATURE
    if downward and latest <= _MAX_REFINED_TIME and origin >= -_MAX_REFINED_TIME:
        reach = _reach(footprint, curvature, breadth, earliest=origin + first)
        if _MIN_TILED_REACH <= reach <= _MAX_TILED_REACH:
            # A bin can be a small part of a sample, so its edges need every digit.
            is_bin = footprint in ("bin", "smooth_bin")
            coarse = latest <= _MAX_SINGLE_TIME and reach <= _MAX_SINGLE_REACH and not is_bin
            variant = variant._replace(precision="single" if coarse else "refined")
            if layout.running_sums:
                layout = tiled_layout(samples, layout.running_sums, math.ceil(reach))

    real = functools.partial(np.array, dtype=variant.dtype)
    by_trace = real(distance), real(distance**2), real(trace_gain)
    by_row = real(curvature), real(breadth), real(row_gain)
    first_in_window = _first_in_window(distance, curvature, breadth)
    curves = Curves(samples, origin, first, *by_trace, *by_row, first_in_window, layout)
    return CurvePlan(variant, curves)


def _first_in_window(
    distance: NDArray[np.float64], curvature: NDArray[np.float64], breadth: NDArray[np.float64]
) -> NDArray[np.int64]:
    """For each row, the first trace on which a footprint's edges `t ± w` rise no faster than τ.

    From there on, a tap's entries fit one short window of the table. With `q = t² − τ²` and
    `b = (w − 1)·t`, the condition is `q ≥ 2b`. To be safe from rounding, this asks for `q ≥ 4b`
    and `q ≥ 8²`.
    """
    positive = np.maximum(curvature, 1e-50)
    return np.searchsorted(distance, np.maximum(4 * breadth / positive, 8 / np.sqrt(positive)))


def _reach(
    footprint: str, curvature: NDArray[np.float64], breadth: NDArray[np.float64], earliest: float
) -> float:
    """How far from its curve a footprint reads, at most: on the widest trace at the earliest τ."""
    time = np.sqrt(earliest**2 + curvature)
    if footprint in ("bin", "smooth_bin"):
        return float((np.sqrt(earliest**2 + breadth) - time).max())
    width = 1 + float((breadth / np.maximum(time, 1e-100)).max())
    return width / 2 if footprint == "box" else width
