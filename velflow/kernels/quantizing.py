"""Rounding values from 0 to 1 to small integers, in one pass."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.kernels.codegen.staged_kernel import LANES, Array, Variable, loop, staged_portably
from velflow.kernels.codegen.values import FLOAT32, INT32, Value, full, rint, where
from velflow.kernels.workspace import read_only


def quantized(values: NDArray[np.float32], dtype: np.dtype[Any]) -> NDArray[Any] | None:
    """`values` in steps of 1 over the largest unsigned `dtype`; None if any is out of its range."""
    levels, misfits = np.empty(values.shape, dtype), np.empty(LANES, np.float32)
    most = np.iinfo(dtype).max
    _rounding_kernel(read_only(values).reshape(-1), most, levels.reshape(-1), misfits)
    return None if misfits.any() else levels


@staged_portably
def _rounding_kernel(values: Array, most: Value, levels: Array, misfits: Array) -> None:
    found = Variable(full(0, FLOAT32, LANES))
    for start in loop(0, values.shape[0], LANES):
        level = rint(values.load_within(start, LANES) * most)
        fits = (level >= 0) & (level <= most)
        found.set(where(fits, found.value, 1))
        levels.store_within(start, where(fits, level, 0).to(INT32))
    misfits[0] = found.value
