"""The `report` step: one HTML page on any stores of a survey."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from pydantic import AfterValidator, Field

from velflow._errors import InputError
from velflow._version import __version__
from velflow.figures.canvas import printable
from velflow.figures.chapters import ReportedStores, chapters
from velflow.figures.facts import describe_store, headline_facts
from velflow.figures.options import PictureParameters
from velflow.files.locations import redact
from velflow.steps.common.definition import file_step
from velflow.steps.common.parameters import Flag, Values

_MOST_CMPS = 50


def _few(numbers: Any) -> Any:
    if numbers is not None and len(numbers) > _MOST_CMPS:
        raise ValueError(f"that is {len(numbers):,} CMPs, and a report shows at most {_MOST_CMPS}")
    return numbers


class ReportParameters(PictureParameters):
    title: str = Field("Velocity analysis", description="The heading of the page.")
    cmp: Annotated[Values | None, AfterValidator(_few), Flag("A,B,C")] = Field(
        None,
        description="The CMPs to show, as a list or FIRST:LAST:STEP; by default, three full ones "
        "spread over the survey.",
    )


@file_step(ReportParameters, reads="any", many=True)
def report(stores: list[xr.Dataset], path: Path, parameters: ReportParameters) -> str:
    """Write one self-contained HTML page on the stores of a survey, whichever are given.

    It shows the fold, chosen CMPs (gather, panel with picks, corrected gather), the velocities,
    the stack, the least confident CMPs, and how each store was made. Only the chunks that are
    shown are read.
    """
    import jinja2

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError("A report is a web page: end the output's name in .html.")
    survey = ReportedStores(stores, parameters.given_picks(), parameters.gain)
    shown = chapters(survey, parameters.cmp)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("velflow.figures"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        title=parameters.title,
        version=__version__,
        facts=headline_facts(survey),
        chapters=shown,
        stores=[describe_store(store) for store in stores],
    )
    path.write_text(page, encoding="utf-8")
    return f"a report with {sum(len(chapter.pictures) for chapter in shown)} pictures"


def _as_text(value: Any) -> Any:
    """Plain text loses credentials and unprintable codes; rendered markup is left as it is."""
    return printable(redact(value)) if type(value) is str else value
