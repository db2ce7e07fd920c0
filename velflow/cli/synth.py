"""`velflow synth`."""

from __future__ import annotations

from typing import Any

import click

from velflow.cli.console import say
from velflow.cli.options import given, overwrite_option, parameter_options
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey
from velflow.steps.common.parameters import Parameters


class _SynthParameters(Parameters, SyntheticSurvey):
    """The survey's own fields, with the error messages of a step's parameters."""


@click.command(
    "synth",
    params=[
        click.Argument(["output"], metavar="OUT.sgy"),
        *parameter_options(_SynthParameters),
        overwrite_option(),
    ],
)
def command(output: str, overwrite: bool, **values: Any) -> None:
    """Write a synthetic SEG-Y survey over a layered earth that changes from place to place.

    Its true stacking and interval velocities are written beside it, as OUT.velocities.csv.
    """
    survey = _SynthParameters.parse(given(values))
    velocities = write_synthetic(output, survey, overwrite=overwrite)
    say(
        f"Wrote {output}: {survey.cmp_count:,} CMPs x {survey.fold:,} traces x "
        f"{survey.samples:,} samples, and its true velocities in {velocities}"
    )
