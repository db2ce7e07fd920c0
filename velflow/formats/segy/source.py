"""A file at a path or URL: its identity, and its bytes by range."""

from __future__ import annotations

import errno
import glob
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError, RunError, VelflowError
from velflow.files.locations import absolute, display, is_local, redact, resolve

# Ranges closer than this are read as one: a request costs about as much as that many bytes.
_LOCAL_GAP, _REMOTE_GAP = 4 * 2**10, 512 * 2**10
_LONGEST_RANGE = 8 * 2**20
_BYTES_IN_FLIGHT = 64 * 2**20
_VERSION_FIELDS = ("ETag", "etag", "generation", "LastModified", "mtime", "updated", "created")


@dataclass(frozen=True)
class Source:
    """One version of one file. It is small and picklable, and holds nothing open."""

    url: str = field(repr=False)  # absolute, and may hold credentials: show `name` instead
    name: str
    size: int
    version: str
    is_local: bool

    @classmethod
    def find(cls, url: str) -> Source:
        """The file that is at `url` now."""
        name = display(url)
        with _plain_errors(url):
            size, version = _identify(url)
        return cls(absolute(url), name, size, version, is_local(url))

    @property
    def input_url(self) -> str:
        """By this, the engine knows the file for an input of any graph that holds it."""
        return self.url

    @property
    def bytes_per_read(self) -> int:
        """How much to take at a time: what stays in cache, or what makes a request worth while."""
        return 2**20 if self.is_local else 32 * 2**20

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Fail if, after the reading inside, the file is no longer the one that was found."""
        try:
            yield
        finally:
            try:
                now = _identify(self.url)
            except FileNotFoundError:
                raise InputError(
                    f"{self.name} has gone, or this worker cannot see it. Every worker needs "
                    "the file under the same path."
                ) from None
            if now != (self.size, self.version):
                raise InputError(
                    f"{self.name} changed while it was being read. Run again once it is complete."
                )

    def read(self, start: int, length: int) -> bytes:
        """Up to `length` bytes from `start`: fewer if the file ends first."""
        end = min(start + length, self.size)
        return next(self._read_ranges([(start, end)])) if 0 <= start < end else b""

    def read_rows(
        self, first: int, stride: int, rows: NDArray[np.int64], length: int
    ) -> NDArray[np.uint8]:
        """The `length` bytes at `first + row * stride` for each of `rows`, in any order."""
        result = np.empty((len(rows), length), np.uint8)
        if not len(rows):
            return result
        order = np.argsort(rows, kind="stable")
        starts = first + rows[order] * stride
        breaks = np.diff(starts) - length > (_LOCAL_GAP if self.is_local else _REMOTE_GAP)
        breaks |= np.diff((starts - starts[0]) // _LONGEST_RANGE) > 0
        spans = list(pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(rows)]))
        places = starts.tolist()
        ranges = [(places[begin], places[end - 1] + length) for begin, end in spans]
        if len(spans) == len(rows):  # as with the headers of long traces
            joined = b"".join(self._read_ranges(ranges))
            result[order] = np.frombuffer(joined, np.uint8).reshape(result.shape)
            return result
        for (begin, end), data in zip(spans, self._read_ranges(ranges), strict=True):
            wanted = (starts[begin:end] - starts[begin]) // stride
            table = np.ndarray((wanted[-1] + 1, length), np.uint8, data, strides=(stride, 1))
            result[order[begin:end]] = table[wanted]
        return result

    def _read_ranges(self, ranges: Sequence[tuple[int, int]]) -> Iterator[bytes]:
        pieces = self._read_local(ranges) if self.is_local else self._read_remote(ranges)
        for (start, end), data in zip(ranges, pieces, strict=True):
            if len(data) != end - start:
                raise OSError(f"{self.name} gave {len(data):,} bytes for a read of {end - start:,}")
            yield data

    def _read_local(self, ranges: Sequence[tuple[int, int]]) -> Iterator[bytes]:
        with Path(self.url).open("rb", buffering=0) as file:
            descriptor = file.fileno()
            for start, end in ranges:
                yield os.pread(descriptor, end - start, start)

    def _read_remote(self, ranges: Sequence[tuple[int, int]]) -> Iterator[bytes]:
        filesystem, path = resolve(self.url)
        step = max(_BYTES_IN_FLIGHT // max(end - start for start, end in ranges), 1)
        for first in range(0, len(ranges), step):
            starts, ends = map(list, zip(*ranges[first : first + step], strict=True))
            for data in filesystem.cat_ranges([path] * len(starts), starts, ends):
                if isinstance(data, Exception):
                    raise data
                yield data


def find_sources(patterns: Sequence[str]) -> list[Source]:
    """The files that paths, URLs and globs name, each once, in order; a glob's are sorted."""
    sources: dict[str, Source] = {}
    for pattern in patterns:
        for source in map(Source.find, _expand(pattern)):
            sources.setdefault(source.url, source)
    if not sources:
        raise InputError("No input file was given.")
    return list(sources.values())


def _expand(pattern: str) -> list[str]:
    """What a glob matches, short of hidden files. A file's own name is never taken as a glob."""
    filesystem, path = resolve(pattern)
    with _plain_errors(pattern):
        if pattern.startswith("http") and not is_local(pattern):  # where ? begins a query
            return [pattern]
        if not glob.has_magic(pattern) or filesystem.exists(path):
            return [pattern]
        if is_local(pattern):
            # As typed, since the working directory's name may itself hold brackets.
            typed = str(Path(pattern.removeprefix("file://")).expanduser())
            urls = [x for x in glob.glob(typed, recursive=True) if not Path(x).is_dir()]  # noqa: PTH207
        else:
            found = filesystem.glob(path, detail=True).items()
            urls = [filesystem.unstrip_protocol(x) for x, info in found if info["type"] == "file"]
    if not urls:
        raise InputError(f"No file matches {display(pattern)}.")
    return sorted(urls)


@contextmanager
def _plain_errors(url: str) -> Iterator[None]:
    try:
        yield
    except VelflowError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{display(url)} does not exist.") from None
    except Exception as error:  # each storage's client has errors of its own
        is_unfit = is_local(url) or isinstance(error, PermissionError | IsADirectoryError)
        reason = redact(getattr(error, "strerror", None) or str(error)).rstrip(".")
        kind = InputError if is_unfit else RunError
        raise kind(f"Cannot read {display(url)}: {reason}.") from None


def _identify(url: str) -> tuple[int, str]:
    """The file's size, and a text that changes whenever its contents may have."""
    filesystem, path = resolve(url)
    not_a_file = IsADirectoryError(errno.EISDIR, "it is a directory or a device, not a file")
    if is_local(url):
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise not_a_file
        Path(path).open("rb").close()
        return status.st_size, f"{status.st_mtime_ns} {status.st_ctime_ns}"
    filesystem.invalidate_cache(path)
    info = filesystem.info(path)
    if info["type"] == "directory":
        raise not_a_file
    if info.get("size") is None:
        raise InputError(f"The server does not tell the size of {display(url)}: download it first.")
    return int(info["size"]), next((str(info[key]) for key in _VERSION_FIELDS if key in info), "")
