"""How every kernel is compiled: serial, without the GIL, and cached on disk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from velflow.kernels.cache import DiskCache


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on its first call, or load it from the cache.

    Division by zero gives infinity or NaN, as in NumPy, and indices are not checked.
    """
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    dispatcher._cache = DiskCache(function)
    return dispatcher
