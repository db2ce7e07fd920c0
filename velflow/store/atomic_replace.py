"""Replacing a store with a finished one. Each method can be interrupted and safely repeated."""

from __future__ import annotations

import ctypes
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from velflow.store.folder import Folder, sync_path
from velflow.store.manifest import ROOT

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def identity(store: Folder) -> bytes | None:
    """Bytes that distinguish this finished store from the one it replaces, even after a rename."""
    root = store.read(ROOT)
    if root is None:
        return None
    return f"{hashlib.sha256(root).hexdigest()} {_inode(store)}".encode()


def _inode(store: Folder) -> int:
    """Two stores can have equal metadata, as when a damaged one is made again."""
    return store.path.stat().st_ino if store.is_local else 0


def swap(
    new: Folder,
    output: Folder,
    aside: Folder,
    guard: Callable[[], None] = lambda: None,
    copy_chunks: Callable[[Sequence[str]], None] | None = None,
) -> None:
    """Make `output` the store `new`. A previous store ends up in `new` or `aside`, or is gone.

    `guard` is called before each request to an object store, and raises if the lock is lost.
    `copy_chunks` may copy the bulk of the files there, by name, in place of this process.
    """
    if not output.is_local:
        _copy_over(new, output, guard, copy_chunks or (lambda x: new.copy(x, output, guard)))
        return
    if not output.path.exists():
        new.path.rename(output.path)
    elif not _exchange(new.path, output.path):
        output.path.rename(aside.path)
        new.path.rename(output.path)
    sync_path(output.path.parent)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two directories at once, where the system and the file system can (not NFS)."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    status = renameat2(_AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other), _RENAME_EXCHANGE)
    return status == 0


def _copy_over(
    new: Folder,
    output: Folder,
    guard: Callable[[], None],
    copy_chunks: Callable[[Sequence[str]], None],
) -> None:
    """Object stores cannot rename. The root goes first and returns last, so no mixture opens."""
    names = set(new.files())
    if ROOT not in names:
        raise OSError(f"the storage does not list the finished store in {new}")
    metadata = {name for name in names if name.endswith(f"/{ROOT}")}
    output.delete(ROOT, guard=guard)
    previous = set(output.files())
    output.delete(*(x for x in previous if x not in names or x in metadata), guard=guard)
    copy_chunks(sorted(names - metadata - {ROOT}))
    for group in (metadata, [ROOT]):
        new.copy(group, output, guard)
