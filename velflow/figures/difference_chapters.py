"""The headline figures and the chapters of the page that compares two velocity fields."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from velflow.figures import canvas, pictures
from velflow.figures.chapters import Chapter, Picture
from velflow.figures.differences import Differences
from velflow.figures.places import Line, line_through, name_of, name_place
from velflow.figures.survey_views import draw_over_cmps, draw_section
from velflow.store.schema import is_3d, length_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def difference_facts(figures: dict[str, Any]) -> list[tuple[str, str]]:
    """The headline of `Differences.as_dict`, as (what, value)."""
    unmatched = [(which, figures[f"cmps_only_in_{which}"]) for which in ("first", "second")]
    return [
        ("CMPs compared", f"{figures['cmps']:,}"),
        *((f"only in the {which}", f"{count:,}") for which, count in unmatched if count),
        ("mean change", f"{figures['mean_change']:+.2%}"),
        ("mean size", f"{figures['mean_absolute_change']:.2%}"),
        ("95% are within", f"{figures['percentile_95']:.2%}"),
        ("largest", f"{figures['largest']['largest_change']:+.2%}"),
    ]


def difference_chapters(differences: Differences, figures: dict[str, Any]) -> list[Chapter]:
    """Where along the survey the fields differ, and at which times."""
    first, second = _names(differences)
    return [
        Chapter(
            "where",
            "Where",
            f"A change is that of the stacking velocity from {first} to {second}, in per cent of "
            "the former: positive where the latter is faster.",
            [_overview(differences), _section(differences)],
            _table(differences, figures["most_changed"]),
        ),
        Chapter(
            "when",
            "At which times",
            "Where the mean change is as large as the mean size, all CMPs have moved one way.",
            [_over_time(differences)],
        ),
    ]


def _names(differences: Differences) -> list[str]:
    names = [name_of(field) for field in differences.pair.fields]
    return names if all(names) and len(set(names)) == 2 else ["the first field", "the second field"]


def _overview(differences: Differences) -> Picture:
    places, sums = differences.pair.places, differences.by_cmp
    views = [("size", sums.mean_absolute, "Mean size of the change (%)")]
    views += [("change", sums.mean, "Mean change (%)")] * is_3d(places)
    figure = canvas.new_figure(pictures.WIDTH, 4.5 if is_3d(places) else 2.4)
    for number, (name, values, title) in enumerate(views, 1):
        draw_over_cmps(figure.add_subplot(1, len(views), number), places, name, 100 * values, title)
    return Picture.of(figure, "Each CMP, over all its times")


def _section(differences: Differences) -> Picture:
    pair = differences.pair
    numbered = pair.places.assign(position=("cmp", np.arange(pair.places.sizes["cmp"])))
    line = line_through(numbered, differences.ranking[0])
    cmps, dims = line.dataset["position"].values, ("cmp", "time")
    section = line.dataset.assign(
        time=("time", pair.time, pair.fields[0]["time"].attrs),
        stacking_velocity=(dims, pair.velocities(cmps)[0]),
        change=(dims, 100 * pair.change(cmps), {"units": "%"}),
    )
    figure = canvas.new_figure(pictures.WIDTH, 4.5)
    draw_section(figure.add_subplot(), Line(section, line.across, line.name), "change")
    return Picture.of(figure, "Each sample", line.name)


def _table(differences: Differences, rows: list[dict[str, Any]]) -> list[tuple[str, ...]]:
    return [
        ("Most changed", "Mean size", "Mean change", "Largest", "At"),
        *(
            (
                name_place(differences.pair.places, position),
                f"{row['mean_absolute_change']:.2%}",
                f"{row['mean_change']:+.2%}",
                f"{row['largest_change']:+.2%}",
                f"{row['time']:g} s",
            )
            for position, row in zip(differences.ranking, rows, strict=False)
        ),
    ]


def _over_time(differences: Differences) -> Picture:
    pair, sums, worst = differences.pair, differences.by_time, differences.ranking[:1]

    def draw(axes: Axes, curves: dict[str, Any], title: str, across: str) -> None:
        for (label, values), colour in zip(
            curves.items(), (canvas.BLUE, canvas.ORANGE), strict=True
        ):
            axes.plot(values, pair.time, color=colour, lw=1.4, label=label)
        axes.margins(y=0)
        axes.yaxis.set_inverted(True)
        axes.grid(color=canvas.BLANK)
        legend = axes.legend(axes.lines, map(canvas.printable, curves), fontsize=8, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
        canvas.label_axes(axes, title, across, "Time (s)")

    means = {"mean size": 100 * sums.mean_absolute, "mean change": 100 * sums.mean}
    velocities = {
        name: values[0]
        for name, values in zip(_names(differences), pair.velocities(worst), strict=True)
    }
    unit, place = length_unit(pair.fields[0]), name_place(pair.places, worst[0])
    views: list[pictures.View] = [
        lambda axes: draw(axes, means, "All CMPs", "Change (%)"),
        lambda axes: draw(axes, velocities, place, f"Stacking velocity ({unit}/s)"),
    ]
    return Picture.of(pictures.side_by_side(views, height=5), "All CMPs, and the most changed")
