"""The `export` step: a store to a file that other programs read."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from velflow._errors import InputError
from velflow.formats.picks import seismic_unix, table, vfunc
from velflow.formats.picks.listing import Function
from velflow.graph.neighbours import Lattice
from velflow.graph.rows import CmpRows, in_turn
from velflow.steps.common.definition import file_step
from velflow.steps.common.parameters import BinCounts, Parameters
from velflow.steps.export.segy import export_segy
from velflow.store.schema import is_3d, key_names, kind_of, length_unit

_FORMATS = {".sgy": "segy", ".segy": "segy", ".csv": "csv", ".par": "su", ".vfunc": "vfunc"}
_NAMES = {"csv": "CSV", "su": "a Seismic Unix parameter file", "vfunc": "VFUNC"}
_DEFAULT_TOLERANCE = 0.0005


class ExportParameters(Parameters):
    format: Literal["segy", "csv", "su", "vfunc"] | None = Field(
        None,
        description="By default the output's suffix tells: .sgy or .segy; and for picks .csv, .par "
        "(a Seismic Unix parameter file) or .vfunc.",
    )
    variable: str | None = Field(
        None,
        description="What to write to SEG-Y in place of the store's main variable, such as a "
        "field's interval_velocity or confidence.",
    )
    every: BinCounts = Field(
        (1,), description="Write every N-th CMP; in 3-D, every N-th inline and M-th crossline."
    )
    tolerance: float = Field(
        _DEFAULT_TOLERANCE,
        ge=0,
        lt=1,
        description="A pick file keeps only the times that it needs to stay within this fraction "
        "of the field; 0 keeps them all.",
    )


@file_step(ExportParameters, reads="any")
def export(store: xr.Dataset, path: Path, parameters: ExportParameters) -> str:
    """Write gathers, a cube, a field or a section as SEG-Y, or a field as a pick file.

    A cube has one trace for each velocity, which is in the offset word. Pick files are CSV,
    Seismic Unix parameter files or VFUNC, and hold the stacking velocity.
    """
    name = parameters.format or _FORMATS.get(path.suffix.lower())
    if name is None:
        raise InputError(
            f"End the output's name in one of {', '.join(_FORMATS)}, or give its --format."
        )
    chosen = Lattice(store).every(parameters.every)
    if name == "segy":
        if parameters.tolerance != _DEFAULT_TOLERANCE:
            raise InputError("--tolerance applies only to pick files: leave it out.")
        return export_segy(store, chosen, path, parameters.variable)
    _check_picks(store, chosen, name, parameters.variable)
    keys = key_names(store)
    functions = _functions(store, chosen, keys, parameters.tolerance)
    if name == "csv":
        headings = keys if is_3d(store) else ("cdp",)
        lines = table.lines(headings, length_unit(store), functions)
    elif name == "su":
        lines = seismic_unix.lines(_whole(store, ("cmp",))[chosen, 0].tolist(), functions)
    else:
        lines = vfunc.lines(functions)
    with path.open("w", encoding="ascii") as file:
        file.writelines(lines)
    return f"picks at {len(chosen):,} CMPs, in {length_unit(store)}/s, as {_NAMES[name]}"


def _check_picks(
    store: xr.Dataset, chosen: NDArray[np.int64], name: str, variable: str | None
) -> None:
    if (kind := kind_of(store)).name != "velocity_field":
        raise InputError(
            f"A pick file holds a velocity field, and this is {kind.described}. Export it to "
            "SEG-Y, or export the result of `velflow pick`."
        )
    if variable not in (None, kind.variable):
        raise InputError("A pick file holds stacking velocities: export --variable to SEG-Y.")
    if name == "su" and is_3d(store) and np.any(np.diff(store["cmp"].values[chosen]) != 1):
        raise InputError(
            "Seismic Unix interpolates along CDP numbers, which would mix the inlines of a 3-D "
            "survey. Export to CSV or VFUNC, or fill in every bin with `velflow import-picks`."
        )


def _whole(store: xr.Dataset, keys: tuple[str, ...]) -> NDArray[np.int64]:
    """(cmp, key): the numbers that place each CMP."""
    numbers = np.column_stack([store[key].values for key in keys])
    if np.any(numbers != np.round(numbers)):
        raise InputError(f"A pick file needs whole numbers in {' and '.join(keys)}: renumber them.")
    return numbers.astype(np.int64)


def _functions(
    field: xr.Dataset, chosen: NDArray[np.int64], keys: tuple[str, ...], tolerance: float
) -> Iterator[Function]:
    places, time = _whole(field, keys), field["time"].values.astype(np.float64)
    rows = CmpRows(field["stacking_velocity"])
    for positions in in_turn(chosen, rows.bytes_per_cmp, "exporting"):
        for position, velocity in zip(positions, rows.take(positions).compute(), strict=True):
            known = np.flatnonzero(np.isfinite(velocity) & (velocity > 0) & (time >= 0))
            if not known.size:
                raise InputError(
                    f"CMP {field['cmp'].values[position]} has no positive velocity after time "
                    "zero. Drop such CMPs, with `.dropna('cmp', how='all')`."
                )
            kept = known[_corners(time[known], velocity[known], tolerance)]
            yield Function(tuple(places[position].tolist()), time[kept], velocity[kept])


def _corners(time: NDArray[Any], velocity: NDArray[Any], tolerance: float) -> NDArray[np.bool_]:
    """Enough samples that straight lines between them stay within `tolerance` of the rest."""
    kept = np.full(len(time), tolerance == 0)
    kept[[0, -1]] = True
    while True:
        error = np.abs(np.interp(time, time[kept], velocity[kept]) / velocity - 1)
        worst = np.maximum.reduceat(error, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        needed = (error == worst) & (error > tolerance) & ~kept
        if not needed.any():
            return kept
        kept |= needed
