"""Linking or copying unchanged CMPs from the store that is being replaced.

A chunk that stays as it was is linked. Where CMPs have moved, chunks have another shape, or the
storage has no links, the values are copied. Either way the bytes equal those of a full run.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.store.arrays import CHECKSUM_BYTES, ArrayLayout, ChunkIndex, chunk_fault
from velflow.store.block_writer import BlockWriter, Receipt, new_attempt
from velflow.store.folder import Folder, sync_path
from velflow.store.manifest import ROOT, DamagedStoreError
from velflow.store.open_store import current_contents

#: In a larger store, reading every unchanged chunk would take longer than computing the new ones.
LARGEST_STORE_READ_WHOLE = 2**28
_DECODED_CHUNKS_HELD = 4
_WAITS_AT_ONCE = 16
_loading = threading.Lock()


@dataclass(frozen=True)
class BlockToCopy:
    """What to reuse for one block: for each variable, its CMPs' positions in the old store."""

    block: int
    positions: Mapping[str, NDArray[np.int64]]
    checksums: Mapping[str, str]
    fold: NDArray[np.integer] | None


@dataclass(frozen=True)
class ChunkCopier:
    """Copies blocks from the store `previous`, whose arrays are `layouts`, to `writer`.

    Copied chunks are checked against the manifest. So is a linked chunk, if `reads_all` or if it
    was modified after its store was finished; otherwise only its trailing checksum is compared.
    """

    writer: BlockWriter
    previous: Folder
    digest: str
    layouts: Mapping[str, ArrayLayout]
    reads_all: bool

    def copy(self, blocks_to_copy: Sequence[BlockToCopy]) -> list[Receipt]:
        """A receipt for each block, without the variables that proved to be damaged."""
        store = self.writer.workspace.store
        # Linking is nearly all waiting for the disk, chunk by chunk.
        with ThreadPoolExecutor(_WAITS_AT_ONCE) as pool:
            receipts = list(pool.map(self._copy_block, blocks_to_copy))
            if store.is_local:
                keys = (Path(key) for receipt in receipts for key in receipt.checksums)
                folders = {store.path / folder for key in keys for folder in key.parents}
                list(pool.map(sync_path, folders))
        return receipts

    def can_link(self, name: str, positions: NDArray[np.int64]) -> bool:
        """Whether these CMPs of a variable fill chunks just as they did before."""
        old, new = self.layouts[name], self.writer.layouts[name]
        if old.chunks != new.chunks or not self.previous.is_local:
            return False
        step, index = new.chunks[0], np.arange(len(positions))
        firsts = positions[index - index % step]
        ends_alike = len(positions) % step == 0 or positions[-1] == old.shape[0] - 1
        in_place = np.all(firsts % step == 0) and np.all(positions - firsts == index % step)
        return bool(ends_alike and in_place)

    def _copy_block(self, wanted: BlockToCopy) -> Receipt:
        self.writer.workspace.check_open()
        attempt, linked, copied = new_attempt(wanted.block), Receipt(), Receipt()
        for name, positions in wanted.positions.items():
            cmps = {name: wanted.checksums[name]}
            try:
                if self.can_link(name, positions) and (links := self._link(wanted, name, attempt)):
                    linked |= Receipt(links, 0, cmps)
                else:
                    chunks = self._copies(wanted, name)
                    copied |= Receipt(*self.writer.put(attempt, name, chunks), cmps)
            except DamagedStoreError:
                continue
        if copied.cmp_checksums:
            self.writer.commit(wanted.block, copied, attempt)
        return linked | copied

    def _chunks(
        self, wanted: BlockToCopy, name: str
    ) -> Iterator[tuple[ChunkIndex, NDArray[np.int64]]]:
        """Each chunk that the block has of a variable, and the old positions of its CMPs."""
        positions, layout = wanted.positions[name], self.writer.layouts[name]
        for index, cmps in self.writer.chunks(layout, wanted.block, len(positions), wanted.fold):
            yield index, positions[cmps]

    def _link(self, wanted: BlockToCopy, name: str, attempt: str) -> dict[str, int] | None:
        """The checksums of the linked chunks; None if the file system refuses."""
        layout, checksums = self.writer.layouts[name], {}
        finished = (self.previous.path / ROOT).stat().st_mtime_ns
        for index, positions in self._chunks(wanted, name):
            old_key = layout.key((positions[0] // layout.chunks[0], *index[1:]))
            key = layout.key(index)
            checksums[key] = self._checksum(old_key)
            link = self.writer.scratch_path(attempt, key).with_name(f"{attempt}-link")
            link.unlink(missing_ok=True)
            try:
                link.hardlink_to(self.previous.path / old_key)
            except OSError:
                return None
            if not is_chunk_intact(link, checksums[key], 0 if self.reads_all else finished):
                raise DamagedStoreError(old_key)
            self.writer.place(link, key)
        return checksums

    def _copies(self, wanted: BlockToCopy, name: str) -> Iterator[tuple[ChunkIndex, NDArray[Any]]]:
        old, new = self.layouts[name], self.writer.layouts[name]
        read = lru_cache(_DECODED_CHUNKS_HELD)(partial(self._read, old))
        for index, positions in self._chunks(wanted, name):
            values = np.full(new.chunks, new.fill, new.dtype)
            for row in np.unique(positions // old.chunks[0]).tolist():
                here = np.flatnonzero(positions // old.chunks[0] == row)
                there = positions[here] % old.chunks[0]
                if wanted.fold is None or not new.has_traces:
                    values[here] = read((row, *index[1:]))[there]
                else:
                    _copy_traces(old, row, there, read, values, here, index[1] * new.chunks[1])
            yield index, values

    def _read(self, layout: ArrayLayout, index: ChunkIndex) -> NDArray[Any]:
        key = layout.key(index)
        if key not in self._checksums() and layout.has_traces:
            return np.broadcast_to(np.array(layout.fill, layout.dtype), layout.chunks)
        data = self.previous.read(key)
        if data is None or chunk_fault(data, self._checksum(key)):
            raise DamagedStoreError(key)
        return layout.decode(data)

    def _checksum(self, key: str) -> int:
        if key not in self._checksums():
            raise DamagedStoreError(key)
        return self._checksums()[key]

    def _checksums(self) -> Mapping[str, int]:
        try:
            with _loading:  # or each thread would read the manifest
                return current_contents(self.previous, self.digest).checksums
        except InputError as error:  # someone has removed it meanwhile
            raise DamagedStoreError(str(error)) from error


def is_chunk_intact(chunk: Path, checksum: int, trusted_before_ns: int) -> bool:
    """Check a local chunk. If it was last modified before that time, read only its own checksum."""
    with chunk.open("rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        if status.st_mtime_ns >= trusted_before_ns:
            return chunk_fault(file.read(), checksum) is None
        file.seek(max(status.st_size - CHECKSUM_BYTES, 0))
        return file.read() == checksum.to_bytes(CHECKSUM_BYTES, "little")


def _copy_traces(
    old: ArrayLayout,
    row: int,
    there: NDArray[np.int64],
    read: Callable[[ChunkIndex], NDArray[Any]],
    values: NDArray[Any],
    here: NDArray[np.int64],
    first_trace: int,
) -> None:
    """Fill the CMPs `here` of a chunk that begins at `first_trace`, from one row of old chunks."""
    step, end_trace = old.chunks[1], min(first_trace + values.shape[1], old.shape[1])
    for column in range(first_trace // step, -(-end_trace // step)):
        first, end = max(first_trace, column * step), min(end_trace, (column + 1) * step)
        chunk = read((row, column, *(0,) * (values.ndim - 2)))
        part = chunk[there, first - column * step : end - column * step]
        values[here, first - first_trace : end - first_trace] = part
