"""Naming a step's lazy result by all that it is made from, without planning any of its blocks."""

from __future__ import annotations

from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import xxhash

from velflow.engine.inputs import STEP_MARK
from velflow.store.open_store import content_name


def name_and_inputs(function: Any, *recipe: Any) -> tuple[str, list[Any]]:
    """The name of the layer that calls `function` by this `recipe`, and the arrays that it reads.

    The recipe may hold functions: all that their closures hold counts.
    """
    hasher = _Hasher()
    hasher.dump((function, recipe))
    label = getattr(function, "func", function).__name__.strip("_")
    return f"{label}{STEP_MARK}{hasher.digest.hexdigest()}", list(hasher.arrays.values())


class _Hasher(cloudpickle.Pickler):
    """Pickles into a hash. Dask's own tokens would take in the whole graph of each array."""

    def __init__(self) -> None:
        self.digest = xxhash.xxh3_128()
        self.arrays: dict[str, da.Array] = {}
        super().__init__(_Sink(self.digest.update), protocol=5)

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, da.Array):
            self.arrays[value.name] = value
            return content_name(value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return f"{value.dtype!r}{value.shape}{xxhash.xxh3_128_hexdigest(data.data)}"
        if isinstance(value, set | frozenset) and all(type(each) is str for each in value):
            return repr(sorted(value))  # their order differs from process to process
        return None


class _Sink:
    def __init__(self, write: Any) -> None:
        self.write = write
