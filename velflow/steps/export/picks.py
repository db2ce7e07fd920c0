"""A velocity field as a pick file."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError, warn
from velflow.formats.picks import seismic_unix, table, units, vfunc
from velflow.formats.picks.records import Function
from velflow.graph.rows import CmpRows, serial_blocks
from velflow.store.schema import has_distinct_cdps, is_3d, key_names, kind_of, length_unit

_NAMES = {"csv": "CSV", "su": "a Seismic Unix parameter file", "vfunc": "VFUNC"}
_COMMENT_MARKS = {"su": "#", "vfunc": "*"}


def export_picks(
    store: xr.Dataset,
    chosen: NDArray[np.int64],
    path: Path,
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
    functions = _Functions(store, chosen, keys, tolerance)
    if name == "csv":
        headings = keys if is_3d(store) else ("cdp",)
        lines = table.lines(headings, unit, functions, with_eta="eta" in store)
    elif name == "su":
        lines = seismic_unix.lines(_whole(store, keys)[chosen, 0].tolist(), functions)
    else:
        lines = vfunc.lines(functions)
    with path.open("w", encoding="ascii") as file:
        file.writelines(lines)
        low, high = functions.slowest, functions.fastest
        # Not every reader knows comments, so there is one only where the unit is in doubt.
        if name != "csv" and not units.need_no_unit(low, high, f"{unit}/s"):
            file.write(f"{_COMMENT_MARKS[name]} velocities in {unit}/s\n")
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


class _Functions:
    """A field's functions, in the order of `chosen`. Once read, it knows their extremes."""

    def __init__(
        self, field: xr.Dataset, chosen: NDArray[np.int64], keys: tuple[str, ...], tolerance: float
    ) -> None:
        self._field, self._chosen, self._tolerance = field, chosen, tolerance
        self._places, self._time = _whole(field, keys), field["time"].values.astype(np.float64)
        self.slowest, self.fastest = np.inf, 0.0

    def __iter__(self) -> Iterator[Function]:
        sizes = self._field["stacking_velocity"].sizes
        variables = [
            CmpRows(self._field[name].variable.set_dims(sizes))
            for name in ("stacking_velocity", "eta")
            if name in self._field
        ]
        for positions in serial_blocks(self._chosen, variables[0].bytes_per_cmp, "exporting"):
            ascending, order = np.unique(positions, return_inverse=True)
            values = [rows.take(ascending).compute()[order] for rows in variables]
            yield from map(self._function, positions, *values)

    def _function(
        self, position: int, velocity: NDArray[Any], eta: NDArray[Any] | None = None
    ) -> Function:
        time = self._time
        known = np.flatnonzero(np.isfinite(velocity) & (velocity > 0) & (time >= 0))
        if not known.size:
            raise InputError(
                f"CMP {self._field['cmp'].values[position]} has no positive velocity after time "
                "zero. Drop such CMPs, with `.dropna('cmp', how='all')`."
            )
        curves = [velocity[known]]
        if eta is not None:
            stated = np.isfinite(eta)
            eta = np.interp(time, time[stated], eta[stated]) if stated.any() else 0 * time
            curves.append(1 + eta[known])
        kept = known[_corners(time[known], curves, self._tolerance)]
        self.slowest = min(self.slowest, float(velocity[kept].min()))
        self.fastest = max(self.fastest, float(velocity[kept].max()))
        place = tuple(self._places[position].tolist())
        return Function(place, time[kept], velocity[kept], None if eta is None else eta[kept])


def _corners(time: NDArray[Any], curves: list[NDArray[Any]], tolerance: float) -> NDArray[np.bool_]:
    """Enough samples that straight lines between them stay within `tolerance` of the rest."""
    kept = np.full(len(time), tolerance == 0)
    kept[[0, -1]] = True
    while True:
        errors = [np.abs(np.interp(time, time[kept], each[kept]) / each - 1) for each in curves]
        error = np.max(errors, axis=0)
        worst = np.maximum.reduceat(error, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        needed = (error == worst) & (error > tolerance) & ~kept
        if not needed.any():
            return kept
        kept |= needed
