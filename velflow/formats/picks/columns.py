"""Writing many numbers as text at once.

A *column* is an array (row, byte) of ASCII. Its zero bytes stand for nothing, so its rows may
differ in length.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.uint8]

# Beneath this, a scaled value is off by less than the margin, so only near a half can it round
# otherwise than the exact one.
_LARGEST_SCALED, _ROUNDING_MARGIN = 2.0**40, 2.0**-12


def decimals(values: NDArray[Any], places: int) -> Column:
    """Each value as Python rounds it to so many `places`, without trailing zeros."""
    if values.dtype.kind in "iu":
        return _digits(np.abs(values).astype(np.int64), values < 0, 0)
    values = values.astype(np.float64)
    scaled = np.abs(values).clip(max=_LARGEST_SCALED) * 10.0**places
    is_sure = (scaled < _LARGEST_SCALED) & (
        np.abs(scaled - np.floor(scaled) - 0.5) > _ROUNDING_MARGIN
    )
    counts = np.rint(np.where(is_sure, scaled, 0)).astype(np.int64)
    column = _digits(counts, np.signbit(values), places)
    if is_sure.all():
        return column
    distinct, which = np.unique(values[~is_sure], return_inverse=True)
    texts = [f"{value:.{places}f}" for value in distinct.tolist()]
    exact = np.array([text.rstrip("0").rstrip(".") if places else text for text in texts], "S")
    return replaced(column, ~is_sure, exact.view(np.uint8).reshape(len(exact), -1)[which])


def literal(text: str, where: NDArray[np.bool_]) -> Column:
    """`text` in the rows `where`, and nothing in the others."""
    return np.frombuffer(text.encode(), np.uint8) * where[:, None]


def beside(*columns: Column | str) -> Column:
    """The columns joined row by row. A string is repeated in every row."""
    count = next(len(column) for column in columns if not isinstance(column, str))
    every = np.ones(count, bool)
    return np.hstack([literal(x, every) if isinstance(x, str) else x for x in columns])


def replaced(column: Column, rows: NDArray[Any], others: Column) -> Column:
    """`column` with `others` in the place of these `rows`."""
    result = np.pad(column, ((0, 0), (0, max(others.shape[1] - column.shape[1], 0))))
    result[rows] = np.pad(others, ((0, 0), (0, result.shape[1] - others.shape[1])))
    return result


def lengths(column: Column) -> NDArray[np.intp]:
    """The number of characters in each row."""
    return np.count_nonzero(column, axis=1)


def as_bytes(column: Column) -> bytes:
    """The rows, end to end."""
    return column.tobytes().translate(None, b"\0")


def _digits(counts: NDArray[np.int64], is_negative: NDArray[np.bool_], places: int) -> Column:
    """`counts` of the last decimal place."""
    width = max(len(str(counts.max(initial=0))), places + 1)
    backwards, has_fraction = [], np.zeros(len(counts), bool)
    for place in range(-places, width - places):
        higher = counts // 10
        digit = (counts - 10 * higher).astype(np.uint8)
        if place < 0:
            is_shown = has_fraction = has_fraction | (digit > 0)
        else:
            is_shown = (counts > 0) | (place == 0)
        if place == 0 and places:
            backwards.append(has_fraction * np.uint8(ord(".")))
        backwards.append(is_shown * (digit + np.uint8(ord("0"))))
        counts = higher
    if is_negative.any():
        backwards.append(is_negative * np.uint8(ord("-")))
    return np.stack(backwards[::-1], axis=1)
