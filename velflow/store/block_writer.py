"""What a worker does with one block of CMPs: write its chunks, sync them, and leave a receipt."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.store.arrays import ArrayLayout, ChunkIndex, chunk_fault
from velflow.store.folder import sync_path
from velflow.store.identities import CmpChecksums
from velflow.store.ledger import checksums_as_text
from velflow.store.publish import Workspace
from velflow.store.quantize import as_stored

#: Each variable's values for one block, in consecutive parts along `trace`.
Parts = Mapping[str, Sequence[NDArray[Any]]]


@dataclass(frozen=True)
class Receipt:
    """Finished variables of a block: their size, and checksums of their chunks and CMPs."""

    checksums: dict[str, int] = field(default_factory=dict)
    size: int = 0
    cmp_checksums: dict[str, str] = field(default_factory=dict)

    def __or__(self, other: Receipt) -> Receipt:
        return Receipt(
            self.checksums | other.checksums,
            self.size + other.size,
            self.cmp_checksums | other.cmp_checksums,
        )


def new_attempt(block: int) -> str:
    """A unique name for one attempt at a block. A worker from an earlier run may still be at it."""
    return f"{block}-{secrets.token_hex(4)}"


@dataclass(frozen=True)
class BlockWriter:
    """Writes blocks of `block_size` CMPs into a workspace. Writing one twice does no harm."""

    workspace: Workspace
    layouts: Mapping[str, ArrayLayout]
    block_size: int
    has_offsets: bool

    def write(self, block: int, parts: Parts) -> tuple[Receipt, str]:
        """Write these variables' chunks. Pass the result to `commit` to make them count."""
        fold = None
        if self.has_offsets and "offset" in parts:
            parts, fold = self._in_offset_order(parts)
        attempt, receipt = new_attempt(block), Receipt()
        for name, values in parts.items():
            cmps = CmpChecksums(len(values[0]))
            written = self.put(attempt, name, self._cut(name, block, values, fold, cmps))
            receipt |= Receipt(*written, {name: checksums_as_text(cmps.values())})
        return receipt, attempt

    def put(
        self, attempt: str, name: str, chunks: Iterable[tuple[ChunkIndex, NDArray[Any]]]
    ) -> tuple[dict[str, int], int]:
        """Write chunks of one variable, to be committed, and give their checksums and size."""
        layout, checksums, size = self.layouts[name], {}, 0
        try:
            for index, chunk in chunks:
                data, checksums[layout.key(index)] = layout.encode(chunk)
                self._put(attempt, layout.key(index), data)
                size += len(data)
        except OSError:
            if self.workspace.folder.is_local:
                for path in self.workspace.scratch.glob(f"{attempt}-*"):
                    path.unlink(missing_ok=True)
            raise
        return checksums, size

    def commit(self, block: int, receipt: Receipt, attempt: str) -> Receipt:
        """Make what was written durable, and record that it is finished."""
        self.workspace.check_open()
        store = self.workspace.store
        if store.is_local:
            for key in receipt.checksums:
                sync_path(self.scratch_path(attempt, key), release=True)
            for key in receipt.checksums:
                self.place(self.scratch_path(attempt, key), key)
            store.sync(receipt.checksums)
        # A receipt lost in a crash costs only this block again.
        record = json.dumps(asdict(receipt)).encode()
        self.workspace.receipts.write(str(block), record, durable=False)
        return receipt

    def finished(self, block: int) -> Receipt:
        """What an earlier run finished of a block, if those chunks are still right."""
        try:
            receipt = Receipt(**json.loads(self.workspace.receipts.read(str(block)) or b""))
        except (ValueError, TypeError):
            return Receipt()
        store = self.workspace.store
        faults = (chunk_fault(store.read(key), crc) for key, crc in receipt.checksums.items())
        return Receipt() if any(faults) else replace(receipt, size=0)

    def chunks(
        self, layout: ArrayLayout, block: int, count: int, fold: NDArray[np.integer] | None
    ) -> Iterator[tuple[ChunkIndex, slice]]:
        """The chunks of a block of `count` CMPs, and the CMPs of each; none of only padding."""
        step, rest = layout.chunks[0], (0,) * (len(layout.shape) - 1)
        for first in range(0, count, step):
            row, cmps = (block * self.block_size + first) // step, slice(first, first + step)
            if fold is None or not layout.has_traces:
                yield (row, *rest), cmps
            else:
                for column in range(-(-int(fold[cmps].max()) // layout.chunks[1])):
                    yield (row, column, *rest[1:]), cmps

    def scratch_path(self, attempt: str, key: str) -> Path:
        """Where a local chunk waits until it is whole."""
        return self.workspace.scratch / f"{attempt}-{key.replace('/', '.')}"

    def place(self, chunk: Path, key: str) -> None:
        """Move a local chunk into the store. Writing in place could alter a hard-linked chunk."""
        path = self.workspace.store.path / key
        path.parent.mkdir(parents=True, exist_ok=True)
        chunk.replace(path)

    def _put(self, attempt: str, key: str, data: bytes) -> None:
        if self.workspace.folder.is_local:
            self.scratch_path(attempt, key).write_bytes(data)
        else:
            self.workspace.check_open()
            self.workspace.store.write(key, data)

    def _cut(
        self,
        name: str,
        block: int,
        parts: Sequence[NDArray[Any]],
        fold: NDArray[np.int64] | None,
        checksums: CmpChecksums,
    ) -> Iterator[tuple[ChunkIndex, NDArray[Any]]]:
        """A variable's chunks, with their padding cleared. Each is added to `checksums`."""
        layout = self.layouts[name]
        for index, cmps in self.chunks(layout, block, len(parts[0]), fold):
            values, live = parts[0][cmps], None
            if fold is not None and layout.has_traces:
                first = index[1] * layout.chunks[1]
                if len(parts) == 1:
                    values = values[:, first : first + layout.chunks[1]]
                else:
                    values = parts[index[1]][cmps]
                live = fold[cmps] - first
                padding = np.arange(values.shape[1]) >= live[:, None]
                if padding.any():
                    values = values.copy()
                    values[padding] = layout.fill
            values = as_stored(layout, values)
            checksums.add(cmps.start, values, live)
            yield index, values

    def _in_offset_order(self, parts: Parts) -> tuple[Parts, NDArray[np.int64]]:
        """The block with its traces sorted by absolute offset, and each CMP's true fold."""
        offset = parts["offset"][0]
        live = np.isfinite(offset)
        with_traces = [name for name in parts if self.layouts[name].has_traces]
        fetched = min(sum(part.shape[1] for part in parts[name]) for name in with_traces)
        order = np.argsort(np.where(live, np.abs(offset), np.inf)[:, :fetched], kind="stable")
        if np.any(order != np.arange(fetched)):
            gather = np.arange(len(order))[:, None]
            ordered = {n: [np.concatenate(parts[n], axis=1)[gather, order]] for n in with_traces}
            parts = {**parts, **ordered}
        return parts, live.sum(axis=1)
