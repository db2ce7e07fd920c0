"""The identity of some CMPs of a lazy array: bytes that are equal only if their values are.

A Dask array's name changes with any of its inputs. An identity depends only on what these CMPs
are made from, wherever they lie in the array, so it survives a change elsewhere in the survey. The
code that makes an array declares how to find them. Any other array, such as the result of a user's
arithmetic, has none, and is always computed.
"""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import xxhash
from numpy.typing import NDArray

if TYPE_CHECKING:
    import dask.array as da

#: Some CMPs, by their ascending positions.
Positions = slice | NDArray[np.integer]
#: Gives the identity of some CMPs, or raises `UntraceableError`.
Identify = Callable[[Positions], bytes]

Note = TypeVar("Note")


class ArrayNotes(Generic[Note]):
    """Something known of each of some Dask arrays, for as long as its layer of the graph lives.

    An attribute of the layer would travel to the scheduler.
    """

    def __init__(self) -> None:
        self._notes: dict[int, Note] = {}

    def note(self, array: da.Array, note: Note) -> None:
        """Keep `note`, unless there is one. It must not hold on to the array."""
        layer = array.dask.layers[array.name]
        if id(layer) not in self._notes:
            self._notes[id(layer)] = note
            weakref.finalize(layer, self._notes.pop, id(layer))

    def of(self, array: da.Array) -> Note | None:
        return self._notes.get(id(array.dask.layers.get(array.name)))


_identifiers: ArrayNotes[Identify] = ArrayNotes()


class UntraceableError(Exception):
    """It is not known what some values are made from. The message says why, as a clause."""


def declare_identity(array: da.Array, identify: Identify) -> None:
    """Say how to identify the CMPs of `array`. `identify` must not hold on to that array."""
    _identifiers.note(array, identify)


def identifier(array: da.Array) -> Identify:
    """What was declared for `array`, whose first dimension is `cmp`."""
    return _identifiers.of(array) or _untraceable


def combined(parts: Iterable[bytes]) -> bytes:
    """One identity for several."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part)
    return digest.digest()[:16]


def by_checksums(form: str, checksums: NDArray[np.uint64]) -> Identify:
    """Identifies CMPs by the checksum of each one's values, whose type and shape are `form`."""
    prefix = combined([form.encode()])
    return lambda cmps: hashlib.sha256(prefix + checksums[cmps].tobytes()).digest()[:16]


class CmpChecksums:
    """A checksum for each of `count` CMPs, whose values may come in several parts."""

    def __init__(self, count: int) -> None:
        self._sums = [xxhash.xxh3_64() for _ in range(count)]

    def add(self, first: int, values: NDArray[Any], fold: NDArray[np.integer] | None) -> None:
        """Add the CMPs from `first` on: all of each, or only its first `fold` traces."""
        data = np.ascontiguousarray(values).reshape(len(values), -1).view(np.uint8)
        ends = np.full(len(data), data.shape[1])
        if fold is not None:
            ends = np.clip(fold, 0, values.shape[1]) * (data.shape[1] // values.shape[1])
        for index, (row, end) in enumerate(zip(data, ends.tolist(), strict=True), first):
            self._sums[index].update(row[:end].data)

    def values(self) -> NDArray[np.uint64]:
        return np.array([each.intdigest() for each in self._sums], "<u8")


def by_values(values: NDArray[Any]) -> Identify:
    """Identifies the CMPs of an array in memory, as it is now."""
    if values.dtype.hasobject or not values.size:
        return _untraceable
    rows = (np.ascontiguousarray(row).tobytes() for row in values[:, None])
    checksums = np.fromiter(map(xxhash.xxh3_64_intdigest, rows), "<u8", len(values))
    return by_checksums(repr((values.dtype.str, values.shape[1:])), checksums)


def _untraceable(_cmps: Positions) -> bytes:
    raise UntraceableError("its values pass through xarray or Dask operations")
