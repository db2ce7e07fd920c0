"""The identity of a function or an argument, from everything that it holds.

Dask's tokens will not do: they name a function but not its code, so they stay the same when a user
edits it. Here only velflow's own code is trusted, and its source is part of every block's identity.
"""

from __future__ import annotations

import dataclasses
import io
import pickle
import types
from functools import cached_property
from typing import Any

import numpy as np

from velflow.store.identities import UntraceableError, combined

_TRUSTED_PACKAGES = {"velflow", "numpy", "builtins", "collections", "copyreg", "functools"}


def identity_of(value: Any) -> bytes:
    """Bytes that are equal only for equal values. Raises `UntraceableError` if in doubt."""
    pickled = io.BytesIO()
    pickler = _Pickler(pickled, protocol=5)
    pickler.fast = True  # no memo, so equal values give equal bytes even if shared
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError) as error:
        raise UntraceableError("it is given something that cannot be compared") from error
    return combined([pickled.getvalue()])


class _Pickler(pickle.Pickler):
    """Pickles for hashing only: the result cannot be loaded."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        code = value if is_code else type(value)
        module = code.__module__ or "builtins"
        if module.partition(".")[0] not in _TRUSTED_PACKAGES:
            raise UntraceableError(f"it uses `{module}.{code.__name__}`, which may have changed")
        if is_code:
            return NotImplemented
        if code is np.ndarray and not value.dtype.hasobject:
            return tuple, (["array", _type_of(value), value.shape, value.tobytes()],)
        if hasattr(code, "input_url") and not getattr(value, "version", None):
            raise UntraceableError("the server does not tell whether its input has changed")
        if hasattr(code, "__dask_tokenize__") and not dataclasses.is_dataclass(code):
            return tuple, ([code, value.__dask_tokenize__()],)  # a step's parameters
        if dataclasses.is_dataclass(code) and hasattr(value, "__dict__"):
            # Cached properties are derived from the fields, so leave them out.
            held = {n: x for n, x in vars(value).items() if not _is_cached(code, n)}
            return tuple, ([code, held],)
        return NotImplemented


def _type_of(array: np.ndarray) -> str:
    return repr(array.dtype) if array.dtype.names else array.dtype.str  # `repr` is slow


def _is_cached(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), cached_property)
