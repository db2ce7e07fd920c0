"""Reading a few CMPs of a stored (cmp, time) variable, without the rest of their chunks.

Blosc keeps a chunk either as it is, or as blocks of up to 512 kB that are compressed apart:

    header, 16 bytes │ the samples
    header, 16 bytes │ where each block starts │ block │ block │ …

The chunk's checksum cannot vouch for a part of it. The store's checksum of each CMP does.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numcodecs import blosc
from numpy.typing import NDArray

from velflow._errors import VelflowError
from velflow.files.storage import read_ranges
from velflow.store.arrays import ArrayLayout
from velflow.store.folder import Folder
from velflow.store.identities import CmpChecksums, UntraceableError, by_checksums, identifier
from velflow.store.manifest import DIGEST_KEY
from velflow.store.open_store import current_contents

_HEADER = struct.Struct("<2sBBIII")
_UNCOMPRESSED, _NOT_SPLIT = 0x02, 0x10  # flags in the header
_HEAD_BYTES = 512  # enough for the header, and the starts of a chunk's blocks
_REMEMBERED_HEADS = 4096
# From a server, reading through a gap of this size is quicker than another request.
_BRIDGED_BYTES, _REQUESTS_AT_ONCE = 2**18, 16


class _Head(NamedTuple):
    """A chunk's header. Block `i` of `block_bytes` samples' bytes is at `spans[i]` in the file."""

    versions: bytes
    flags: int
    item_bytes: int
    sample_bytes: int
    block_bytes: int
    spans: list[tuple[int, int]]


class PartialChunks:
    """The variable `name` of `dataset`, which is the store in `folder` just as it was opened."""

    def __init__(self, folder: Folder, dataset: xr.Dataset, name: str) -> None:
        contents = current_contents(folder, dataset.attrs[DIGEST_KEY])
        self._folder, self._layout = folder, ArrayLayout.from_metadata(name, contents.arrays[name])
        self._identify = identifier(dataset[name].data)
        self._row_bytes = self._layout.dtype.itemsize * self._layout.shape[-1]
        self._head = lru_cache(_REMEMBERED_HEADS)(self._read_head)
        self.cmps_per_chunk = self._layout.chunks[0]

    def read(self, groups: Sequence[NDArray[np.integer]]) -> list[NDArray[Any] | None]:
        """The CMPs of each group, whose ascending positions lie in one chunk.

        None stands for a group that is not proved right: its chunk is damaged or replaced, or the
        store has no checksums of its CMPs. Reading the whole chunk tells which.
        """
        if self._folder.is_local:
            return list(map(self._checked, groups))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(self._checked, groups))

    def _checked(self, positions: NDArray[np.integer]) -> NDArray[Any] | None:
        layout, faults = self._layout, (OSError, RuntimeError, ValueError, IndexError, struct.error)
        with suppress(*faults, VelflowError, UntraceableError):
            chunk, rows = int(positions[0]) // self.cmps_per_chunk, positions % self.cmps_per_chunk
            data = self._rows(layout.key((chunk, 0)), rows.astype(np.int64) * self._row_bytes)
            values = np.frombuffer(data, layout.dtype.newbyteorder("<")).reshape(len(rows), -1)
            checksums = CmpChecksums(len(rows))
            checksums.add(0, values, None)
            found = by_checksums(layout.form, checksums.values())(np.arange(len(rows)))
            if found == self._identify(positions):
                return values
        return None

    def _rows(self, key: str, starts: NDArray[np.int64]) -> bytes:
        """The bytes of the rows that begin at `starts` among a chunk's samples."""
        head, size = self._head(key), self._row_bytes
        if head.flags & _UNCOMPRESSED:
            spans = [(start, start + size) for start in (starts + _HEADER.size).tolist()]
            return b"".join(self._fetch(key, spans))
        first, last = starts // head.block_bytes, (starts + size - 1) // head.block_bytes
        needed = sorted(
            {n for ends in set(zip(first, last + 1, strict=True)) for n in range(*ends)}
        )
        samples = np.empty(head.sample_bytes, np.uint8)
        for block, data in zip(
            needed, self._fetch(key, [head.spans[n] for n in needed]), strict=True
        ):
            start = block * head.block_bytes
            _decompress(head, data, samples[start : start + head.block_bytes])
        return b"".join(samples[start : start + size].data for start in starts.tolist())

    def _read_head(self, key: str) -> _Head:
        (data,) = self._fetch(key, [(0, _HEAD_BYTES)])
        versions, flags, item_bytes, sample_bytes, block_bytes, end = _HEADER.unpack_from(data)
        if sample_bytes != self.cmps_per_chunk * self._row_bytes or not block_bytes:
            raise ValueError("not the header of this variable's chunks")
        count = 0 if flags & _UNCOMPRESSED else -(-sample_bytes // block_bytes)
        starts = struct.unpack_from(f"<{count}I", data, _HEADER.size)
        if end > 2 * sample_bytes + _HEAD_BYTES or max(starts, default=0) >= end:
            raise ValueError("its blocks lie outside the chunk")
        ends = dict(pairwise([*sorted(starts), end]))
        spans = [(start, ends[start]) for start in starts]
        return _Head(versions, flags, item_bytes, sample_bytes, block_bytes, spans)

    def _fetch(self, key: str, spans: Sequence[tuple[int, int]]) -> list[Any]:
        """The bytes of a chunk's file from each start up to its end."""
        if self._folder.is_local:
            with (self._folder.path / key).open("rb", buffering=0) as file:
                return [os.pread(file.fileno(), end - start, start) for start, end in spans]
        joined: list[tuple[int, int]] = []
        owners = []
        for start, end in spans:
            if joined and 0 <= start - joined[-1][1] <= _BRIDGED_BYTES:
                joined[-1] = joined[-1][0], end
            else:
                joined.append((start, end))
            owners.append(len(joined) - 1)
        replies = [memoryview(reply) for reply in read_ranges((self._folder / key).url, joined)]
        return [
            replies[owner][start - joined[owner][0] : end - joined[owner][0]]
            for owner, (start, end) in zip(owners, spans, strict=True)
        ]


def _decompress(head: _Head, block: bytes, into: NDArray[np.uint8]) -> None:
    """Give one block a header of its own, for Blosc. A chunk's short last block is never split."""
    flags = head.flags | (_NOT_SPLIT if len(into) < head.block_bytes else 0)
    start = _HEADER.size + 4
    sizes = len(into), len(into), start + len(block)
    header = _HEADER.pack(head.versions, flags, head.item_bytes, *sizes)
    blosc.decompress(b"".join([header, start.to_bytes(4, "little"), block]), into)
