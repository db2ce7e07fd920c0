"""Compiled kernels on disk.

Numba's own cache has three faults here. It fails where nothing is writable, it misses a change in
an imported module, and two workers that compile at once can mix up its index of files. So each
file is named by a digest of all that went into it: there is no index, and nothing goes stale.

Processes that share a folder compile each kernel once: the first locks it, and the others wait.

This uses private classes of Numba. If those change, kernels are compiled in every process.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba

from velflow.kernels import compiling

numba_config: Any = numba.config  # Numba sets its attributes at import, unseen by mypy.

_KERNELS = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A process that holds a lock for longer than this may be frozen.
_LONGEST_WAIT_SECONDS, _POLL_SECONDS = 15.0, 0.02

_is_broken = False


def attach(dispatcher: Any, function: Callable[..., Any], variant: object) -> None:
    """Cache on disk what `dispatcher` compiles. `function` and `variant` are the cache's key."""
    with _disable_cache_on_error():
        from numba.core.caching import NullCache
        from numba.core.compiler_lock import global_compiler_lock

        if not isinstance(dispatcher._cache, NullCache):
            raise TypeError(f"its functions now have a {type(dispatcher._cache).__name__}")
        # Start from Numba's null cache, so that any other method it calls does nothing.
        files = _KernelFiles(function, variant)
        dispatcher._cache = cache = NullCache()
        cache.load_overload = _guarded(files.load)  # type: ignore[method-assign]
        cache.save_overload = _guarded(files.save)  # type: ignore[method-assign]
        compile_or_load = dispatcher.compile

        def compile_and_release(signature: Any) -> Any:
            # Numba's lock, so that no other thread's claim is released.
            with global_compiler_lock, files.claim:
                return compile_or_load(signature)

        dispatcher.compile = compile_and_release


@contextlib.contextmanager
def _disable_cache_on_error() -> Iterator[None]:
    """On any error, give up the cache for the rest of this process, and say so once."""
    global _is_broken
    try:
        yield
    except Exception as error:
        if not _is_broken:
            logging.getLogger("velflow").warning(
                "Cannot keep compiled kernels with Numba %s (%s: %s), so every run compiles them "
                "again, which takes some seconds. Upgrade velflow, or install an older Numba.",
                *(numba.__version__, type(error).__name__, error),
            )
        _is_broken = True


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        with _disable_cache_on_error():
            return None if _is_broken else method(*arguments, **keywords)

    return call


class _KernelFiles:
    """The compiled forms of one function. What cannot be read or written is compiled again."""

    def __init__(self, function: Callable[..., Any], variant: object) -> None:
        source = Path(inspect.getfile(inspect.unwrap(function)))
        self._folders = _folders(_KERNELS) if source.is_file() else []
        self._name = f"{source.parent.name}.{source.stem}.{function.__name__}"
        self._version = _source_digest(source) if self._folders else ""
        self._identity = function.__qualname__, variant
        #: What a miss in `load` holds until the kernel is compiled and saved, or has failed.
        self.claim = contextlib.ExitStack()

    def load(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        name = self._file_name(sig, target_context.codegen())
        if (payload := self._read(name)) is None:
            self.claim.enter_context(compiling.under_way())
            self._wait_or_lock(name)
            if (payload := self._read(name)) is None:
                return None
        # Not `refresh`, which takes half a second to load what only compiling needs.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def _read(self, name: str) -> bytes | None:
        for folder in self._folders:
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return payload
        return None

    def _wait_or_lock(self, name: str) -> None:
        """Return once the kernel is there, or it is for this process to compile it.

        The lock only saves work: without it, two processes would write the same file.
        """
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        for folder in self._folders:
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                lock = self.claim.enter_context((folder / f"{name}.lock").open("w"))
                while self._read(name) is None and time.monotonic() < deadline:
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(_POLL_SECONDS)
                self.claim.callback(_remove, Path(lock.name))
                return

    def save(self, sig: Any, cres: Any) -> None:
        from numba.core.serialize import dumps

        if (
            cres.library.has_dynamic_globals
        ):  # Such code holds addresses that only this process has.
            return
        payload = dumps(cres._reduce())
        name = self._file_name(sig, cres.codegen)
        for folder in self._folders:
            with contextlib.suppress(OSError):
                _write_atomically(folder / name, hashlib.sha256(payload).digest() + payload)
                for path in folder.glob(f"{self._name}-*.kernel"):
                    if self._version not in path.name:
                        path.unlink(missing_ok=True)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, numba_config.BOUNDSCHECK
        variant = digest(self._identity, signature, codegen.magic_tuple(), tools)
        return f"{self._name}-{self._version}-{variant}.kernel"


def _folders(package: Path) -> list[Path]:
    """Where to keep kernels, best first. The folders outside the package serve many installs."""
    install = Path("velflow", digest(package))
    if numba_config.CACHE_DIR:
        return [numba_config.CACHE_DIR / install]
    folders = [package / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # The user may have no home at all.
        folders.append((os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / install)
    return folders


@functools.cache
def _source_digest(source: Path) -> str:
    """A digest of a module and of the kernels' modules that it imports, directly or not."""
    modules = [path for path in _KERNELS.rglob("*.py") if path.stem != "__init__"]
    texts: dict[Path, str] = {}
    pending = [source]
    while pending:
        path = pending.pop()
        if path not in texts:
            texts[path] = path.read_text(encoding="utf-8")
            imports = re.findall(r"^\s*(?:from|import) (?:.*\([^)]*|.*)", texts[path], re.M)
            words = set(re.findall(r"\w+", " ".join(imports)))
            pending += [module for module in modules if {module.parent.name, module.stem} <= words]
    return digest(sorted(texts.values()))


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def digest(*parts: object) -> str:
    """A short name for anything whose `repr` is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
