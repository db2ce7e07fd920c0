"""Results of calls as bytes for storage: checksummed, and unable to run code when they are read."""

from __future__ import annotations

import io
import pickle
from contextlib import suppress
from typing import Any

import cloudpickle
import xxhash

_CHECKSUM_BYTES = 8
_PLAIN_DATA = {
    ("collections", "Counter"),
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
}


def encode_result(result: Any) -> bytes:
    """The bytes to save for `result`."""
    pickled = cloudpickle.dumps(result, protocol=5)  # a user's may hold a function
    return xxhash.xxh3_64_digest(pickled) + pickled


def decode_result(data: bytes | None, *types: type) -> Any:
    """The result that `data` hold; None if they are missing or corrupt.

    They count as corrupt if they hold anything but arrays, containers and these `types`.
    """
    view = memoryview(data or b"")
    checksum, pickled = view[:_CHECKSUM_BYTES], view[_CHECKSUM_BYTES:]
    if checksum == xxhash.xxh3_64_digest(pickled):
        with suppress(pickle.UnpicklingError):
            return _DataUnpickler(io.BytesIO(pickled), types).load()
    return None


class _DataUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, types: tuple[type, ...]) -> None:
        super().__init__(file)
        self._allowed = _PLAIN_DATA | {(each.__module__, each.__name__) for each in types}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in self._allowed:
            raise pickle.UnpicklingError(f"{module}.{name} is not plain data")
        return super().find_class(module, name)


def decode_own_result(data: bytes) -> Any:
    """The result that `data` hold, of any type. Only for bytes known to be this run's own."""
    return pickle.loads(memoryview(data)[_CHECKSUM_BYTES:])
