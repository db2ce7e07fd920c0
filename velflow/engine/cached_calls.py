"""Caching the results of calls between a job's runs, so that unchanged files are not read again."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import xxhash

from velflow._code_identity import code_identity
from velflow.engine.runner import run_calls
from velflow.incremental.hash_arguments import identity_of
from velflow.store.folder import Folder
from velflow.store.identities import UntraceableError

_CHECKSUM_BYTES = 8
_PLAIN_DATA = {
    ("collections", "Counter"),
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
}


@dataclass
class _CallCache:
    """Results of calls, each in a file named by the call's identity. A lost file is only a miss."""

    folder: Folder
    used: set[str] = field(default_factory=set)

    def name(self, function: Callable[..., Any], call: Sequence[Any]) -> str | None:
        with suppress(UntraceableError):
            name = identity_of([code_identity(), function, call]).hex()
            self.used.add(name)
            return name
        return None

    def load(self, name: str, result_type: type) -> Any:
        """The cached result, or None if it is missing or corrupt."""
        with suppress(OSError, pickle.UnpicklingError):
            data = self.folder.read(name) or b""
            checksum, pickled = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
            if checksum == xxhash.xxh3_64_digest(pickled):
                return _DataUnpickler(io.BytesIO(pickled), result_type).load()
        return None

    def save(self, name: str, result: Any) -> None:
        pickled = pickle.dumps(result, protocol=5)
        with suppress(OSError):
            self.folder.write(name, xxhash.xxh3_64_digest(pickled) + pickled, durable=False)

    def delete_unused(self) -> None:
        with suppress(OSError):
            if unused := set(self.folder.entries()) - self.used:
                self.folder.delete(*unused)


class _DataUnpickler(pickle.Unpickler):
    """Makes only arrays, containers and `result_type`, so that a file cannot run code."""

    def __init__(self, file: io.BytesIO, result_type: type) -> None:
        super().__init__(file)
        self._allowed = {*_PLAIN_DATA, (result_type.__module__, result_type.__name__)}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in self._allowed:
            raise pickle.UnpicklingError(f"{module}.{name} is not plain data")
        return super().find_class(module, name)


_cache: ContextVar[_CallCache | None] = ContextVar("memory", default=None)


@contextmanager
def updating(folder: Folder) -> Iterator[None]:
    """Run one step of a job inside. `folder` holds that step's cache for `run_remembered`."""
    cache = _CallCache(folder)
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)
    cache.delete_unused()


def is_updating() -> bool:
    """Whether a job is updating the store. If not, a user has asked for it to be written."""
    return _cache.get() is not None


def run_remembered(
    function: Callable[..., Any],
    calls: Sequence[Sequence[Any]],
    result_type: type,
    activity: str,
    describe: Callable[[int], str],
) -> Iterator[tuple[int, Any]]:
    """As `run_calls`; but while `updating`, a call that the last run made is not made again."""
    cache = _cache.get()
    names = [cache and cache.name(function, call) for call in calls]
    new = []
    for index, name in enumerate(names):
        result = cache.load(name, result_type) if cache and name else None
        if result is None:
            new.append(index)
        else:
            yield index, result
    results = run_calls(function, [calls[i] for i in new], activity, lambda i: describe(new[i]))
    for place, result in results:
        if cache and (name := names[new[place]]):
            cache.save(name, result)
        yield new[place], result
