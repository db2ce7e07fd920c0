"""Filling a workspace with a store's blocks, computing as few of them as possible."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from velflow._code_identity import code_identity
from velflow.engine.cached_calls import is_updating
from velflow.engine.executors import release_thread
from velflow.engine.runner import run_calls, run_graph
from velflow.incremental.previous_store import (
    BlockIdentities,
    PreviousStore,
    Reuse,
    why_all_is_computed,
)
from velflow.store.arrays import zarr_documents
from velflow.store.block_writer import BlockWriter, Receipt
from velflow.store.copy_chunks import LARGEST_STORE_READ_WHOLE, BlockToCopy, ChunkCopier
from velflow.store.ledger import Ledger, checksums_in
from velflow.store.manifest import write_metadata
from velflow.store.publish import Staging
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
        self._receipts = [Receipt()] * plan.block_count
        self._identities = identities

    def run(self, dataset: xr.Dataset, previous: PreviousStore | None) -> Written:
        identities = self._identities.of_blocks()  # before any task can touch its arguments
        self._resume()
        unfinished = self._count_unfinished()
        why_all = self._reuse(dataset, previous) if previous else None
        computed = self._count_unfinished()
        self._compute()
        self._finish(identities)
        size, count = sum(receipt.size for receipt in self._receipts), self._plan.block_count
        return Written(size, computed, count - computed, count - unfinished, why_all)

    def _missing(self, block: int) -> set[str]:
        return self._plan.blockwise.keys() - self._receipts[block].cmp_checksums.keys()

    def _count_unfinished(self) -> int:
        """Coordinates, such as the index of each trace's file, are cheap and do not count."""
        blocks = range(self._plan.block_count)
        return sum(bool(self._missing(block) & self._plan.data) for block in blocks)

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
            self._receipts[blocks[index]] = receipt

    def _reuse(self, dataset: xr.Dataset, previous: PreviousStore) -> str | None:
        """Reuse the previous store's unchanged blocks. If there are none, return the reason."""
        plan, reuse = self._plan, Reuse(self._plan, self._identities, previous)
        if reuse.changes_nothing and not is_updating():
            return None  # repeating a command with --overwrite asks for a full run
        reads_all = plan.estimated_bytes <= LARGEST_STORE_READ_WHOLE
        copier = ChunkCopier(
            self._writer, previous.folder, previous.digest, previous.layouts, reads_all
        )
        found = (reuse.to_copy(block, self._missing(block)) for block in range(plan.block_count))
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
                self._receipts[to_copy.block] |= receipt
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
        needed = {b: plan.needed_to_write(self._missing(b)) for b in range(plan.block_count)}
        needed = {block: names for block, names in needed.items() if names}
        blocks, (graph, keys) = list(needed), _write_graph(plan, self._writer, needed)
        done = plan.block_count - len(blocks)
        for index, receipt in run_graph(
            graph, keys, "writing", lambda i: self._named(blocks[i]), already_done=done
        ):
            self._receipts[blocks[index]] |= receipt

    def _finish(self, identities: dict[str, list[str]]) -> None:
        """Write the small arrays and the metadata, once every block is there."""
        plan, store = self._plan, self._staging.workspace.store
        checksums = {key: crc for each in self._receipts for key, crc in each.checksums.items()}
        keys = {name: plan.layouts[name].key((0,) * x.ndim) for name, x in plan.whole.items()}
        for name, key in keys.items():
            data, checksums[key] = plan.layouts[name].encode(plan.whole[name])
            store.write(key, data)
        store.sync(keys.values())
        of_cmps = {
            name: np.concatenate([checksums_in(x.cmp_checksums[name]) for x in self._receipts])
            for name in plan.blockwise
        }
        ledger = Ledger(code_identity(), plan.block_size, identities, of_cmps)
        documents = zarr_documents(list(plan.layouts.values()))
        write_metadata(store, documents, plan.attributes, checksums, ledger)


def _write_graph(
    plan: StorePlan, writer: BlockWriter, blocks: Mapping[int, Sequence[str]]
) -> tuple[dict[Key, Any], list[Key]]:
    """A graph that writes these variables of these blocks, and the key of each one's receipt."""
    graph: dict[Key, Any] = {}
    wanted: set[Key] = set()
    for block, names in blocks.items():
        parts = [_chunk_keys(plan, name, block) for name in names]
        wanted.update(*parts)
        values = List(*(List(*map(TaskRef, keys)) for keys in parts))
        written, done = ("write", block), ("block", block)
        graph[written] = Task(written, _write, writer, block, DataNode(None, names), values)
        graph[done] = Task(done, _commit, writer, block, TaskRef(written))
    if wanted:
        merged = HighLevelGraph.merge(*(array.dask for array in plan.blockwise.values()))
        graph.update(merged.cull(wanted))
    return graph, [("block", block) for block in blocks]


def _chunk_keys(plan: StorePlan, name: str, block: int) -> list[Key]:
    """The Dask chunks of one variable in one block, except those that hold only padding."""
    array = plan.blockwise[name]
    if array.ndim == 1:
        return [(array.name, block)]
    count = array.numblocks[1]
    if count > 1 and plan.fold_bound is not None:
        count = max(-(-int(plan.fold_bound[plan.cmps(block)].max()) // array.chunks[1][0]), 1)
    return [(array.name, block, part, *(0,) * (array.ndim - 2)) for part in range(count)]


def _write(
    writer: BlockWriter, block: int, names: Sequence[str], values: list[Any]
) -> tuple[Receipt, str]:
    return writer.write(block, dict(zip(names, values, strict=True)))


def _commit(writer: BlockWriter, block: int, written: tuple[Receipt, str]) -> Receipt:
    release_thread()
    return writer.commit(block, *written)
