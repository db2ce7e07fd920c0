"""A velocity field as a pick file."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError, warn
from velflow.formats.picks import seismic_unix, table, units, vfunc
from velflow.formats.picks.records import Functions
from velflow.graph.rows import CmpRows
from velflow.steps.common.datum import datum_in_words, datum_of
from velflow.steps.export.pieces import ExportFile
from velflow.store.block_sizes import BLOCK_BYTES, power_of_two
from velflow.store.schema import has_distinct_cdps, is_3d, key_names, kind_of, length_unit

_NAMES = {"csv": "CSV", "su": "a Seismic Unix parameter file", "vfunc": "VFUNC"}
_COMMENT_MARKS = {"su": "#", "vfunc": "*"}
_WRITERS = {"csv": table.lines, "su": seismic_unix.lines, "vfunc": vfunc.lines}
# A block's text is larger than its samples, by the most when every sample is written.
_GROWTH, _GROWTH_OF_ALL = 2, 8
_SAMPLES_AT_ONCE = 2**17  # their working arrays fit in the processor's cache

#: The slowest velocity written, and the fastest.
Extremes = tuple[float, float]


def export_picks(
    store: xr.Dataset,
    chosen: NDArray[np.int64],
    file: ExportFile,
    name: str,
    variable: str | None,
    tolerance: float,
) -> str:
    """Write the CMPs at the positions `chosen` in the format `name`, and say what was written."""
    _check_kind(store, variable)
    keys, unit = key_names(store), length_unit(store)
    if "eta" in store and name != "csv":
        warn(f"The field's `eta` is left out, as {_NAMES[name]} cannot hold it: export to CSV.")
        store = store.drop_vars("eta")
    if name == "su":
        keys = (_cdp_name(store, chosen),)
        chosen = chosen[np.argsort(store[keys[0]].values[chosen])]
    places, head, datum = _whole(store, keys), b"", datum_of(store)
    if name == "csv":
        others = {"with_eta": "eta" in store, "with_datum": datum is not None}
        head = table.header_line(keys if is_3d(store) else ("cdp",), unit, **others)
    sizes, numbers = store["stacking_velocity"].sizes, store["cmp"].values
    variables = [
        CmpRows(store[each].variable.set_dims(sizes))
        for each in ("stacking_velocity", "eta")
        if each in store
    ]
    growth = _GROWTH if tolerance else _GROWTH_OF_ALL
    size = power_of_two(BLOCK_BYTES / growth / variables[0].bytes_per_cmp)
    blocks = [chosen[first : first + size] for first in range(0, len(chosen), size)]

    def arguments(index: int) -> Sequence[Any]:
        ascending, order = np.unique(cmps := blocks[index], return_inverse=True)
        cdps = places[chosen, 0] if name == "su" and not index else None
        taken = (rows.take(ascending) for rows in variables)
        where = numbers[cmps], places[cmps], None if datum is None else datum[cmps]
        return (b"" if index else head, cdps, *where, order, *taken)

    def comment(extremes: Sequence[Extremes]) -> bytes:
        """Not every reader knows comments, so there is one only for a datum or a doubtful unit."""
        if name == "csv":
            return b""
        is_plain = units.need_no_unit(*_widest(extremes), f"{unit}/s")
        said = [f"velocities in {unit}/s"] * (not is_plain)
        said += [f"time zero is {datum_in_words(store)}"] * (datum is not None)
        return "".join(f"{_COMMENT_MARKS[name]} {line}\n" for line in said).encode()

    text = partial(_text, name, store["time"].values.astype(np.float64), tolerance)
    low, high = _widest(file.write(text, arguments, blocks, ending=comment))
    if not units.are_possible(low, high, f"{unit}/s"):
        warn(
            f"The velocities run from {low:g} to {high:g} {unit}/s, which no earth has, so "
            "velflow will not read this file back. Check their values and their unit."
        )
    return f"picks at {len(chosen):,} CMPs, in {unit}/s, as {_NAMES[name]}"


def _check_kind(store: xr.Dataset, variable: str | None) -> None:
    if (kind := kind_of(store)).name != "velocity_field":
        raise InputError(
            f"A pick file holds a velocity field, and this is {kind.described}. Export it to "
            "SEG-Y, or export the result of `velflow pick`."
        )
    if variable not in (None, kind.variable):
        raise InputError("A pick file holds stacking velocities: export --variable to SEG-Y.")


def _cdp_name(store: xr.Dataset, chosen: NDArray[np.int64]) -> str:
    """The coordinate that holds the CDP numbers by which Seismic Unix will look picks up."""
    if not is_3d(store):
        return "cmp"
    if np.any(np.diff(store["cmp"].values[chosen]) != 1):
        raise InputError(
            "Seismic Unix interpolates along CDP numbers, which would mix the inlines of a 3-D "
            "survey. Export to CSV or VFUNC, or fill in every bin with `velflow import-picks`."
        )
    if has_distinct_cdps(store):
        return "cdp"
    warn(
        "The survey has no CDP number of its own for each bin, so the file counts the bins from "
        "0. Gathers exported with --headers none are numbered to match; CSV and VFUNC place "
        "picks by inline and crossline."
    )
    return "cmp"


def _whole(store: xr.Dataset, keys: tuple[str, ...]) -> NDArray[np.int64]:
    """(cmp, key): the numbers that place each CMP."""
    numbers = np.column_stack([store[key].values for key in keys])
    if np.any(numbers != np.round(numbers)):
        raise InputError(
            f"A pick file needs whole numbers in {' and '.join(keys)}: renumber them, with "
            "`assign_coords`."
        )
    return numbers.astype(np.int64)


def _widest(extremes: Sequence[Extremes]) -> Extremes:
    return min(low for low, _ in extremes), max(high for _, high in extremes)


def _text(
    name: str,
    time: NDArray[np.float64],
    tolerance: float,
    head: bytes,
    cdps: NDArray[np.int64] | None,
    numbers: NDArray[Any],
    places: NDArray[np.int64],
    datum: NDArray[np.float64] | None,
    order: NDArray[np.int64],
    *values: NDArray[Any],
) -> tuple[bytes, Extremes]:
    """The lines of a block of CMPs, whose `values` go into the file in this `order`."""
    texts, extremes = [head if cdps is None else seismic_unix.cdp_line(cdps)], []
    step = max(_SAMPLES_AT_ONCE // len(time), 1)
    for first in range(0, len(order), step):
        cmps = slice(first, first + step)
        rows = (each[order[cmps]] for each in values)
        functions = _functions(time, tolerance, numbers[cmps], places[cmps], *rows)
        functions = functions._replace(datum=None if datum is None else datum[cmps])
        texts.append(_WRITERS[name](functions))
        extremes.append((float(functions.velocity.min()), float(functions.velocity.max())))
    return b"".join(texts), _widest(extremes)


def _functions(
    time: NDArray[np.float64],
    tolerance: float,
    numbers: NDArray[Any],
    places: NDArray[np.int64],
    velocity: NDArray[Any],
    eta: NDArray[Any] | None = None,
) -> Functions:
    """Enough samples that straight lines between them stay within `tolerance` of the rest."""
    known = np.isfinite(velocity) & (velocity > 0) & (time >= 0)
    if not (counts := np.count_nonzero(known, axis=1)).all():
        raise InputError(
            f"CMP {numbers[np.argmin(counts)]} has no positive velocity after time zero. Drop such "
            "CMPs, with `.dropna('cmp', how='all')`."
        )
    start: NDArray[np.int64] = np.r_[0, np.cumsum(counts)]
    speeds = velocity[known].astype(np.float64)
    times = np.broadcast_to(time, known.shape)[known]
    etas = None if eta is None else _without_gaps(time, eta.astype(np.float64))[known]
    if not tolerance:
        return Functions(places, start, times, speeds, etas)

    from velflow.kernels.corners import mark_corners  # Numba is slow to import

    is_kept = np.zeros(len(times), bool)
    curves = speeds[None] if etas is None else np.stack([speeds, 1 + etas])
    mark_corners(times, curves, start, float(tolerance), is_kept)
    kept = np.flatnonzero(is_kept)
    etas = None if etas is None else etas[kept]
    return Functions(places, np.searchsorted(kept, start), times[kept], speeds[kept], etas)


def _without_gaps(time: NDArray[np.float64], eta: NDArray[np.float64]) -> NDArray[np.float64]:
    """(cmp, time): linear across each gap, level beyond the ends, and zero where all is missing."""
    stated = np.isfinite(eta)
    if stated.all():
        return eta
    sample, count = np.arange(len(time)), len(time)
    before = np.maximum.accumulate(np.where(stated, sample, -1), axis=1)
    after = np.minimum.accumulate(np.where(stated, sample, count)[:, ::-1], axis=1)[:, ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
    before, after = before % count, after % count  # where nothing is stated, any sample will do
    first, last = (np.take_along_axis(np.where(stated, eta, 0), x, 1) for x in (before, after))
    is_gap = stated.any(axis=1, keepdims=True) & (before < after)
    slope = (last - first) / np.where(is_gap, time[after] - time[before], 1)
    return np.where(is_gap, slope * (time - time[before]) + first, first)
