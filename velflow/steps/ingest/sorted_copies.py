"""Copies of remote pieces with their traces in the order of the gathers.

A block of CMPs may want one trace from each of thousands of places in files that are sorted by
shot. So each piece is fetched whole, and saved in scratch storage by key. What a block wants of it
is then one run. A copy only saves requests: what is missing or damaged there comes from the file.
"""

from __future__ import annotations

import logging
import shutil
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xxhash
from numpy.typing import NDArray

from velflow.engine.runner import run_calls
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.sort_traces import SortRules, order_by_key
from velflow.formats.segy.trace_table import traces_per_piece
from velflow.steps.ingest.files import name_traces
from velflow.steps.ingest.passes import fetch_each
from velflow.steps.ingest.sorted_traces import Pages
from velflow.steps.ingest.tables import SavedTable, load_batch
from velflow.store.scratch import Scratch

_CHECKSUM_BYTES = 8  # after each trace
_LONG_RUN = 200  # traces for each request
_ALWAYS_CHEAP = 3  # runs for each block: no copy would have many fewer

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SortedCopies:
    """The copies for the survey with the hash `token`."""

    scratch: Scratch
    token: str

    def make(self, tables: Sequence[SavedTable], rules: SortRules) -> None:
        """Copy these pieces, except those that an interrupted run has."""

        def describe(index: int) -> str:
            return name_traces(tables[index].piece)

        calls = [(table,) for table in tables]
        for _ in run_calls(partial(_copy, self, rules), calls, "copying", describe):
            pass

    def read(
        self, layout: FileLayout, file: int, traces: NDArray[np.int64], rank: NDArray[np.integer]
    ) -> NDArray[np.uint8] | None:
        """These traces of a file as it has them, (trace, byte); None unless all are intact here.

        `rank` is each one's place in the copy of its piece.
        """
        stride, step = layout.framing.stride, traces_per_piece(layout)
        raw, width = np.empty((len(traces), stride), np.uint8), stride + _CHECKSUM_BYTES

        def fetch(piece: int) -> bool:
            rows = np.flatnonzero(traces // step == piece)
            first, end = int(rank[rows].min()), int(rank[rows].max()) + 1
            data = self.scratch.read(self.name(file, piece * step), first * width, end * width)
            if len(data) != (end - first) * width:
                return False
            found = np.frombuffer(data, np.uint8).reshape(-1, width)[rank[rows] - first]
            raw[rows] = found[:, :stride]
            return np.array_equal(found[:, stride:], _checksums(found[:, :stride], traces[rows]))

        pieces = np.unique(traces // step).tolist()
        return raw if all(list(fetch_each(fetch, pieces, self.scratch.is_remote))) else None

    def name(self, file: int, first: int) -> str:
        return f"{self.token}-copy-{file}-{first}"


def reads_short_runs(blocks: Iterable[Pages], layouts: Sequence[FileLayout]) -> bool:
    """Whether these blocks would make many requests to the remote files for the traces they get."""
    count = traces = runs = files = 0
    for pages in blocks:
        columns, count = pages.load().columns, count + 1
        for file in np.unique(columns["file"]).tolist():
            source, stride = layouts[file].source, layouts[file].framing.stride
            if not source.is_local:
                rows = np.sort(columns["file_trace"][columns["file"] == file]).astype(np.int64)
                # A long run is fetched in parts, but a copy would not shorten that.
                spans = source.spans(rows * stride, stride, stride)
                runs += 1 + sum(rows[end] - rows[end - 1] > 1 for _, end in spans[:-1])
                traces, files = traces + len(rows), files + 1
    # Each file is also asked whether it has changed.
    return runs > _ALWAYS_CHEAP * count and runs + files > traces / _LONG_RUN


def has_room(scratch: Scratch, tables: Collection[SavedTable], token: str) -> bool:
    """Whether the disk, if it is one, holds both the copies and the store. If not, say so."""
    if scratch.is_remote:
        return True
    framings = [(x.piece.end - x.piece.first, x.piece.layout.framing) for x in tables]
    needed = sum(count * (2 * each.header_bytes + 4 * each.samples) for count, each in framings)
    needed += sum(count * each.stride for count, each in framings)
    needed -= sum(path.stat().st_size for path in scratch.folder.path.glob(f"{token}-copy-*"))
    if not (fits := needed < shutil.disk_usage(scratch.folder.path).free):
        logger.warning(
            "The output's disk has no room for a sorted copy of the input beside the store "
            "(%s MB in all), so the input is fetched in many small requests.",
            f"{needed / 1e6:,.0f}",
        )
    return fits


def _copy(copies: SortedCopies, rules: SortRules, table: SavedTable) -> None:
    piece, order = table.piece, order_by_key(load_batch([table]), rules)[0]
    framing, source = piece.layout.framing, piece.layout.source
    name, stride = copies.name(piece.file, piece.first), framing.stride
    size = len(order) * (stride + _CHECKSUM_BYTES)
    if not size or copies.scratch.size(name) == size:
        return
    data = bytearray(size)
    copy = np.frombuffer(data, np.uint8).reshape(len(order), -1)
    step, end = max(source.bytes_per_read // stride, 1), int(order.max()) + 1
    with source.unchanged():
        for first in range(int(order.min()), end, step):
            if len(rows := np.flatnonzero((order >= first) & (order < first + step))):
                start = framing.first_trace + (piece.first + first) * stride
                read = source.read(start, min(step, end - first) * stride)
                raw = np.frombuffer(read, np.uint8).reshape(-1, stride)
                copy[rows, :stride] = raw[order[rows] - first]
    copy[:, stride:] = _checksums(copy[:, :stride], piece.first + order)
    copies.scratch.write(name, data)


def _checksums(raw: NDArray[np.uint8], traces: NDArray[np.int64]) -> NDArray[np.uint8]:
    """Of each trace's bytes and its number in the file, so that no other can pass for it."""
    sums = map(xxhash.xxh3_64_intdigest, (row.data for row in raw), traces.tolist())
    return np.fromiter(sums, "<u8", len(raw)).view(np.uint8).reshape(-1, _CHECKSUM_BYTES)
