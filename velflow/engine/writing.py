"""Computing a lazy dataset into a store, block by block, resuming what an earlier run began."""

from __future__ import annotations

import errno
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key

from velflow._errors import RunError, naming_keywords
from velflow._version import __version__
from velflow.engine.executors import step_aside
from velflow.engine.inputs import check_apart, files_read
from velflow.engine.preflight import check_access
from velflow.engine.reviewing import review_of, review_store
from velflow.engine.runner import run_calls, run_graph
from velflow.files.locations import PathLike, display, redact
from velflow.store.arrays import zarr_documents
from velflow.store.block_writing import BlockWriter, Receipt
from velflow.store.chunking import StorePlan, plan_store
from velflow.store.manifest import write_metadata
from velflow.store.publishing import Staging, Workspace, check_output, claim
from velflow.store.reading import open_store
from velflow.store.schema import conform, name_cmps


@dataclass(frozen=True)
class Written:
    """How much one call wrote, and how much it found done."""

    bytes_written: int
    blocks_computed: int
    blocks_reused: int


@naming_keywords
def write(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> xr.Dataset:
    """Compute `dataset` into a store at `path`, a directory or an fsspec URL, and open that.

    The work runs on the current Dask client if there is one, and on local threads if not. The
    store appears only when it is complete. After an interruption, the same call computes only
    what is missing. An existing store is replaced only with `overwrite`, and anything else never.
    """
    write_store(dataset, path, overwrite)
    return open_store(path)


def write_store(dataset: xr.Dataset, output: PathLike, overwrite: bool) -> Written:
    """Do the work of `write`, and say what it came to."""
    dataset = conform(dataset)
    reads, plan = files_read(dataset), plan_store(dataset)
    check_output(output, overwrite=True)
    try:
        check_apart(dataset, reads, output)
        with claim(output, _token(plan), overwrite) as staging:
            if staging.is_published:
                return Written(0, 0, plan.block_count)
            written = _fill(plan, staging, reads)
            if review := review_of(dataset):
                review_store(staging.workspace.store, review)
            staging.publish()
            return written
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space" if is_full else redact(str(error))
        raise RunError(f"Cannot write {display(output)}: {cause}.") from error


def _fill(plan: StorePlan, staging: Staging, reads: Sequence[str]) -> Written:
    workspace = staging.workspace
    layouts = {name: replace(plan.layouts[name], attrs={}) for name in plan.blockwise}
    writer = BlockWriter(workspace, layouts, plan.block_size, plan.fold_bound is not None)
    earlier = [block for block in workspace.finished_blocks() if block < plan.block_count]
    staging.check_space(
        plan.estimated_bytes * (plan.block_count - len(earlier)) // plan.block_count
    )
    check_access(reads, workspace.marker)

    def cmps_of(block: int) -> str:
        return name_cmps(plan.whole["cmp"][plan.cmps(block)])

    checked = run_calls(
        writer.finished, [(b,) for b in earlier], "checking", lambda i: cmps_of(earlier[i])
    )
    receipts = {earlier[index]: receipt for index, receipt in checked if receipt is not None}
    missing = [block for block in range(plan.block_count) if block not in receipts]
    graph, keys = _write_graph(plan, writer, missing)
    for index, receipt in run_graph(
        graph, keys, "writing", lambda i: cmps_of(missing[i]), already_done=len(receipts)
    ):
        receipts[missing[index]] = receipt

    _finish(plan, workspace, [receipts[block] for block in range(plan.block_count)])
    size = sum(receipts[block].size for block in missing)
    return Written(size, len(missing), plan.block_count - len(missing))


def _token(plan: StorePlan) -> str:
    """What a run's finished blocks belong to. A Dask array's name stands for all that made it."""
    names = {name: array.name for name, array in plan.blockwise.items()}
    layouts = [repr(plan.layouts[name]) for name in sorted(plan.layouts)]
    return tokenize(__version__, names, plan.whole, layouts, plan.attributes, plan.block_size)


def _write_graph(
    plan: StorePlan, writer: BlockWriter, blocks: Sequence[int]
) -> tuple[dict[Key, Any], list[Key]]:
    """A graph that writes these blocks, and the key of each one's receipt."""
    graph: dict[Key, Any] = {}
    wanted: set[Key] = set()
    for block in blocks:
        parts = [_chunk_keys(plan, name, block) for name in plan.blockwise]
        wanted.update(*parts)
        values = List(*(List(*map(TaskRef, keys)) for keys in parts))
        written, done = ("write", block), ("block", block)
        graph[written] = Task(written, _write, writer, block, values)
        graph[done] = Task(done, _commit, writer, block, TaskRef(written))
    if wanted:
        merged = HighLevelGraph.merge(*(array.dask for array in plan.blockwise.values()))
        graph.update(merged.cull(wanted))
    return graph, [("block", block) for block in blocks]


def _chunk_keys(plan: StorePlan, name: str, block: int) -> list[Key]:
    """The Dask chunks of one variable in one block, short of those that hold only padding."""
    array = plan.blockwise[name]
    if array.ndim == 1:
        return [(array.name, block)]
    count = array.numblocks[1]
    if count > 1 and plan.fold_bound is not None:
        count = max(-(-int(plan.fold_bound[plan.cmps(block)].max()) // array.chunks[1][0]), 1)
    return [(array.name, block, part, *(0,) * (array.ndim - 2)) for part in range(count)]


def _write(writer: BlockWriter, block: int, values: list[Any]) -> tuple[Receipt, str]:
    return writer.write(block, dict(zip(writer.layouts, values, strict=True)))


def _commit(writer: BlockWriter, block: int, written: tuple[Receipt, str]) -> Receipt:
    step_aside()
    return writer.commit(block, *written)


def _finish(plan: StorePlan, workspace: Workspace, receipts: Sequence[Receipt]) -> None:
    """Write the small arrays and the metadata, once every block is there."""
    whole = plan.whole
    checksums = {key: crc for receipt in receipts for key, crc in receipt.checksums.items()}
    keys = {name: plan.layouts[name].key((0,) * values.ndim) for name, values in whole.items()}
    for name, key in keys.items():
        data, checksums[key] = plan.layouts[name].encode(whole[name])
        workspace.store.write(key, data)
    workspace.store.sync(keys.values())
    documents = zarr_documents(list(plan.layouts.values()))
    write_metadata(workspace.store, documents, plan.attributes, checksums)
