"""Whole figures, which `plot` saves and `report` embeds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from velflow.figures.canvas import label_axes, label_of, new_figure
from velflow.figures.cmp_views import (
    draw_corrected,
    draw_gather,
    draw_panel,
    draw_velocity_functions,
)
from velflow.figures.excerpts import (
    FIELD_VARIABLES,
    Wanted,
    as_pictured,
    places_only,
    read_cmps,
    read_slices,
)
from velflow.figures.places import Line, line_members, name_level, name_of, name_place
from velflow.figures.survey_views import draw_over_cmps, draw_section
from velflow.steps.common.velocities import GivenVelocities
from velflow.store.schema import is_nmo_corrected

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

View = Callable[["Axes"], None]

WIDTH = 12.0  # inches
_MOST_COLUMNS = 4


def cmp_views(
    gathers: Sequence[xr.Dataset],
    cubes: Sequence[xr.Dataset],
    picks: GivenVelocities | None,
    *,
    gain: bool,
) -> list[View]:
    """One CMP's gathers, its panels with the picks, and the last gather corrected by them.

    The datasets are excerpts.
    """

    def titled(word: str, dataset: xr.Dataset, peers: Sequence[xr.Dataset]) -> str:
        return f"{word}: {name_of(dataset)}" if len(peers) > 1 and name_of(dataset) else word

    views: list[View] = [
        partial(draw_gather, gathers=one, title=titled("Gather", one, gathers), gain=gain)
        for one in gathers
    ]
    for one in cubes:
        velocities = picks and picks.velocities(one, uses_eta=True)
        velocity = velocities.take(slice(0, 1)).compute()[0] if velocities else None
        title = titled("Velocity panel", one, cubes)
        views.append(partial(draw_panel, cube=one, title=title, picks=velocity, gain=gain))
    uncorrected = [one for one in gathers if not is_nmo_corrected(one)]
    if uncorrected and picks is not None:
        one, title = uncorrected[-1], titled("After NMO", uncorrected[-1], gathers)
        velocities = picks.velocities(one, uses_eta=True)
        velocity, eta = velocities.take(slice(0, 1)), velocities.take_eta(slice(0, 1))
        moveout = {"velocity": velocity.compute(), "eta": eta and eta.compute()}
        views.append(partial(draw_corrected, gathers=one, title=title, gain=gain, **moveout))
    return views


def side_by_side(views: Sequence[View], title: str = "", *, height: float = 6.5) -> Figure:
    """Views side by side, on one vertical axis."""
    rows = -(-len(views) // _MOST_COLUMNS)
    columns = -(-len(views) // rows)
    figure = new_figure(min(1.5 + 4 * columns, WIDTH), height * rows, title)
    places = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for index, axes in enumerate(places):
        if index < len(views):
            views[index](axes)
        else:
            axes.remove()
        if index % columns:
            axes.set_ylabel("")
    return figure


def field_figure(line: Line, one: xr.Dataset, title: str = "") -> Figure:
    """A field's or a model's sections along `line`, beside the functions of its CMP `one`."""
    names = [name for name in FIELD_VARIABLES if name in line.dataset]
    figure = new_figure(WIDTH, max(2.8 * len(names), 5), title)
    grid = figure.add_gridspec(len(names), 2, width_ratios=(3, 1))
    for row, name in enumerate(names):
        axes = figure.add_subplot(grid[row, 0])
        draw_section(axes, line, name)
        if line.dataset.sizes["cmp"] > 1:
            axes.axvline(one[line.across].values[0], color="white", lw=0.8, ls=(0, (4, 4)))
        if row < len(names) - 1:
            axes.set_xlabel("")
    draw_velocity_functions(figure.add_subplot(grid[:, 1]), one, name_place(one))
    return figure


def field_drawing(
    store: xr.Dataset, position: int, fixed: str = "inline", title: str = ""
) -> tuple[Callable[[], Figure], Line]:
    """Read the `field_figure` through a CMP, to be drawn; and its line."""
    members, across, name = line_members(store, position, fixed)
    section, one = read_cmps(Wanted(store, members), Wanted(store, [position]))
    line = Line(section, across, name)
    return partial(field_figure, line, one, title), line


def section_figure(line: Line, title: str = "", *, gain: bool) -> Figure:
    """A stacked section along `line`."""
    figure = new_figure(WIDTH, 6.5, title)
    draw_section(figure.add_subplot(), line, "amplitude", gain=gain)
    return figure


def stack_and_image(stack: Line, image: Line, *, gain: bool) -> Figure:
    """A section beside its migration."""
    figure = new_figure(WIDTH, 6.5)
    places = figure.subplots(1, 2, sharey=True)
    for axes, line, title in zip(places, (stack, image), ("Stack", "Image"), strict=True):
        draw_section(axes, line, "amplitude", gain=gain)
        label_axes(axes, title, axes.get_xlabel(), axes.get_ylabel() * (line is stack))
    return figure


def slices_drawing(
    store: xr.Dataset, cuts: Sequence[tuple[str, int]], title: str = ""
) -> Callable[[], Figure]:
    """Read maps of a 3-D survey, to be drawn: for each of `cuts`, that variable at that sample."""
    places = places_only(store)
    views: list[View] = [
        partial(
            draw_over_cmps,
            dataset=places,
            name=name,
            values=values,
            title=f"{label_of(as_pictured(store, name))} at {name_level(store, at)}",
        )
        for (name, at), values in zip(cuts, read_slices(store, cuts), strict=True)
    ]
    return partial(side_by_side, views, title, height=4)
