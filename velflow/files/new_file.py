"""Writing a local file so that it appears whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from velflow._errors import InputError, RunError


def check_new_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Refuse a path that `new_file` would refuse, before any work is spent on it."""
    if "://" in os.fspath(path):
        raise InputError("This output must be a local file, not a URL.")
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a directory: name a file to write.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} already exists: use --overwrite to replace it.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file: name a file to write.")
    return path


@contextmanager
def new_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write, which is synced and renamed to `path` on success."""
    path = check_new_file(path, overwrite=overwrite)
    temporary = path.with_name(f".{path.stem[:40]}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        check_new_file(path, overwrite=overwrite)  # it may have appeared meanwhile
        temporary.replace(path)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)
