"""The axes and arrays that the transforms are given: checked, and put in the kernels' units."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow._errors import InputError

# Far beyond any survey, yet its square and its products stay within float64.
_LARGEST_MOVEOUT = 1e100


class TimeAxis(NamedTuple):
    """Uniform times: `origin` is the first, in samples, and `step` is in seconds."""

    samples: int
    origin: float
    step: float

    @classmethod
    def of(cls, time: ArrayLike) -> TimeAxis:
        values = finite_vector(time, "time")
        if len(values) < 2:
            raise InputError("time holds one sample: at least two are needed to tell its step.")
        step = float(values[-1] - values[0]) / (len(values) - 1)
        if step <= 0:
            raise InputError(f"time must ascend, but runs from {values[0]:g} to {values[-1]:g} s.")
        errors = np.abs(values - (values[0] + step * np.arange(len(values))))
        if errors.max() > max(1e-3 * step, min(0.1 * step, 2e-7 * np.abs(values).max())):
            raise InputError(
                f"time must be uniform, but sample {errors.argmax()} lies {errors.max():g} s off "
                f"the mean step of {step:g} s. Resample the traces first."
            )
        origin = float(values[0]) / step
        # Whether τ = 0 is a sample must not hang on rounding.
        whole = abs(origin - round(origin)) < 1e-4
        return cls(len(values), float(round(origin)) if whole else origin, step)

    @property
    def first_positive(self) -> int:
        """The number of samples before time zero."""
        return min(max(math.ceil(-self.origin), 0), self.samples)

    def curvature(
        self, slowness_squared: NDArray[np.float64], offset: float
    ) -> NDArray[np.float64]:
        """`p·x²` in samples squared."""
        steepest = float(np.abs(slowness_squared).max())
        if max(math.sqrt(steepest), 1) * offset / self.step > _LARGEST_MOVEOUT:
            raise InputError(
                f"An offset of {offset:g} with a slowness squared of {steepest:g} is too large "
                "to compute with. Check the offsets and the velocities."
            )
        return slowness_squared * (offset / self.step) ** 2


class Spread(NamedTuple):
    """Gathers with the same absolute offsets, which one pass over the curves can serve.

    `traces[n]` are the rows of gather `gathers[n]`, in the ascending order of `offset`.
    """

    offset: NDArray[np.float64]
    spacing: float
    gathers: NDArray[np.int64]
    traces: NDArray[np.int64]


def spreads(
    offset: NDArray[np.float64], start: NDArray[np.int64], spacing: NDArray[np.float64]
) -> Iterator[Spread]:
    """Group gathers, wherever they lie in a block. Traces with a NaN offset are left out."""
    distance = np.abs(np.asarray(offset, np.float64))
    if np.isinf(distance).any():
        raise InputError(f"The offset of trace {np.isinf(distance).argmax()} is infinite.")
    groups: dict[tuple[bytes, float], dict[int, NDArray[np.int64]]] = {}
    for gather in range(len(start) - 1):
        own = distance[start[gather] : start[gather + 1]]
        order = np.argsort(own, kind="stable")[: np.count_nonzero(~np.isnan(own))]
        key = own[order].tobytes(), float(spacing[gather])
        groups.setdefault(key, {})[gather] = start[gather] + order
    for (_, shared), members in groups.items():
        traces = np.array(list(members.values()), np.int64)
        yield Spread(distance[traces[0]], shared, np.array(list(members), np.int64), traces)


def rows_of(amplitude: NDArray[np.float32], rows: NDArray[np.int64]) -> NDArray[np.float32]:
    """`amplitude[rows]`, not to be written to: it is a view if the rows are consecutive."""
    is_run = len(rows) > 0 and (np.diff(rows) == 1).all()
    chosen = amplitude[rows[0] : rows[-1] + 1] if is_run else amplitude[rows]
    return chosen.astype(np.float32, copy=False)


def slowness_squared_of(
    velocity: ArrayLike | None, slowness_squared: ArrayLike | None
) -> NDArray[np.float64]:
    """The panel's axis, from whichever of the two was given."""
    if slowness_squared is not None and velocity is None:
        return finite_vector(slowness_squared, "slowness_squared")
    if slowness_squared is not None or velocity is None:
        raise InputError("Give the panel's axis as either velocity or slowness_squared.")
    values = finite_vector(velocity, "velocity")
    if values.min() < 1 / _LARGEST_MOVEOUT:
        raise InputError(
            f"velocity must be positive, but holds {values.min():g}. "
            "For curves that bend upward, give a negative slowness_squared."
        )
    return (1 / values) ** 2


def offsets_of(offset: ArrayLike) -> NDArray[np.float64]:
    """A gather's offsets, NaN in padding."""
    values = _vector(offset, "offset")
    if np.isinf(values).any():
        raise InputError("offset holds an infinite value. Mark padding with NaN.")
    return values


def finite_vector(values: ArrayLike, name: str) -> NDArray[np.float64]:
    vector = _vector(values, name)
    if not np.isfinite(vector).all():
        index = np.isfinite(vector).argmin()
        raise InputError(f"{name} must be finite, but {name}[{index}] is {vector[index]}.")
    return vector


def number(value: Any, name: str, least: float) -> float:
    """A finite real number, no less than `least`."""
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if float(value) < least:
        raise InputError(f"{name} must be at least {least:g}, not {value}.")
    return float(value)


def samples_of(
    values: ArrayLike, name: str, rows: str, live: NDArray[np.bool_], samples: int
) -> NDArray[np.float32]:
    """`values` as contiguous float32 of shape (…, len(live), samples), finite in the live rows."""
    array = _real(values, name)
    if array.shape[-2:] != (len(live), samples):
        raise InputError(
            f"The {name} must have the shape (…, {rows}, time) = (…, {len(live)}, {samples}), "
            f"not {array.shape}."
            + (" Transpose it." if array.shape[-2:] == (samples, len(live)) else "")
        )
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(array, np.float32)
    if single.size and not (np.isfinite(single.max()) and np.isfinite(single.min())):
        bad = np.argwhere(~np.isfinite(single) & live[:, None])
        if len(bad):
            raise InputError(
                f"The {name} holds {len(bad)} values that are not finite in float32; the first is "
                f"{array[tuple(bad[0])]} at {bad[0].tolist()}. Replace them, say with zero."
            )
    return single


def _vector(values: ArrayLike, name: str) -> NDArray[np.float64]:
    vector = _real(values, name).astype(np.float64)
    if vector.ndim != 1 or not len(vector):
        raise InputError(
            f"{name} must be one-dimensional and not empty; its shape is {vector.shape}."
        )
    return vector


def _real(values: ArrayLike, name: str) -> NDArray[Any]:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Say what they stand for, with `.filled(…)`.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def unflatten(vector: ArrayLike, name: str, shape: tuple[int, int]) -> ArrayLike:
    """A vector from SciPy or PyLops, checked and given its `shape` again."""
    size = math.prod(shape)
    if np.shape(vector) not in ((size,), (size, 1), shape):
        raise InputError(
            f"A flattened {name} of {shape} has the shape ({size},), not {np.shape(vector)}."
        )
    return np.asanyarray(vector).reshape(shape)
