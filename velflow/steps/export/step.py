"""The `export` step: a store to a file that other programs read."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

import xarray as xr
from pydantic import Field

from velflow._errors import InputError
from velflow.graph.neighbours import Lattice
from velflow.steps.common.definition import file_step
from velflow.steps.common.parameters import BinCounts, Parameters
from velflow.steps.export.picks import export_picks
from velflow.steps.export.segy import export_segy

_FORMATS = {".sgy": "segy", ".segy": "segy", ".csv": "csv", ".par": "su", ".vfunc": "vfunc"}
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
    return export_picks(store, chosen, path, name, parameters.variable, parameters.tolerance)
