"""A file that many processes write, each a *part*, and that appears whole or not at all.

    .NAME.<random>.partial/open       the file is being written; workers must be able to see this
    .NAME.<random>.partial/piece-*    bytes whose place in the file is not yet known

A *piece* is what one task makes. It is a part of its own if its offset is known and the storage
takes a part of its size. Otherwise it is set aside, and later joined with its neighbours.

Any part may be written twice, and the second attempt may come long after the file is published,
from a worker that was frozen. Each kind of storage makes that harmless in its own way.
"""

from __future__ import annotations

import glob
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from velflow._errors import InputError, RunError
from velflow.files.locations import PathLike, absolute, display, is_local, is_s3, resolve, tidied
from velflow.files.new_file import check_new_file, scratch_name, write_errors
from velflow.files.storage import file_status, read_bytes, request

Bytes = bytes | memoryview

#: S3's limits. Only an upload's last part may be smaller.
LEAST_PART_BYTES, MOST_PARTS = 5 * 2**20, 10_000


class Assembly:
    """An unfinished file, on storage that can only write an object from start to end.

    So it has one part. Each attempt writes an object of its own, and one of those is renamed.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        #: To be filled in before it is published: the receipts of its parts, and its bytes.
        self.receipts: list[str] = []
        self.size = 0
        self._scratch = f"{url.rpartition('/')[0]}/{scratch_name(url)}"

    @property
    def marker(self) -> str:
        """The URL of a file that exists while this one is being written."""
        return f"{self._scratch}/open"

    def parts(self, sizes: Sequence[int], least_bytes: int = 0) -> list[range]:
        """Pieces of these `sizes`, grouped into parts of `least_bytes` or what storage needs."""
        least = max(least_bytes, self._least_part_bytes(sum(sizes)))
        parts, first, size = [], 0, 0
        for end, piece_size in enumerate(sizes, 1):
            size += piece_size
            if size >= least or end == len(sizes):
                parts.append(range(first, end))
                first, size = end, 0
        return parts

    def set_aside(self, data: Bytes) -> str:
        """Keep a piece for `join`, and return its name."""
        with self._new_object("piece") as url:
            request(url, lambda fs, path: fs.pipe_file(path, bytes(data)))
        return url.rpartition("/")[2]

    def join(self, number: int, offset: int, pieces: Sequence[str]) -> str:
        """As `write`, from the pieces that were set aside under these names."""
        urls = (f"{self._scratch}/{name}" for name in pieces)
        return self.write(number, offset, map(read_bytes, urls))

    def write(self, number: int, offset: int, pieces: Iterable[Bytes]) -> str:
        """Write the part `number`, from 0, which begins at byte `offset`. Returns its receipt."""

        def stream(filesystem: Any, path: str) -> None:
            with filesystem.open(path, "wb") as file:
                for piece in pieces:
                    file.write(piece)

        with self._new_object("whole") as url:
            request(url, stream)
        return url

    def open(self) -> None:
        """Make ready for the workers."""
        request(self.marker, lambda fs, path: fs.pipe_file(path, b"velflow is writing here.\n"))

    def publish(self) -> None:
        """Put the file in its place."""
        (whole,), target = self.receipts, resolve(self.url)[1]
        if glob.has_magic(target):  # `mv` would take it for a pattern
            request(whole, lambda fs, path: fs.cp_file(path, target))
        else:
            request(whole, lambda fs, path: fs.mv(path, target))

    def clear(self) -> None:
        """Remove all but the published file."""
        # The marker goes first, so that a piece which the listing misses is removed by its writer.
        _remove(self.marker)
        left = request(self._scratch, lambda fs, path: fs.find(path))
        if any(map(glob.has_magic, left)):  # `rm` would take them for patterns
            for name in left:
                _remove(f"{self._scratch}/{name.rpartition('/')[2]}")
        elif left:
            request(self._scratch, lambda fs, _: fs.rm(left))

    def _least_part_bytes(self, total: int) -> float:
        return math.inf

    @contextmanager
    def _new_object(self, kind: str) -> Iterator[str]:
        """A URL in the scratch folder. It is removed again if the run has ended meanwhile."""
        url = f"{self._scratch}/{kind}-{secrets.token_hex(8)}"
        try:
            yield url
            file_status(self.marker)
        except FileNotFoundError:
            _remove(url)
            raise RunError(
                f"The unfinished {display(self.url)} was removed, or this worker cannot see it."
            ) from None


class _LocalAssembly(Assembly):
    """On a file system, every worker writes into one file, at its own offset.

    A worker leaves a note for as long as it may have that file open. If a note is left at the end,
    a copy is published, which that worker cannot reach.
    """

    def open(self) -> None:
        Path(self._scratch).mkdir(parents=True)
        Path(self._scratch, "file").touch()
        super().open()

    def write(self, number: int, offset: int, pieces: Iterable[Bytes]) -> str:
        note = Path(self._scratch, f"writer-{secrets.token_hex(8)}")
        note.touch()
        try:
            with Path(self._scratch, "file").open("rb+") as file:
                file.seek(offset)
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
        finally:
            note.unlink(missing_ok=True)
        return ""

    def publish(self) -> None:
        scratch = Path(self._scratch)
        whole = (scratch / "file").rename(scratch / "whole")  # no worker can open it from now on
        if any(scratch.glob("writer-*")):
            whole = shutil.copyfile(whole, scratch / "copy")
            with whole.open("rb+") as file:
                os.fsync(file.fileno())
        whole.replace(self.url)

    def clear(self) -> None:
        # Once it is renamed, no worker can add to it.
        shutil.rmtree(Path(self._scratch).rename(f"{self._scratch}.old"), ignore_errors=True)

    def _least_part_bytes(self, total: int) -> float:
        return 0


class _S3Assembly(Assembly):
    """A multipart upload, which the server joins. It refuses a part that comes after that."""

    _upload = ""

    def open(self) -> None:
        self._upload = self._call("create_multipart_upload")["UploadId"]
        super().open()

    def join(self, number: int, offset: int, pieces: Sequence[str]) -> str:
        if len(pieces) > 1:
            return super().join(number, offset, pieces)
        bucket, _, key = resolve(f"{self._scratch}/{pieces[0]}")[1].partition("/")
        source = {"Bucket": bucket, "Key": key}
        reply = self._call("upload_part_copy", PartNumber=number + 1, CopySource=source)
        return str(reply["CopyPartResult"]["ETag"])

    def write(self, number: int, offset: int, pieces: Iterable[Bytes]) -> str:
        return str(self._call("upload_part", PartNumber=number + 1, Body=b"".join(pieces))["ETag"])

    def publish(self) -> None:
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(self.receipts, 1)]
        self._call("complete_multipart_upload", MultipartUpload={"Parts": parts})
        self._upload = ""

    def clear(self) -> None:
        if self._upload:
            with suppress(OSError):
                self._call("abort_multipart_upload")
        super().clear()

    def _least_part_bytes(self, total: int) -> float:
        return max(LEAST_PART_BYTES, total / (MOST_PARTS - 1))

    def _call(self, method: str, **values: Any) -> Any:
        bucket, _, key = resolve(self.url)[1].partition("/")
        values |= {"UploadId": self._upload} if self._upload else {}
        return request(self.url, lambda fs, _: fs.call_s3(method, Bucket=bucket, Key=key, **values))


@contextmanager
def new_assembly(url: PathLike, *, overwrite: bool = False) -> Iterator[Assembly]:
    """Yield an unfinished file, which is published at `url` on success."""
    check_new_file(url, overwrite=overwrite)
    assembly: Assembly
    if is_local(url):
        assembly = _LocalAssembly(str(Path(tidied(url)).absolute()))
    else:
        assembly = (_S3Assembly if is_s3(absolute(url)) else Assembly)(absolute(url))
    try:
        with write_errors(url, InputError):
            assembly.open()
        with write_errors(url):
            yield assembly
            check_new_file(url, overwrite=overwrite)  # it may have appeared meanwhile
            assembly.publish()
    finally:
        with suppress(OSError):
            assembly.clear()


def _remove(url: str) -> None:
    with suppress(FileNotFoundError):
        request(url, lambda fs, path: fs.rm_file(path))
