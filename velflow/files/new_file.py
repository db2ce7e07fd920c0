"""Writing a file, at a path or a URL, so that it appears whole or not at all."""

from __future__ import annotations

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from velflow._errors import InputError, RunError, VelflowError
from velflow.files.locations import PathLike, absolute, display, is_http, is_local, redact, tidied
from velflow.files.storage import entry_at, request


def check_new_file(url: PathLike, *, overwrite: bool = False) -> None:
    """Refuse a place that `new_file` would refuse, before any work is spent on it."""
    if is_http(os.fspath(url)):
        raise InputError(
            f"{display(url)} is on a web server, which velflow only reads. Give a path, or the "
            "URL of an object store."
        )
    name, found = display(tidied(url)), entry_at(tidied(url))
    if found == "folder":
        raise InputError(f"{name} is a directory: name a file to write.")
    if found and not overwrite:
        raise InputError(f"{name} already exists: use --overwrite to replace it.")
    if found == "other" and Path(name).exists():
        raise InputError(f"{name} is not a regular file: name a file to write.")


@contextmanager
def new_file(url: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a local path with the suffix of `url`. What is written there is published on success.

    For a file that many processes write, see `velflow.files.assembly`.
    """
    check_new_file(url, overwrite=overwrite)
    if not is_local(url):
        with write_errors(url), tempfile.TemporaryDirectory(prefix="velflow-") as folder:
            yield (temporary := Path(folder, f"new{suffix_of(url)}"))
            check_new_file(url, overwrite=overwrite)
            request(absolute(url), lambda fs, path: fs.put_file(str(temporary), path))
        return
    path = Path(tidied(url))
    temporary = path.with_name(scratch_name(url) + path.suffix)
    with write_errors(url, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    try:
        with write_errors(url):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            check_new_file(url, overwrite=overwrite)  # it may have appeared meanwhile
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def suffix_of(url: PathLike) -> str:
    """The end of a file's name, from its last dot."""
    return PurePosixPath(display(url)).suffix


def scratch_name(url: PathLike) -> str:
    """A hidden name, unique to this call, for unfinished work beside `url`."""
    return f".{PurePosixPath(display(url)).stem[:40]}.{secrets.token_hex(4)}.partial"


@contextmanager
def write_errors(url: PathLike, kind: type[VelflowError] = RunError) -> Iterator[None]:
    """Turn an `OSError` into an error of this `kind` that names `url`."""
    try:
        yield
    except OSError as error:
        cause = redact(error.strerror or str(error)).rstrip(".")
        raise kind(f"Cannot write {display(url)}: {cause}.") from error
