"""The `plot` step: one picture of any store."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import xarray as xr
from pydantic import Field, model_validator

from velflow._errors import InputError
from velflow.figures import pictures
from velflow.figures.cmp_views import draw_frame
from velflow.figures.options import PictureParameters
from velflow.figures.places import (
    at_same_cmp,
    find_cmp,
    find_level,
    line_through,
    name_level,
    name_of,
    name_place,
    vertical_of,
)
from velflow.figures.source_gathers import gather_behind
from velflow.steps.common.definition import file_step
from velflow.steps.common.parameters import Source
from velflow.store.open_store import as_dataset
from velflow.store.schema import kind_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without dates, equal data give equal files.
_FORMATS: dict[str, dict[str, Any]] = {
    ".png": {},
    ".jpg": {},
    ".jpeg": {},
    ".pdf": {"metadata": {"CreationDate": None}},
    ".svg": {"metadata": {"Date": None}},
}
_KINDS_OF_OPTION = {
    "time": ("velocity_field", "section"),
    "depth": ("depth_model", "depth_section"),
    "picks": ("gathers", "cube"),
    "gathers": ("cube",),
}


class PlotParameters(PictureParameters):
    cmp: int | None = Field(
        None, description="The CMP to show; by default, a full one near the middle."
    )
    inline: int | None = Field(
        None, description="In 3-D: the inline of the CMP, or of the section, to show."
    )
    crossline: int | None = Field(
        None, description="In 3-D: the crossline of the CMP to show or, alone, of the section."
    )
    time: float | None = Field(
        None, description="Show a 3-D field or stack as a map at this time, in seconds."
    )
    depth: float | None = Field(
        None, description="Show a 3-D depth model or section as a map at this depth, in m or ft."
    )
    gathers: Source | None = Field(
        None,
        description="The gathers to show beside a cube's panel; by default, its own.",
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        has_bin = self.inline is not None or self.crossline is not None
        if (self.cmp is not None) + has_bin + (self.time is not None) + (
            self.depth is not None
        ) > 1:
            raise ValueError(
                "Give only one of --cmp, --inline with --crossline, --time and --depth"
            )
        return self


@file_step(PlotParameters, reads="any")
def plot(store: xr.Dataset, path: Path, parameters: PlotParameters) -> str:
    """Draw a store as a PNG, JPEG, PDF or SVG picture, by the output's suffix.

    Gathers show one CMP, and a cube its gather beside its panel. A velocity field, a depth model
    or a stack shows a section or, in 3-D, a slice. Only the chunks that are shown are read.
    """
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"The output's name must end in one of {', '.join(_FORMATS)}.")
    kind = kind_of(store)
    for name, kinds in _KINDS_OF_OPTION.items():
        if getattr(parameters, name) is not None and kind.name not in kinds:
            raise InputError(f"--{name} does not apply to {kind.described}: leave it out.")
    is_wide = store[kind.variable].ndim == 2
    figure, shown = (_across_cmps if is_wide else _one_cmp)(store, parameters)
    figure.savefig(path, dpi="figure", **_FORMATS[path.suffix.lower()])
    return f"a picture of {kind.described}" + f" ({shown})" * bool(shown)


def _one_cmp(store: xr.Dataset, parameters: PlotParameters) -> tuple[Figure, str]:
    one = store.isel(cmp=[find_cmp(store, parameters.cmp, parameters.inline, parameters.crossline)])
    kind, gain = kind_of(store).name, parameters.gain
    if kind == "gathers":
        views = pictures.cmp_views([one], [], parameters.given_picks(), gain=gain)
    elif kind == "cube":
        gather = _gather_for(one, parameters)
        gathers = [] if gather is None else [gather]
        views = pictures.cmp_views(gathers, [one], parameters.given_picks(), gain=gain)
    else:
        views = [partial(draw_frame, frame=one, title="Offset-squared frame", gain=gain)]
    return pictures.side_by_side(views, _title(store, name_place(one))), name_place(one)


def _gather_for(panel: xr.Dataset, parameters: PlotParameters) -> xr.Dataset | None:
    if parameters.gathers is None:
        return gather_behind(panel)
    gather = at_same_cmp(as_dataset(parameters.gathers, "gathers"), panel)
    if gather is None:
        raise InputError(f"{name_place(panel)} is in the cube, but not in --gathers.")
    return gather


def _across_cmps(store: xr.Dataset, parameters: PlotParameters) -> tuple[Figure, str]:
    is_field = kind_of(store).variable != "amplitude"
    if (level := parameters.depth if parameters.time is None else parameters.time) is not None:
        sample = find_level(store, level)
        names = [n for n in pictures.FIELD_VARIABLES if n in store] if is_field else ["amplitude"]
        figure = pictures.slices_figure(store, [(name, sample) for name in names], _title(store))
        return figure, f"{vertical_of(store).name} slice at {name_level(store, sample)}"
    position = find_cmp(store, parameters.cmp, parameters.inline, parameters.crossline)
    is_crossline = parameters.crossline is not None and parameters.inline is None
    line = line_through(store, position, "crossline" if is_crossline else "inline")
    if is_field:
        return pictures.field_figure(line, store.isel(cmp=[position]), _title(store)), line.name
    return pictures.section_figure(line, _title(store), gain=parameters.gain), line.name


def _title(store: xr.Dataset, place: str = "") -> str:
    return "  ·  ".join(filter(None, [name_of(store), place]))
