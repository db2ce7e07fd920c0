"""How every kernel is compiled: serial, without the GIL, and cached on disk."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numba

from velflow.kernels.codegen.cache import attach, digest


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on its first call, or load it from the cache.

    Division by zero gives infinity or NaN, as in NumPy, and indices are not checked.
    """
    return compile_cached(function, function, inspect.getclosurevars(function).nonlocals)


def compile_cached(
    function: Callable[..., Any], origin: Callable[..., Any], variant: object
) -> Any:
    """Like `kernel`, for a `function` whose code depends only on `origin` and `variant`."""
    if variant:
        # Numba names symbols after this, and variants cached by other processes must not clash.
        function.__qualname__ = f"{origin.__name__}_{digest(variant)}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    attach(dispatcher, origin, variant)
    return dispatcher
