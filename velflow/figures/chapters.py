"""The chapters of a report. Each is left out when no store has what it shows."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from velflow._errors import InputError
from velflow.figures import pictures
from velflow.figures.canvas import INK, new_figure
from velflow.figures.cmp_views import draw_frame
from velflow.figures.conditioning_views import BeforeAndAfter
from velflow.figures.doubts import Doubts, doubt_of
from velflow.figures.places import (
    at_same_cmp,
    find_cmp,
    fold_of,
    keys_of,
    line_through,
    name_of,
    name_place,
    typical_cmps,
    vertical_of,
)
from velflow.figures.survey_views import (
    draw_against_time,
    draw_causes_against_time,
    draw_over_cmps,
    draw_section,
)
from velflow.figures.trust import Trust
from velflow.operators.velocity.doubt import TRUSTED, Doubt
from velflow.steps.common.causes import CAUSES
from velflow.steps.common.fields import has_doubt
from velflow.steps.common.velocities import GivenVelocities
from velflow.store.schema import is_3d, key_names, kind_of, length_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHOSEN_CMPS, _LEAST_TRUSTED, _CAUSE_PLACES = 3, 10, 4
_SLICE_DEPTHS = (0.25, 0.5, 0.75)  # of the traces' length


@dataclass(frozen=True)
class Picture:
    caption: str
    url: Markup

    @classmethod
    def of(cls, figure: Figure, *caption: str) -> Picture:
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        png = io.BytesIO()
        # Not `savefig`, which draws a figure twice.
        FigureCanvasAgg(figure).print_png(png, pil_kwargs={"compress_level": 3})
        url = Markup(f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}")
        return cls(" · ".join(filter(None, caption)), url)


@dataclass(frozen=True)
class Chapter:
    """`table` is a row of headings and rows of cells, shown after the first picture.

    With `is_prose` the cells are sentences, which may have `code`, and not figures.
    """

    anchor: str
    heading: str
    text: str
    pictures: list[Picture]
    table: list[tuple[str, ...]] = field(default_factory=list)
    is_prose: bool = False


class ReportedStores:
    """The stores of one report."""

    def __init__(
        self, stores: Sequence[xr.Dataset], picks: GivenVelocities | None, gain: bool
    ) -> None:
        self.stores, self.gain = stores, gain
        self._picks = picks
        if len({(length_unit(store), is_3d(store)) for store in stores}) > 1:
            listed = ", ".join(
                f"{name_of(store, 'a dataset')} is {2 + is_3d(store)}-D in {length_unit(store)}"
                for store in stores
            )
            raise InputError(f"A report is on one survey, but {listed}. Make one for each.")

    def of_kind(self, *kinds: str) -> list[xr.Dataset]:
        return [store for kind in kinds for store in self.stores if kind_of(store).name == kind]

    @property
    def widest(self) -> xr.Dataset:
        """The store with the most CMPs."""
        return max(self.stores, key=lambda store: store.sizes["cmp"])

    @cached_property
    def trust(self) -> Trust | None:
        """That of the first velocity field that has a confidence."""
        fields = [store for store in self.of_kind("velocity_field") if "confidence" in store]
        return Trust.of(fields[0]) if fields else None

    def _field_at(self, one: xr.Dataset) -> GivenVelocities | None:
        """The first velocity field that has the CMP `one`, or has picks on both sides of it."""
        for store in self.of_kind("velocity_field"):
            if (own := at_same_cmp(store, one)) is not None:
                return GivenVelocities(picks=own)
            names = key_names(one)
            if all(store[n].values.min() <= one[n].values <= store[n].values.max() for n in names):
                return GivenVelocities(picks=store)
        return None

    def cmp_picture(self, one: xr.Dataset, remark: str = "") -> Iterator[Picture]:
        """The gathers and panels at the CMP `one`, if any store has it."""

        def held(kind: str) -> list[xr.Dataset]:
            found = (at_same_cmp(store, one) for store in self.of_kind(kind))
            return [each for each in found if each is not None]

        picks = self._picks or self._field_at(one)
        # Loaded once, since gathers that are not stored are computed for each reading.
        gathers = [each.drop_vars("header", errors="ignore").compute() for each in held("gathers")]
        if views := pictures.cmp_views(gathers, held("cube"), picks, gain=self.gain):
            yield Picture.of(pictures.side_by_side(views, height=5.8), name_place(one), remark)
        for frame in held("offset_squared"):
            view = partial(draw_frame, frame=frame, title="Offset-squared frame", gain=self.gain)
            yield Picture.of(pictures.side_by_side([view]), name_place(one), name_of(frame))


def chapters(survey: ReportedStores, cmps: Sequence[float] | None) -> list[Chapter]:
    """Every chapter that the stores allow, with these CMPs or else typical ones."""
    chosen = _chosen_cmps(survey, cmps)
    every = [_fold(survey), _conditioning(survey), chosen]
    every += [_velocities(survey), _stacks(survey), _trust(survey), _causes(survey)]
    return [chapter for chapter in every if chapter.pictures]


def _overview(store: xr.Dataset, name: str, values: Any, title: str) -> Figure:
    figure = new_figure(*((7, 4.5) if is_3d(store) else (pictures.WIDTH, 2.2)))
    draw_over_cmps(figure.add_subplot(), store, name, values, title)
    return figure


def _fold(survey: ReportedStores) -> Chapter:
    shown = []
    for store in [*survey.of_kind("gathers"), survey.widest, *survey.stores]:
        if (fold := fold_of(store)) is not None:
            shown.append(Picture.of(_overview(store, "fold", fold, "Fold"), name_of(store)))
            break
    return Chapter("fold", "Fold", "The number of live traces in each CMP.", shown)


def _conditioning(survey: ReportedStores) -> Chapter:
    shown, table = [], []
    if pair := BeforeAndAfter.among(survey.of_kind("gathers")):
        shown = [Picture.of(pair.figure(gain=survey.gain), name_place(pair.after, pair.shown))]
        table = pair.edit_counts()
    text = "The filter should keep the band of the reflections, and editing take few traces."
    return Chapter("conditioning", "Conditioning", text, shown, table)


def _chosen_cmps(survey: ReportedStores, cmps: Sequence[float] | None) -> Chapter:
    stores = survey.of_kind("gathers", "cube", "offset_squared")
    shown: list[Picture] = []
    if cmps and not stores:
        raise InputError("--cmp chooses gathers and panels, and no store holds any: add one.")
    if stores:
        store = max(stores, key=lambda each: each.sizes["cmp"])
        shared = np.arange(store.sizes["cmp"])
        for other in [*stores, *survey.of_kind("velocity_field")[:1]]:
            in_both = shared[np.isin(keys_of(store)[shared], keys_of(other))]
            shared = in_both if in_both.size else shared
        asked = [find_cmp(store, number) for number in cmps or ()]
        for position in asked or typical_cmps(store, shared, _CHOSEN_CMPS):
            shown += survey.cmp_picture(store.isel(cmp=[position]))
    text = "Good picks pass through a panel's peaks, and leave the events flat after NMO."
    text += " Amplitudes are gained in time for display." * survey.gain
    return Chapter("cmps", "Chosen CMPs", text, shown)


def _slices(store: xr.Dataset, name: str) -> Iterator[Picture]:
    if is_3d(store):
        down = vertical_of(store)
        cuts = [(name, int(share * down.size)) for share in _SLICE_DEPTHS]
        yield Picture.of(pictures.slices_figure(store, cuts), name_of(store), f"{down.name} slices")


def _velocities(survey: ReportedStores) -> Chapter:
    shown = []
    for store in survey.of_kind("velocity_field", "depth_model"):
        position = find_cmp(store)
        line = line_through(store, position)
        figure = pictures.field_figure(line, store.isel(cmp=[position]))
        shown += [Picture.of(figure, name_of(store), line.name)]
        shown += _slices(store, kind_of(store).variable)
    text = "The dashed line marks the CMP whose velocity functions are on the right."
    return Chapter("velocities", "Velocities", text, shown)


def _stacks(survey: ReportedStores) -> Chapter:
    shown = []
    for store in survey.of_kind("section", "depth_section"):
        line = line_through(store, find_cmp(store))
        figure = pictures.section_figure(line, gain=survey.gain)
        shown += [Picture.of(figure, name_of(store), line.name), *_slices(store, "amplitude")]
    text = "Positive amplitudes are dark" + ", and gained in time for display" * survey.gain
    return Chapter("stack", "Stack", f"{text}.", shown)


def _trust_figure(trust: Trust, to_check: Sequence[int]) -> Figure:
    """A section along a 2-D line, or a map; and beside it, how trust changes with time."""
    field, figure = trust.field, new_figure(pictures.WIDTH, 4.5)
    whole, by_time = figure.subplots(1, 2, width_ratios=(3, 1))
    if is_3d(field):
        draw_over_cmps(whole, field, "trust", trust.by_cmp, "Share of the times that is trusted")
        marks = [field[name].values[to_check] for name in ("crossline", "inline")]
    else:
        draw_section(whole, line_through(field, 0), "confidence", colours="trust")
        marks = [field["cmp"].values[to_check], np.full(len(to_check), field["time"].values[0])]
    style: dict[str, Any] = {"color": INK, "mec": "white", "ms": 8, "clip_on": False}
    whole.plot(*marks, "v", scalex=False, scaley=False, **style)
    draw_against_time(by_time, field, trust.by_time, "Share of the CMPs that is trusted")
    return figure


def _least_trusted_picture(survey: ReportedStores, one: xr.Dataset) -> Iterator[Picture]:
    """The CMP `one` or, where a cube leaves it out, the nearest that has a panel."""
    remark = "the least trusted"
    for cube in survey.of_kind("cube")[:1]:
        if all(at_same_cmp(each, one) is None for each in survey.of_kind("cube")):
            remark = f"the nearest panel to the least trusted, {name_place(one)}"
            one = cube.isel(cmp=[np.abs(keys_of(cube) - keys_of(one)).argmin()])
    return survey.cmp_picture(one, remark)


def _likely_cause(trust: Trust, position: int) -> str:
    """The commonest cause within a CMP's longest doubt."""
    codes = doubt_of(trust.field.isel(cmp=[position]))[0, trust.longest_doubt(position)]
    return CAUSES[Doubt(int(np.bincount(codes[codes > 0]).argmax()))].name if codes.any() else ""


def _trust(survey: ReportedStores) -> Chapter:
    shown: list[Picture] = []
    table: list[tuple[str, ...]] = []
    if trust := survey.trust:
        store, lowest = trust.field, trust.to_check(_LEAST_TRUSTED)
        shown.append(Picture.of(_trust_figure(trust, lowest), name_of(store)))
        shown += _least_trusted_picture(survey, store.isel(cmp=lowest[:1]))
        columns = {
            "Check first": [name_place(store, position) for position in lowest],
            "Mean confidence": [f"{value:.3f}" for value in trust.mean_confidence[lowest]],
            "Trusted": [f"{share:.0%}" for share in trust.by_cmp[lowest]],
            "Longest doubt": [trust.doubtful_times(position) for position in lowest],
        }
        if has_doubt(store):
            columns["Likely cause"] = [_likely_cause(trust, position) for position in lowest]
        if (fold := fold_of(store)) is not None:
            columns["Fold"] = [f"{value:,.0f}" for value in fold[lowest]]
        table = [tuple(columns), *zip(*columns.values(), strict=True)]
    text = (
        f"A velocity is trusted where its confidence is {TRUSTED} or more. The triangles mark the "
        "CMPs to check first, whose picks rest on the least signal."
    )
    return Chapter("confidence", "Trust", text, shown, table)


def _causes_figure(doubts: Doubts, position: int) -> Figure:
    """The line through a CMP, after a map in 3-D; and how the causes change with time."""
    field, figure = doubts.field, new_figure(pictures.WIDTH, 4.8)
    ratios = (2, 2, 1) if is_3d(field) else (3, 1)
    *maps, section, by_time = figure.subplots(1, len(ratios), width_ratios=ratios)
    line = line_through(field, position)
    for axes in maps:
        draw_over_cmps(axes, field, "doubt", doubts.commonest, "Commonest cause in each bin")
        axes.axhline(field["inline"].values[position], color=INK, lw=0.8, ls=(0, (4, 4)))
    codes = line.dataset["doubt"].copy(data=doubt_of(line.dataset))
    draw_section(section, replace(line, dataset=line.dataset.assign(doubt=codes)), "doubt")
    draw_causes_against_time(by_time, field, {x.doubt: x.by_time for x in doubts.findings})
    return figure


def _causes(survey: ReportedStores) -> Chapter:
    shown: list[Picture] = []
    table: list[tuple[str, ...]] = []
    if (trust := survey.trust) and (doubts := Doubts.of(trust.field)) and doubts.findings:
        shown = [Picture.of(_causes_figure(doubts, trust.to_check(1)[0]), name_of(trust.field))]
        table = [("Cause", "Share", "Mostly", "Why", "What to do")]
        for found in doubts.findings:
            name, _, meaning, remedy = found.cause
            table.append((name, found.percentage, found.where(_CAUSE_PLACES), meaning, remedy))
    text = (
        "The likely cause wherever a velocity is not trusted; the rest is white. Shares are of "
        "all CMPs and times."
    )
    return Chapter("causes", "Causes", text, shown, table, is_prose=True)
