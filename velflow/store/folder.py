"""A directory on a file system, or a prefix in an object store, behind one small interface."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from velflow.files.locations import display, is_local, resolve

_REQUESTS_AT_ONCE = 32


@dataclass(frozen=True)
class Folder:
    """The files under `url`, which is absolute. Each process connects with its own credentials."""

    url: str

    def __str__(self) -> str:
        return display(self.url)

    def __truediv__(self, name: str) -> Folder:
        return Folder(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return is_local(self.url)

    @property
    def path(self) -> Path:
        """The local directory."""
        return Path(self.url)

    def read(self, name: str) -> bytes | None:
        """The contents of the file `name`, or None if there is none."""
        try:
            if self.is_local:
                return (self.path / name).read_bytes()
            filesystem, path = resolve(self.url)
            return filesystem.cat_file(f"{path}/{name}")
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, name: str, data: bytes, *, durable: bool = True) -> None:
        """Write the file `name`. Its directory entry is durable only after `sync`."""
        if not self.is_local:
            filesystem, path = resolve(self.url)
            filesystem.pipe_file(f"{path}/{name}", data)
            return
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with (self.path / name).open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())

    def sync(self, names: Iterable[str] = ()) -> None:
        """Make the directories that lead to these files durable."""
        if self.is_local:
            for parent in {Path(), *(parent for name in names for parent in Path(name).parents)}:
                sync_path(self.path / parent)

    def entries(self) -> list[str]:
        """The names directly inside; none if the folder is absent."""
        try:
            if self.is_local:
                return sorted(entry.name for entry in self.path.iterdir())
            filesystem, path = resolve(self.url)
            listed = {name.rstrip("/") for name in filesystem.ls(path, detail=False)}
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(name.rpartition("/")[2] for name in listed - {path.rstrip("/")})

    def files(self) -> list[str]:
        """The names of all files inside, at any depth."""
        filesystem, path = resolve(self.url)
        prefix = f"{path.rstrip('/')}/"
        return [name.removeprefix(prefix) for name in filesystem.find(path) if prefix in name]

    def is_file(self) -> bool:
        if self.is_local:
            return self.path.is_file()
        filesystem, path = resolve(self.url)
        return bool(filesystem.isfile(path))

    def delete(self, *names: str) -> None:
        """Remove these files, where they exist."""
        filesystem, path = resolve(self.url)

        def remove(name: str) -> None:
            with suppress(FileNotFoundError):
                filesystem.rm_file(f"{path}/{name}")

        _for_each(remove, names)

    def delete_all(self) -> None:
        """Remove the folder and all in it."""
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.delete(*self.files())

    def copy(self, names: Iterable[str], target: Folder) -> None:
        """Copy these files to a folder of the same object store, on the server's side."""
        filesystem, path = resolve(self.url)
        target_path = resolve(target.url)[1]
        _for_each(lambda name: filesystem.cp_file(f"{path}/{name}", f"{target_path}/{name}"), names)


def sync_path(path: Path, *, release: bool = False) -> None:
    """Wait until a file's contents, or a directory's entries, are on the disk.

    With `release`, the file then leaves the page cache. Its pages serve the next one, which is
    much cheaper than fresh memory, and a large result does not push the input out.
    """
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if release and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)


def _for_each(action: Callable[[str], Any], names: Iterable[str]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(action, names))
