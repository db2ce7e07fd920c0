"""What a worker does with one block of CMPs: write its chunks, sync them, and leave a receipt."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import RunError
from velflow.store.arrays import ArrayLayout, ChunkIndex, chunk_fault
from velflow.store.folder import sync_path
from velflow.store.publishing import Workspace

#: Each variable's values for one block, in consecutive parts along `trace`.
Parts = Mapping[str, Sequence[NDArray[Any]]]


@dataclass(frozen=True)
class Receipt:
    """A finished block: its chunks' checksums and size."""

    checksums: dict[str, int]
    size: int


@dataclass(frozen=True)
class BlockWriter:
    """Writes blocks of `block_size` CMPs into a workspace. Writing one twice does no harm."""

    workspace: Workspace
    layouts: Mapping[str, ArrayLayout]
    block_size: int
    has_offsets: bool

    def write(self, block: int, parts: Parts) -> tuple[Receipt, str]:
        """Write the block's chunks. They count only after `commit`, which takes the result."""
        fold = None
        if self.has_offsets:
            parts, fold = self._in_offset_order(parts)
        attempt = f"{block}-{secrets.token_hex(4)}"
        checksums, size = {}, 0
        try:
            for name, values in parts.items():
                layout = self.layouts[name]
                for index, chunk in self._chunks(layout, block, values, fold):
                    data, checksum = layout.encode(chunk)
                    self._put(attempt, layout.key(index), data)
                    checksums[layout.key(index)] = checksum
                    size += len(data)
        except OSError:
            if self.workspace.folder.is_local:
                for path in self.workspace.scratch.glob(f"{attempt}-*"):
                    path.unlink(missing_ok=True)
            raise
        return Receipt(checksums, size), attempt

    def commit(self, block: int, receipt: Receipt, attempt: str) -> Receipt:
        """Make a written block durable, and record that it is finished."""
        self._check_open()
        store = self.workspace.store
        if store.is_local:
            for key in receipt.checksums:
                sync_path(self._scratch_path(attempt, key), release=True)
            for key in receipt.checksums:
                (store.path / key).parent.mkdir(parents=True, exist_ok=True)
                self._scratch_path(attempt, key).replace(store.path / key)
            store.sync(receipt.checksums)
        # A receipt lost in a crash costs only this block again.
        record = json.dumps(asdict(receipt)).encode()
        self.workspace.receipts.write(str(block), record, durable=False)
        return receipt

    def finished(self, block: int) -> Receipt | None:
        """The receipt of a block that an earlier run finished, if its chunks are still right."""
        try:
            receipt = Receipt(**json.loads(self.workspace.receipts.read(str(block)) or b""))
        except (ValueError, TypeError):
            return None
        store = self.workspace.store
        faults = (chunk_fault(store.read(key), crc) for key, crc in receipt.checksums.items())
        return None if any(faults) else receipt

    def _put(self, attempt: str, key: str, data: bytes) -> None:
        if self.workspace.folder.is_local:
            # A worker that outlives its run may write this chunk too, and die half way.
            self._scratch_path(attempt, key).write_bytes(data)
        else:
            self._check_open()
            self.workspace.store.write(key, data)

    def _check_open(self) -> None:
        """A frozen worker may wake after its run has ended, and must then leave nothing."""
        if not self.workspace.is_open():
            raise RunError(f"The work in {self.workspace.folder} was removed during the run.")

    def _scratch_path(self, attempt: str, key: str) -> Path:
        return self.workspace.scratch / f"{attempt}-{key.replace('/', '.')}"

    def _chunks(
        self,
        layout: ArrayLayout,
        block: int,
        parts: Sequence[NDArray[Any]],
        fold: NDArray[np.int64] | None,
    ) -> Iterator[tuple[ChunkIndex, NDArray[Any]]]:
        """The block's chunks, without those that hold only padding."""
        step = layout.chunks[0]
        for first in range(0, len(parts[0]), step):
            row, cmps = (block * self.block_size + first) // step, slice(first, first + step)
            rest = (0,) * (len(layout.shape) - 1)
            if fold is None or layout.dims[1:2] != ("trace",):
                yield (row, *rest), parts[0][cmps]
                continue
            for column, trace in enumerate(range(0, fold[cmps].max(), layout.chunks[1])):
                if len(parts) == 1:
                    values = parts[0][cmps, trace : trace + layout.chunks[1]]
                else:
                    values = parts[column][cmps]
                padding = trace + np.arange(values.shape[1]) >= fold[cmps, None]
                if padding.any():
                    values = values.copy()
                    values[padding] = layout.fill
                yield (row, column, *rest[1:]), values

    def _in_offset_order(self, parts: Parts) -> tuple[Parts, NDArray[np.int64]]:
        """The block with its traces as the schema wants them, and each CMP's true fold."""
        offset = parts["offset"][0]
        live = np.isfinite(offset)
        with_traces = [name for name in parts if self.layouts[name].dims[1:2] == ("trace",)]
        fetched = min(sum(part.shape[1] for part in parts[name]) for name in with_traces)
        order = np.argsort(np.where(live, np.abs(offset), np.inf)[:, :fetched], kind="stable")
        if np.any(order != np.arange(fetched)):
            gather = np.arange(len(order))[:, None]
            ordered = {n: [np.concatenate(parts[n], axis=1)[gather, order]] for n in with_traces}
            parts = {**parts, **ordered}
        return parts, live.sum(axis=1)
