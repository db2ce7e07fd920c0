"""Asking any storage about a file, and for its bytes, with errors of one kind.

fsspec's drivers differ. Each raises its own client's errors; the arguments of `cat_file` come in
another order on S3; and over HTTP, `info` reports every failure as a missing file.
"""

from __future__ import annotations

import errno
import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from velflow._errors import InputError, VelflowError
from velflow.files.locations import absolute, display, is_http, is_local, redact, resolve

Result = TypeVar("Result")

#: Seconds to wait before each further try of an HTTP request. Cloud clients retry by themselves.
HTTP_RETRY_DELAYS = (0.2, 1.0, 3.0)
_VERSION_FIELDS = ("ETag", "etag", "generation", "LastModified", "mtime", "updated", "created")
_SAMPLES, _SAMPLE_BYTES = 4, 1024


@dataclass(frozen=True)
class FileStatus:
    """`version` changes with the contents: surely if it `is_dated`, and else only probably."""

    size: int | None
    version: str
    is_dated: bool = True
    has_ranges: bool = True


@contextmanager
def storage_errors() -> Iterator[None]:
    """Turn whatever a driver raises into an `OSError`."""
    try:
        yield
    except (VelflowError, MemoryError):
        raise
    except Exception as error:
        status = getattr(error, "status", None)
        if isinstance(status, int):  # HTTP; the text of the error would hold the whole URL
            codes = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 410: errno.ENOENT}
            code = codes.get(status, errno.EAGAIN if status in (408, 429) else errno.EIO)
            said = f"the server answered {status} {getattr(error, 'message', '')}".strip()
            raise OSError(code, said) from error
        if isinstance(error, OSError):
            raise
        raise OSError(errno.EIO, redact(str(error) or type(error).__name__)) from error


def request(url: str, action: Callable[[Any, str], Result]) -> Result:
    """``action(file system, path)`` for `url`. Over HTTP, it is repeated after a passing fault."""
    filesystem, path = resolve(url)
    for delay in HTTP_RETRY_DELAYS if is_http(url) else ():
        try:
            with storage_errors():
                return action(filesystem, path)
        except (FileNotFoundError, PermissionError):
            raise
        except OSError:
            time.sleep(delay)
    with storage_errors():
        return action(filesystem, path)


def read_ranges(url: str, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
    """The bytes from each start up to its end, fetched at the same time."""
    pieces: dict[tuple[int, int], bytes] = {}

    def fetch_more(filesystem: Any, path: str) -> None:
        """A round fails only if it brings nothing: among many requests, some often fail."""
        lacking = [span for span in ranges if span not in pieces]
        starts, ends = map(list, zip(*lacking, strict=True))
        replies = filesystem.cat_ranges([path] * len(lacking), starts, ends)
        if all(isinstance(reply, Exception) for reply in replies):
            raise replies[0]
        for span, reply in zip(lacking, replies, strict=True):
            if not isinstance(reply, Exception):
                pieces[span] = bytes(reply)

    while len(pieces) < len(set(ranges)):
        request(url, fetch_more)
    return [pieces[span] for span in ranges]


def file_status(url: str) -> FileStatus:
    """What is at `url` now, without fetching it. Raises an `OSError` unless it can be read."""
    not_a_file = IsADirectoryError(errno.EISDIR, "it is a directory or a device, not a file")
    if is_local(url):
        path = Path(absolute(url))
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise not_a_file
        path.open("rb").close()
        return FileStatus(status.st_size, f"{status.st_mtime_ns} {status.st_ctime_ns}")
    if is_http(url):
        return _http_status(url)
    info = request(url, _fresh_info)
    if info["type"] == "directory":
        raise not_a_file
    version = version_in(info)
    return FileStatus(info.get("size"), version, is_dated=bool(version))


def entry_at(url: str) -> Literal["file", "folder", "other"] | None:
    """What is at `url`, if anything. A device or a broken link is "other"."""
    if is_local(url):
        path = Path(url)
        found: Literal["file", "other"] = "file" if path.is_file() else "other"
        return "folder" if path.is_dir() else found if os.path.lexists(path) else None
    try:
        file_status(url)
    except IsADirectoryError:
        return "folder"
    except FileNotFoundError:
        return None
    except OSError as error:
        cause = redact(error.strerror or str(error)).rstrip(".")
        raise InputError(f"Cannot reach {display(url)}: {cause}.") from error
    return "file"


def read_bytes(url: str) -> bytes:
    """The whole of a file."""
    return bytes(request(url, lambda filesystem, path: filesystem.cat_file(path)))


def version_in(info: dict[str, Any]) -> str:
    """A file's ETag or time of change, from fsspec's description of it; empty if it has none."""
    return next((str(info[key]) for key in _VERSION_FIELDS if info.get(key)), "")


def _fresh_info(filesystem: Any, path: str) -> dict[str, Any]:
    filesystem.invalidate_cache(path)
    return filesystem.info(path)


def _http_status(url: str) -> FileStatus:
    status, headers = request(url, _first_byte_reply)
    has_ranges = status != 200 or headers.get("Content-Length") in ("0", "1")
    length = headers.get("Content-Length" if status == 200 else "Content-Range", "")
    digits = length.rpartition("/")[2]
    size = 0 if status == 416 else int(digits) if digits.isdigit() else None
    if size is None and has_ranges:  # a part need not tell the size of the whole
        size = request(url, _fresh_info).get("size")
    if version := headers.get("ETag") or headers.get("Last-Modified"):
        return FileStatus(size, version, has_ranges=has_ranges)
    if size and has_ranges:
        starts = [max(size - _SAMPLE_BYTES, 0) * i // (_SAMPLES - 1) for i in range(_SAMPLES)]
        samples = read_ranges(url, [(start, min(start + _SAMPLE_BYTES, size)) for start in starts])
        version = hashlib.sha256(b"".join(samples)).hexdigest()[:32]
    return FileStatus(size, version or "", is_dated=False, has_ranges=has_ranges)


def _first_byte_reply(filesystem: Any, url: str) -> tuple[int, Any]:
    """The status and headers of a request for the file's first byte.

    HEAD would not do: signed URLs refuse it, and it does not show that ranges work.
    """
    from fsspec.asyn import sync

    return sync(filesystem.loop, _request_first_byte, filesystem, url)


async def _request_first_byte(filesystem: Any, url: str) -> tuple[int, Any]:
    options = dict(filesystem.kwargs)
    headers = {**options.pop("headers", {}), "Range": "bytes=0-0", "Accept-Encoding": "identity"}
    session = await filesystem.set_session()
    async with session.get(filesystem.encode_url(url), headers=headers, **options) as reply:
        if reply.status != 416:  # an empty file has no first byte
            reply.raise_for_status()
        return reply.status, reply.headers
