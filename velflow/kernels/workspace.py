"""Scratch arrays that a thread reuses, since fresh memory costs page faults."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64
_LARGEST_KEPT = 32 << 20

_kept = threading.local()


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised, aligned array, valid until this thread next asks for `name`."""
    memory, array = getattr(_kept, name, (None, None))
    if array is not None and array.shape == shape and array.dtype == dtype:
        return array
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if memory is None or len(memory) < size:
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        memory = memory[-memory.ctypes.data % _CACHE_LINE :]
    array = memory[:size].view(dtype).reshape(shape)
    if size <= _LARGEST_KEPT:
        setattr(_kept, name, (memory, array))
    return array


def zeros(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """`scratch`, cleared."""
    array = scratch(name, shape, dtype)
    array.fill(0)
    return array


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view, or Numba would compile once for writable input and again for read-only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
