"""The command of any step, made from its declaration."""

from __future__ import annotations

import inspect
from typing import Any

import click

from velflow._catalog import load_step
from velflow.cli.console import say_outcome
from velflow.cli.options import (
    cluster_file_option,
    cluster_options,
    given,
    overwrite_option,
    parameter_options,
)
from velflow.cluster.connect import use_cluster
from velflow.jobs.cluster import chosen_cluster
from velflow.steps.common.definition import StoreStep

_INPUT_NAMES = {"files": "FILE", "any": "STORE", "velocity_field": "FIELD"}


def step_command(name: str) -> click.Command:
    step = load_step(name)
    makes_store = isinstance(step, StoreStep)

    def callback(sources: Any, output: str, overwrite: bool, **values: Any) -> None:
        flags = [values.pop(name) for name in ("workers", "scheduler", "cluster_file")]
        parameters = step.parameters.parse(given(values))
        with use_cluster(*chosen_cluster(*flags)):
            outcome = step.run(sources if step.many else [sources], output, parameters, overwrite)
        say_outcome(outcome)

    source = _INPUT_NAMES.get(step.reads, step.reads.upper())
    return click.Command(
        name,
        callback=callback,
        help=inspect.getdoc(step.work),
        params=[
            click.Argument(
                ["sources"],
                metavar=f"{source}..." if step.many else source,
                nargs=-1 if step.many else 1,
                required=True,
            ),
            click.Option(
                ["-o", "--output"],
                required=True,
                metavar="STORE" if makes_store else "FILE",
                help="Where to write: a path or a URL.",
            ),
            *parameter_options(step.parameters),
            *cluster_options(),
            cluster_file_option(),
            overwrite_option(),
        ],
    )
