"""Caching the results of calls between a job's runs, so that unchanged files are not read again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from velflow._code_identity import code_identity
from velflow.engine.runner import run_calls
from velflow.incremental.hash_arguments import identity_of
from velflow.store.folder import Folder
from velflow.store.identities import UntraceableError
from velflow.store.saved_results import decode_result, encode_result


@dataclass
class _CallCache:
    """Results of calls, each in a file named by the call's identity. A lost file is only a miss."""

    folder: Folder
    used: set[str] = field(default_factory=set)

    def name(
        self, function: Callable[..., Any], call: Any, identify: Callable[[Any], Any]
    ) -> str | None:
        with suppress(UntraceableError):
            name = identity_of([code_identity(), function, identify(call)]).hex()
            self.used.add(name)
            return name
        return None

    def load(self, name: str, result_type: type) -> Any:
        """The cached result, or None if it is missing or corrupt."""
        with suppress(OSError):
            return decode_result(self.folder.read(name), result_type)
        return None

    def save(self, name: str, result: Any) -> None:
        with suppress(OSError):
            self.folder.write(name, encode_result(result), durable=False)

    def delete_unused(self) -> None:
        with suppress(OSError):
            if unused := set(self.folder.entries()) - self.used:
                self.folder.delete(*unused)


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


def cache_folder(names: Iterable[str]) -> Folder | None:
    """While `updating`, the folder in which files with these `names` last until the next run."""
    if cache := _cache.get():
        cache.used.update(names)
    return cache.folder if cache else None


def run_remembered(
    function: Callable[..., Any],
    calls: Sequence[Any],
    result_type: type,
    activity: str,
    describe: Callable[[int], str],
    *,
    identify: Callable[[Any], Any] = lambda call: call,
    arguments: Callable[[Any], Sequence[Any]] = lambda call: call,
) -> Iterator[tuple[int, Any]]:
    """As `run_calls`; but while `updating`, a call that the last run made is not made again.

    Calls are the same if `identify` gives the same for them. It may raise `UntraceableError`.
    Only a call that is made is asked for its `arguments`.
    """
    cache = _cache.get()
    names = [cache and cache.name(function, call, identify) for call in calls]
    new = []
    for index, name in enumerate(names):
        result = cache.load(name, result_type) if cache and name else None
        if result is None:
            new.append(index)
        else:
            yield index, result
    to_make = [arguments(calls[index]) for index in new]
    for place, result in run_calls(function, to_make, activity, lambda i: describe(new[i])):
        if cache and (name := names[new[place]]):
            cache.save(name, result)
        yield new[place], result
