"""Filling a workspace with a store's blocks, computing as few of them as possible."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from velflow._code_identity import code_identity
from velflow.engine.cached_calls import is_updating
from velflow.engine.cmp_pieces import CmpPieces, Piece, joined_in_parts
from velflow.engine.planner import Pending, Planner
from velflow.engine.program import Expression, apply
from velflow.engine.runner import run_blocks, run_calls
from velflow.engine.stage_results import StageResults
from velflow.incremental.previous_store import (
    BlockIdentities,
    PreviousStore,
    Reuse,
    why_all_is_computed,
)
from velflow.store.arrays import zarr_documents
from velflow.store.block_writer import BlockWriter, Receipt
from velflow.store.copy_chunks import LARGEST_STORE_READ_WHOLE, BlockToCopy, ChunkCopier
from velflow.store.ledger import Ledger
from velflow.store.manifest import write_metadata
from velflow.store.publish import Staging
from velflow.store.receipts import Receipts
from velflow.store.schema import name_cmps
from velflow.store.store_plan import StorePlan

_LINKED_AT_ONCE = 64  # blocks in a task, since a task costs more than linking one block


@dataclass(frozen=True)
class Written:
    """How much one call wrote, and how much it could reuse.

    Of the blocks reused, `blocks_resumed` were left by an interrupted run; the previous store gave
    the rest. If that gave none, `why_all` is the reason, as a clause.
    """

    bytes_written: int
    blocks_computed: int
    blocks_reused: int
    blocks_resumed: int
    why_all: str | None = None


class StoreBuilder:
    """Puts each variable of each block in the workspace, in the cheapest correct way.

    It takes what an interrupted run left, then what the previous store has, and computes the rest.
    """

    def __init__(self, plan: StorePlan, identities: BlockIdentities, staging: Staging) -> None:
        self._plan, self._staging = plan, staging
        layouts = {name: replace(plan.layouts[name], attrs={}) for name in plan.blockwise}
        has_offsets = plan.fold_bound is not None
        self._writer = BlockWriter(staging.workspace, layouts, plan.block_size, has_offsets)
        self._receipts = Receipts(plan)
        self._identities = identities

    def run(self, dataset: xr.Dataset, previous: PreviousStore | None) -> Written:
        self._resume()
        unfinished = self._count_unfinished()
        why_all = self._reuse(dataset, previous) if previous else None
        computed = self._count_unfinished()
        self._compute()
        self._finish()
        size, count = self._receipts.size, self._plan.block_count
        return Written(size, computed, count - computed, count - unfinished, why_all)

    def _count_unfinished(self) -> int:
        """Coordinates, such as the index of each trace's file, are cheap and do not count."""
        return len(self._receipts.blocks_lacking(self._plan.data))

    def _named(self, first: int, last: int | None = None) -> str:
        cmps = slice(self._plan.cmps(first).start, self._plan.cmps(last or first).stop)
        return name_cmps(self._plan.whole["cmp"][cmps])

    def _resume(self) -> None:
        finished = self._staging.workspace.finished_blocks()
        blocks = [block for block in finished if block < self._plan.block_count]
        calls = [(block,) for block in blocks]
        for index, receipt in run_calls(
            self._writer.finished, calls, "checking", lambda i: self._named(blocks[i])
        ):
            self._receipts.add(blocks[index], receipt)

    def _reuse(self, dataset: xr.Dataset, previous: PreviousStore) -> str | None:
        """Reuse the previous store's unchanged blocks. If there are none, return the reason."""
        plan, reuse = self._plan, Reuse(self._plan, self._identities, previous)
        if reuse.changes_nothing and not is_updating():
            return None  # repeating a command with --overwrite asks for a full run
        reads_all = plan.estimated_bytes <= LARGEST_STORE_READ_WHOLE
        copier = ChunkCopier(
            self._writer, previous.folder, previous.digest, previous.layouts, reads_all
        )
        found = (
            reuse.to_copy(block, self._receipts.missing(block)) for block in range(plan.block_count)
        )
        blocks_to_copy = [to_copy for to_copy in found if to_copy]
        links: list[BlockToCopy] = []
        copies: list[BlockToCopy] = []
        for to_copy in blocks_to_copy:
            is_linked = all(copier.can_link(*item) for item in to_copy.positions.items())
            (links if is_linked else copies).append(to_copy)
        self._check_space(len(copies))
        batches = [links[i : i + _LINKED_AT_ONCE] for i in range(0, len(links), _LINKED_AT_ONCE)]
        batches += [[to_copy] for to_copy in copies]
        for index, receipts in run_calls(
            copier.copy,
            [(batch,) for batch in batches],
            "reusing",
            lambda i: self._named(batches[i][0].block, batches[i][-1].block),
        ):
            for to_copy, receipt in zip(batches[index], receipts, strict=True):
                self._receipts.add(to_copy.block, receipt)
        if self._count_unfinished() < plan.block_count:
            return None
        reasons = (self._identities.why_untraceable(name) for name in sorted(plan.data))
        untraceable = next(filter(None, reasons), None)
        return why_all_is_computed(dataset, previous, untraceable, reuse.has_cmps_in_common)

    def _check_space(self, blocks: int) -> None:
        self._staging.check_space(self._plan.estimated_bytes * blocks // self._plan.block_count)

    def _compute(self) -> None:
        plan = self._plan
        self._check_space(self._count_unfinished())
        blocks = plan.in_tile_order(self._receipts.blocks_lacking(plan.blockwise))
        pieces = {name: CmpPieces(x, plan.fold_bound) for name, x in plan.blockwise.items()}

        def writing(index: int) -> Pending:
            self._identities.note(block := blocks[index])
            names = plan.needed_to_write(self._receipts.missing(block))
            return _Writing(plan, self._writer, block, {name: pieces[name] for name in names})

        for index, receipt in run_blocks(
            writing,
            len(blocks),
            "writing",
            lambda index: self._named(blocks[index]),
            already_done=plan.block_count - len(blocks),
            stage_results=StageResults(self._staging.workspace),
            commit=partial(_commit, self._writer),
        ):
            self._receipts.add(blocks[index], receipt)

    def _finish(self) -> None:
        """Write the small arrays and the metadata, once every block is there."""
        plan, store = self._plan, self._staging.workspace.store
        checksums = self._receipts.chunk_checksums
        keys = {name: plan.layouts[name].key((0,) * x.ndim) for name, x in plan.whole.items()}
        for name, key in keys.items():
            data, checksums[key] = plan.layouts[name].encode(plan.whole[name])
            store.write(key, data)
        store.sync(keys.values())
        ledger = Ledger(code_identity(), plan.block_size, self._identities.of_blocks())
        documents = zarr_documents(list(plan.layouts.values()))
        write_metadata(
            store, documents, plan.attributes, checksums, ledger, self._receipts.cmp_checksums
        )


@dataclass(frozen=True)
class _Writing(Pending):
    """Fetches or computes these variables of a block, and writes them."""

    plan: StorePlan
    writer: BlockWriter
    block: int
    variables: Mapping[str, CmpPieces]

    def planned(self, planner: Planner) -> Expression:
        cmps = self.plan.cmps(self.block)
        counts = {name: self._part_count(x.array, cmps) for name, x in self.variables.items()}
        pieces = (each.planned(planner, cmps) for each in self.variables.values())
        return apply(_write, self.writer, self.block, counts, *pieces)

    def _part_count(self, array: Any, cmps: slice) -> int:
        """Its chunks along `trace`, except those that hold only padding."""
        count, fold = math.prod(array.numblocks[1:]), self.plan.fold_bound
        if count == 1 or fold is None:
            return count
        return max(-(-int(fold[cmps].max()) // array.chunks[1][0]), 1)


def _write(
    writer: BlockWriter, block: int, part_counts: Mapping[str, int], *pieces: Iterable[Piece]
) -> tuple[int, Receipt, str]:
    parts = map(joined_in_parts, pieces, part_counts.values())
    return block, *writer.write(block, dict(zip(part_counts, parts, strict=True)))


def _commit(writer: BlockWriter, written: tuple[int, Receipt, str]) -> Receipt:
    return writer.commit(*written)
