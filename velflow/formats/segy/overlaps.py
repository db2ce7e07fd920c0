"""Noticing files that share gather numbers though they are different lines."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.keys import Grouping, label_rows
from velflow.formats.segy.trace_table import Findings, TraceTable

_REMEDY = (
    "Ingest each line on its own, as `for_each` does in a job file; --key {key} confirms that "
    "they are one survey."
)


def check_overlaps(
    key: str,
    table: TraceTable,
    offset: NDArray[np.float32],
    names: Sequence[str],
    findings: Findings,
) -> None:
    """A fault if two of the files with these `names` put a gather in different places.

    Where their positions cannot tell, a warning if they repeat each other's offsets. `table` is the
    survey's sample, and `offset` that of each of its rows.
    """
    sample = Grouping(table, key)
    rows, gather = sample.rows, sample.gather
    file = table.columns["file"][rows].astype(np.int64)
    shared = f"share their {'CDP' if key == 'cdp' else 'inline and crossline'} numbers"
    points = table.columns["x"][rows] + 1j * table.columns["y"][rows]
    if apart := _farthest_apart(*(x[points != 0] for x in (gather, file, points, offset[rows]))):
        first, second, distance = apart
        findings.faults.append(
            f"{names[first]} and {names[second]} {shared}, but their positions put the same "
            f"numbers {distance:,.0f} apart. {_REMEDY.format(key=key)}"
        )
    elif repeating := _repeating(gather, file, offset[rows], table.columns["fingerprint"][rows]):
        findings.warnings.append(
            f"{names[repeating[0]]} and {names[repeating[1]]} {shared} and repeat each other's "
            "offsets, as different lines would, and no positions tell them apart. They are "
            f"gathered together. {_REMEDY.format(key=key)}"
        )


def _farthest_apart(
    gather: NDArray[np.int64], file: NDArray[np.int64], points: NDArray[Any], offset: NDArray[Any]
) -> tuple[int, int, float] | None:
    """The two files whose parts of the same gathers lie too far apart, and how far that is."""
    if not len(points):
        return None
    part = label_rows([gather, file])
    first, fold = np.unique(part, return_index=True, return_counts=True)[1:]
    centre = (np.bincount(part, points.real) + 1j * np.bincount(part, points.imag)) / fold
    scatter = np.sqrt(np.mean(np.abs(points - centre[part]) ** 2))
    gather, file = gather[first], file[first]
    pairs = np.flatnonzero(np.diff(gather) == 0)
    distance = np.abs(centre[pairs + 1] - centre[pairs])
    # A file that holds other shots or offsets of the same line has its midpoints elsewhere in
    # the bin, and to the side of it by as much as the streamer is feathered.
    feather = 0.25 * np.abs(np.diff(np.bincount(part, offset) / fold))[pairs]
    by_file = np.lexsort((gather, file))
    steps = np.abs(np.diff(centre[by_file]))[np.diff(file[by_file]) == 0]
    spacing = np.median(steps) if len(steps) else 0
    limit = feather + max(4 * scatter, 2 * spacing, 0.02 * np.abs(offset).max())
    couple = label_rows([file[pairs], file[pairs + 1]]) if len(pairs) else pairs
    beyond = np.bincount(couple, distance > limit) > np.bincount(couple) / 2
    if not beyond.any():
        return None
    chosen = couple == beyond.argmax()
    example = pairs[chosen][0]
    return int(file[example]), int(file[example + 1]), float(np.median(distance[chosen]))


def _repeating(
    gather: NDArray[np.int64],
    file: NDArray[np.int64],
    offset: NDArray[np.float32],
    fingerprint: NDArray[np.uint64],
) -> tuple[int, int] | None:
    """Two files, if most of one's traces in shared gathers have their offset in another too."""
    order = np.lexsort((file, np.rint(offset), gather))
    gather, file = gather[order], file[order]
    offset, fingerprint = np.rint(offset[order]), fingerprint[order]
    repeats = (np.diff(gather) == 0) & (np.diff(offset) == 0) & (np.diff(file) != 0)
    repeats &= (fingerprint[1:] != fingerprint[:-1]) & (offset[1:] != 0)
    firsts = np.flatnonzero(np.diff(gather, prepend=-1))
    is_later = file > np.minimum.reduceat(file, firsts)[gather]
    counts = np.bincount(file[1:][repeats], minlength=file.max() + 1)
    # Half may repeat in one line, where the two sides of a split spread have no sign.
    mostly = (counts > 1) & (counts > 0.75 * np.bincount(file[is_later], minlength=len(counts)))
    if not mostly.any():
        return None
    example = np.flatnonzero(repeats & (file[1:] == mostly.argmax()))[0]
    return int(file[example]), int(file[example + 1])
