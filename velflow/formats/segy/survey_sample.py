"""A bounded sample of a survey's traces, on which its keys, offsets and peaks are judged.

It is drawn in two passes over batches of pieces. The first counts what each batch could give. From
those counts each batch gets a quota, and the second takes it. So the sample does not depend on how
the survey is cut into batches, and that of a small survey is all its live traces.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.options import GatherOptions
from velflow.formats.segy.trace_table import Status, Tally, TraceTable

SAMPLE_TRACES = 100_000
#: The columns by which traces may be gathered. The sample has whole gathers by each.
KEY_COLUMNS = {"cdp": ("number",), "inline,crossline": ("inline", "crossline")}
_SAMPLED = ("number", "inline", "crossline", "offset", "dx", "dy", "finer", "x", "y", "fingerprint")


@dataclass(frozen=True)
class Census:
    """What one batch holds. `summary` has no columns, and `statuses` counts each `Status`.

    `peaks` are those of some live traces. For each key, `offered` is the least hash of a gather,
    and how many traces have a hash that is that low, or low enough to be sampled.
    """

    summary: TraceTable
    statuses: NDArray[np.int64]
    damaged: Tally
    peaks: NDArray[np.float32]
    has_signal: bool
    offered: dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Quota:
    """What to take from one batch.

    The survey has `total` traces, and `live` live ones, of which `live_before` precede the batch.
    For each key, `gathers` is the highest hash to take, and the most traces.
    """

    total: int
    live: int
    live_before: int
    gathers: dict[str, tuple[int, int]]


def take_census(table: TraceTable, total: int) -> Census:
    """The first pass, over one batch of a survey of `total` traces."""
    status, peak = table.columns["status"], table.columns["peak"]
    live = status == Status.LIVE
    offered = {}
    for key in KEY_COLUMNS if live.any() else ():
        hashes = _gather_hashes(table, key)[live]
        least = int(hashes.min())
        offered[key] = least, int(np.count_nonzero(hashes <= max(_low_hash(total), least)))
    return Census(
        summary=table.summary(),
        statuses=np.bincount(status, minlength=len(Status)),
        damaged=table.tally(status == Status.DAMAGED),
        peaks=peak[live][:: _step(total)].copy(),
        has_signal=bool(peak.any()),
        offered=offered,
    )


def share_out(censuses: Sequence[Census], options: GatherOptions) -> Iterator[Quota]:
    """The quota of each batch. Some trace must be live."""
    total = sum(int(census.statuses.sum()) for census in censuses)
    lives = [int(census.statuses[Status.LIVE]) for census in censuses]
    highest = {
        key: max(_low_hash(total), min(x.offered[key][0] for x in censuses if x.offered))
        for key in (() if options.key or options.bin_size else KEY_COLUMNS)
    }
    room, live, before = dict.fromkeys(highest, 2 * SAMPLE_TRACES), sum(lives), 0
    for census, count in zip(censuses, lives, strict=True):
        yield Quota(total, live, before, {key: (highest[key], room[key]) for key in highest})
        before += count
        for key in highest if count else ():
            least, offered = census.offered[key]
            room[key] -= min(offered, room[key]) if least <= highest[key] else 0


def take_sample(table: TraceTable, quota: Quota) -> dict[str, NDArray[Any]]:
    """The second pass: some live rows of one batch, with columns that say why each was taken.

    `regular` rows lie evenly among all traces, and `spread` ones evenly among the live. Those
    marked by a key's name make whole gathers.
    """
    columns, live = table.columns, table.columns["status"] == Status.LIVE
    rank = np.cumsum(live) + (quota.live_before - 1)
    marks = {
        "regular": live & (columns["position"] % _step(quota.total) == 0),
        "spread": live & (rank % _step(quota.live) == 0),
    }
    for key, (highest, most) in quota.gathers.items():
        marks[key] = live & (_gather_hashes(table, key) <= highest)
        marks[key][np.flatnonzero(marks[key])[most:]] = False
    rows = np.flatnonzero(np.any(list(marks.values()), axis=0))
    taken = {name: columns[name] for name in (*_SAMPLED, "file", "peak")} | marks
    return {name: values[rows] for name, values in taken.items()}


def leave_out(sample: TraceTable, unfit: NDArray[np.bool_]) -> None:
    """Take the `unfit` rows out of each kind of sample, unless that would leave it empty."""
    for mark in sample.columns.keys() & {"regular", "spread", *KEY_COLUMNS}:
        if (fit := sample.columns[mark] & ~unfit).any():
            sample.columns[mark] = fit


def evenly(sample: TraceTable, wanted: NDArray[np.bool_] | bool = True) -> NDArray[np.int64]:
    """Rows of the sample that are `wanted`, and lie evenly through the survey."""
    rows = np.flatnonzero(sample.columns["regular"] & wanted)
    return rows if len(rows) else np.flatnonzero(sample.columns["spread"] & wanted)


def _step(count: int) -> int:
    """Odd, so as not to keep step with the channels of a spread."""
    return (count // SAMPLE_TRACES) | 1


def _low_hash(total: int) -> int:
    return min(2**32 * SAMPLE_TRACES // total, 2**32 - 1)


def _gather_hashes(table: TraceTable, key: str) -> NDArray[np.uint32]:
    mixed = np.zeros(len(table.columns["status"]), np.uint32)
    for name in KEY_COLUMNS[key]:
        mixed += table.columns[name].astype(np.uint32)
        mixed *= np.uint32(0x9E3779B1)
    return mixed
