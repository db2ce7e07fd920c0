"""A directory on a file system, or a prefix in an object store, behind one small interface."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from velflow.files.locations import display, is_local, resolve
from velflow.files.storage import file_status, request, version_in

_REQUESTS_AT_ONCE = 32
# S3 deletes up to 1,000 objects in one request. For a few, that gains nothing.
_DELETED_AT_ONCE, _FEWEST_DELETED_AT_ONCE = 1000, 100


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
            return request(self.url, lambda fs, path: fs.cat_file(f"{path}/{name}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, name: str, data: bytes, *, durable: bool = True) -> None:
        """Write the file `name`. Its directory entry is durable only after `sync`."""
        if not self.is_local:
            request(self.url, lambda fs, path: fs.pipe_file(f"{path}/{name}", data))
            return
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with (self.path / name).open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())

    def write_whole(self, name: str, data: bytes | bytearray) -> None:
        """Write a file that others may be reading, or writing too. It is not synced."""
        if not self.is_local:
            return self.write(name, bytes(data))
        draft = self.path / f"{name}.{secrets.token_hex(4)}.draft"
        try:
            draft.write_bytes(data)
            draft.replace(self.path / name)
        finally:
            draft.unlink(missing_ok=True)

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
            listed = request(self.url, lambda fs, path: fs.ls(path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        paths = {path.rstrip("/") for path in listed} - {resolve(self.url)[1].rstrip("/")}
        return sorted(path.rpartition("/")[2] for path in paths)

    def files(self) -> list[str]:
        """The names of all files inside, at any depth."""
        prefix = f"{resolve(self.url)[1].rstrip('/')}/"
        found = request(self.url, lambda fs, path: fs.find(path))
        return [name.removeprefix(prefix) for name in found if prefix in name]

    def file_versions(self) -> dict[str, tuple[int, str]]:
        """The size and the version of every file inside, from one listing."""
        found = request(self.url, lambda fs, path: fs.find(path, detail=True))
        return {name: (info["size"], version_in(info)) for name, info in found.items()}

    def is_file(self) -> bool:
        if self.is_local:
            return self.path.is_file()
        try:
            file_status(self.url)  # fsspec's `isfile` would answer no after any failure
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError):
            return False
        return True

    def create(self, name: str, data: bytes) -> bool:
        """Write the object `name` unless it exists, and say whether this call made it.

        Of several writers at once, one succeeds. Their `data` must differ.
        """
        try:
            request(self.url, lambda fs, path: fs.pipe_file(f"{path}/{name}", data, mode="create"))
        except OSError as error:
            # s3fs knows a refusal only as AWS words it, and not MinIO's, nor AWS's 409 in a race.
            reply = getattr(error.__cause__, "response", None)
            details = reply.get("ResponseMetadata", {}) if isinstance(reply, dict) else {}
            status = details.get("HTTPStatusCode")
            if not isinstance(error, FileExistsError) and status not in (409, 412):
                raise
        # A client that repeats a request whose answer was lost is refused by its own object.
        return self.read(name) == data

    def delete(self, *names: str, guard: Callable[[], None] = lambda: None) -> None:
        """Remove these files, where they exist. `guard` may raise before each."""

        def remove(name: str) -> None:
            guard()
            with suppress(FileNotFoundError):
                if self.is_local:
                    (self.path / name).unlink()
                else:
                    request(self.url, lambda fs, path: fs.rm_file(f"{path}/{name}"))

        if len(names) < _FEWEST_DELETED_AT_ONCE or not self.url.startswith("s3://"):
            return _for_each(remove, names)
        for first in range(0, len(names), _DELETED_AT_ONCE):
            guard()
            if not self._delete_together(some := names[first : first + _DELETED_AT_ONCE]):
                _for_each(remove, some)

    def _delete_together(self, names: Iterable[str]) -> bool:
        """Whether all went. Not `fs.rm`, which takes names for globs and hides refusals."""
        bucket, _, prefix = resolve(self.url)[1].partition("/")
        objects = [{"Key": f"{prefix}/{name}".lstrip("/")} for name in names]
        values = {"Bucket": bucket, "Delete": {"Objects": objects, "Quiet": True}}
        try:
            reply = request(self.url, lambda fs, _: fs.call_s3("delete_objects", **values))
        except OSError:  # some services lack this request
            return False
        return not reply.get("Errors")

    def delete_all(self) -> None:
        """Remove the folder and all in it."""
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.delete(*self.files())

    def copy(
        self, names: Iterable[str], target: Folder, guard: Callable[[], None] = lambda: None
    ) -> None:
        """Copy these files to a folder of the same object store, on the server's side."""
        there = resolve(target.url)[1]

        def copy(name: str) -> None:
            guard()
            request(self.url, lambda fs, here: fs.cp_file(f"{here}/{name}", f"{there}/{name}"))

        _for_each(copy, names)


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
