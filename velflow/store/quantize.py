"""Storing coherence, which runs from 0 to 1, as 8- or 16-bit integers.

The stored array has the CF convention's `scale_factor`, so xarray decodes it without being told.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.store.arrays import ArrayLayout

_SCALE = "scale_factor"


def packing(bits: int) -> dict[str, Any]:
    """The xarray `encoding` that asks for a variable to be stored in 8 or 16 bits."""
    return {"dtype": np.dtype(f"uint{bits}"), _SCALE: 1 / (2**bits - 1)}


def packed_layout(layout: ArrayLayout, encoding: Mapping[Any, Any]) -> ArrayLayout:
    """`layout`, as integers if its variable's `encoding` is a `packing`."""
    for asked in map(packing, (8, 16)):
        if layout.name == "spectrum" and all(encoding.get(key) == asked[key] for key in asked):
            dtype, attrs = asked["dtype"], {**layout.attrs, _SCALE: asked[_SCALE]}
            return replace(layout, dtype=dtype, fill=dtype.type(0), attrs=attrs)
    return layout


def is_packed(layout: ArrayLayout) -> bool:
    """A cube's `spectrum` is otherwise always float32."""
    return layout.name == "spectrum" and layout.dtype.kind == "u" and len(layout.shape) == 3


def as_stored(layout: ArrayLayout, values: NDArray[Any]) -> NDArray[Any]:
    """`values` as a contiguous array of the layout's type."""
    if not is_packed(layout):
        return np.ascontiguousarray(values, layout.dtype)
    from velflow.kernels.quantizing import quantized

    if (packed := quantized(np.asarray(values, np.float32), layout.dtype)) is None:
        raise InputError(
            f"`spectrum` is to be stored in {8 * layout.dtype.itemsize} bits, which hold only "
            "0 to 1, but it has other values. To store floats, use `.drop_encoding()`."
        )
    return packed


def as_read(layout: ArrayLayout, stored: NDArray[Any]) -> NDArray[Any]:
    """The inverse of `as_stored`."""
    if not is_packed(layout):
        return stored
    return np.divide(stored, np.iinfo(layout.dtype).max, dtype=np.float32)


def read_layout(layout: ArrayLayout) -> ArrayLayout:
    """The type and the attributes that a stored array has once it is read."""
    if not is_packed(layout):
        return layout
    attrs = {key: value for key, value in layout.attrs.items() if key != _SCALE}
    return replace(layout, dtype=np.dtype(np.float32), fill=np.float32(0), attrs=attrs)
