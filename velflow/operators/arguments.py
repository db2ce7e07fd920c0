"""Checking the numbers, axes and arrays that an operator is given."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from velflow._errors import InputError

# Far beyond any survey, yet its square and its products stay within float64.
LARGEST_MOVEOUT = 1e100


def slowness_squared_of(
    velocity: ArrayLike | None, slowness_squared: ArrayLike | None
) -> NDArray[np.float64]:
    """The panel's axis, from whichever of the two was given."""
    if slowness_squared is not None and velocity is None:
        return finite_vector(slowness_squared, "slowness_squared")
    if slowness_squared is not None or velocity is None:
        raise InputError("Give the panel's axis as either velocity or slowness_squared.")
    values = finite_vector(velocity, "velocity")
    if values.min() < 1 / LARGEST_MOVEOUT:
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


def truth(value: Any, name: str) -> bool:
    """A boolean, or the 0 or 1 that a stored cube's attribute has for one. Text is refused."""
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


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
