"""Stamps: short strings that change when an input or output does, and are cheap to compute."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path

from velflow._errors import InputError
from velflow.files.locations import is_local
from velflow.files.storage import file_status
from velflow.formats.segy.source import Source, find_sources
from velflow.jobs.state import accessing
from velflow.jobs.step_graph import JobStep, Link
from velflow.store.folder import Folder
from velflow.store.manifest import ROOT, is_store

_LARGEST_HASHED_BYTES = 2**24


def input_stamps(link: Link) -> dict[str, str]:
    """The stamp of each file or store that an outside link names now, by its URL."""
    try:
        with accessing(link.url):
            if link.is_pattern:
                sources = find_sources([link.url])
            elif not Folder(link.url).is_file() and (stamp := _store_stamp(link.url)):
                return {link.url: stamp}
            else:
                sources = [Source.find(link.url)]
    except InputError as error:
        raise InputError(f"{error}{link.hint}") from None
    return {source.url: f"{source.size} {source.version}" for source in sources}


def output_stamp(step: JobStep) -> str | None:
    """The stamp of the step's output, or None if no finished store or no file is there."""
    if not step.is_stored:
        return "not stored"
    with accessing(step.output):
        return _store_stamp(step.output) if step.makes_store else file_stamp(step.output)


def _store_stamp(url: str) -> str | None:
    # The root holds the digest of the contents, and the provenance too. A copy made by xarray
    # has both, and may have been changed.
    root = Folder(url).read(ROOT)
    return hashlib.sha256(root).hexdigest()[:32] if root and is_store(Folder(url)) else None


def file_stamp(url: str) -> str | None:
    """As `output_stamp`, for the file at `url`."""
    if not is_local(url):
        with suppress(FileNotFoundError, IsADirectoryError):
            found = file_status(url)
            return f"{found.size} {found.version}"
        return None
    if not (path := Path(url)).is_file():
        return None
    status = path.stat()
    if status.st_size > _LARGEST_HASHED_BYTES:
        return f"{status.st_size} {status.st_mtime_ns}"
    return hashlib.sha256(path.read_bytes()).hexdigest()[:32]
