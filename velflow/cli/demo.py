"""`velflow demo`: a synthetic survey, through every main step, to a report."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from velflow._catalog import STEPS, STORE_STEPS, load_step
from velflow._version import __version__
from velflow.cli.console import say, say_outcome
from velflow.cli.demo_folder import DemoFolder
from velflow.cli.options import cluster_options, overwrite_option
from velflow.engine.cluster import use_cluster
from velflow.engine.local_cluster import warm_up

if TYPE_CHECKING:
    from velflow.operators.synthetic import SyntheticSurvey


class _Stage(NamedTuple):
    step: str
    inputs: tuple[str, ...]
    output: str
    flags: tuple[str, ...] = ()


SURVEY: dict[str, Any] = {
    "fold": 24,
    "offset_step": 70,
    "samples": 600,
    "reflectors": 7,
    "noise": 0.7,
}
_SEGY, _TRUTH = "survey.sgy", "survey.velocities.csv"
_GATHERS, _PICKS, _REPORT = "gathers.zarr", "picks.zarr", "report.html"
_STAGES = (
    _Stage("ingest", (_SEGY,), _GATHERS),
    _Stage(
        "scan",
        (_GATHERS,),
        "veltran.zarr",
        ("method=veltran", "velocity=1300:3000:34", "reference_velocity=2000"),
    ),
    _Stage("scan", (_GATHERS,), "semblance.zarr", ("velocity_range=1300:3000", "time_step=0.008")),
    _Stage("pick", ("semblance.zarr",), _PICKS),
    _Stage("stack", (_GATHERS,), "stack.zarr", (f"picks={_PICKS}",)),
    _Stage("plot", ("veltran.zarr",), "veltran.png"),
    _Stage("plot", ("semblance.zarr",), "semblance.png", (f"picks={_PICKS}",)),
    _Stage("plot", (_PICKS,), "velocities.png"),
    _Stage("plot", ("stack.zarr",), "stack.png"),
    _Stage("report", (_GATHERS, "veltran.zarr", "semblance.zarr", _PICKS, "stack.zarr"), _REPORT),
)


@click.command(
    "demo",
    params=[
        click.Argument(["directory"], metavar="[DIR]", default="velflow-demo"),
        click.Option(
            ["--cmps"],
            type=click.IntRange(1, 1_000_000),
            default=1000,
            metavar="N",
            help="The survey's size. A thousand CMPs fill 330 MB.  [default: 1000]",
        ),
        *cluster_options(),
        overwrite_option(),
    ],
)
def command(
    directory: str, cmps: int, workers: int | None, scheduler: str | None, overwrite: bool
) -> None:
    """Take a synthetic survey to velocity cubes, picks, a stack, pictures and a report.

    All goes into DIR, by default velflow-demo, and each step is shown as the command that does it.
    A second run keeps what the first one made. With --overwrite it makes all again, but it never
    replaces a file that it did not write.
    """
    started = time.perf_counter()
    names = [_SEGY, _TRUTH, *(stage.output for stage in _STAGES)]
    folder = DemoFolder(directory, f"velflow {__version__}, {cmps} CMPs", names, overwrite)
    stores = [stage for stage in _STAGES if stage.step in STORE_STEPS]
    if scheduler is None and not folder.keeps(*(stage.output for stage in stores)):
        warm_up([*(STEPS[stage.step][0] for stage in stores), "velflow.kernels.codegen.compiler"])
    from velflow.operators.synthetic import SyntheticSurvey

    survey = SyntheticSurvey(cmps=cmps, **SURVEY)
    with use_cluster(workers, scheduler):
        _synthesise(folder, survey)
        for stage in _STAGES:
            _run(folder, stage)
    stacking, interval = _errors(survey, folder.path / _PICKS)
    say(
        f"\nDone in {time.perf_counter() - started:.0f} s. At the reflectors, the picks are within "
        f"{stacking:.2%} of the true stacking velocities\nand {interval:.1%} of the true interval "
        f"velocities (RMS)."
    )
    say(f"\nOpen {folder.path / _REPORT} in a browser. The pictures are beside it.")


def _announce(folder: DemoFolder, words: list[str], flags: dict[str, Any], *outputs: str) -> bool:
    """Show a command as a user would type it in the folder, and say whether it has to run."""
    options = [f"--{name.replace('_', '-')} {value}" for name, value in flags.items()]
    say(f"\n$ velflow {' '.join([*words, *options])}")
    if is_kept := folder.keeps(*outputs):
        say(f"Kept {folder.path / outputs[0]} from an earlier run; --overwrite makes it again.")
    return not is_kept


def _synthesise(folder: DemoFolder, survey: SyntheticSurvey) -> None:
    from velflow.formats.synthetic import write_synthetic

    if _announce(folder, ["synth", _SEGY], {"cmps": survey.cmps} | SURVEY, _SEGY, _TRUTH):
        with folder.making(_SEGY, _TRUTH):
            write_synthetic(folder.path / _SEGY, survey, overwrite=True)
        say(f"Wrote {folder.path / _SEGY}, and its true velocities in {_TRUTH}")


def _run(folder: DemoFolder, stage: _Stage) -> None:
    flags = dict(flag.split("=") for flag in stage.flags)
    if _announce(folder, [stage.step, *stage.inputs, "-o", stage.output], flags, stage.output):
        step = load_step(stage.step)
        paths = {"picks": folder.path / _PICKS} if "picks" in flags else {}
        inputs = [folder.path / name for name in stage.inputs]
        with folder.making(stage.output):
            outcome = step.run(
                inputs, folder.path / stage.output, step.parameters.parse(flags | paths), True
            )
        say_outcome(outcome)


def _errors(survey: SyntheticSurvey, picks: Path) -> tuple[float, float]:
    """The RMS relative error of stacking velocity at the reflectors, and of interval between."""
    import numpy as np

    from velflow.store.reading import open_store

    field = open_store(picks)
    sample = range(0, survey.cmp_count, -(-survey.cmp_count // 2000))
    field = field.isel(cmp=slice(None, None, sample.step)).compute()
    seconds, errors = field["time"].values, []
    for index, stacking, interval in zip(
        sample, field["stacking_velocity"].values, field["interval_velocity"].values, strict=True
    ):
        truth = survey.truth(index)
        middles = truth.time - np.diff(truth.time, prepend=0) / 2
        errors.append(
            [
                np.interp(truth.time, seconds, stacking) / truth.stacking_velocity - 1,
                np.interp(middles, seconds, interval) / truth.interval_velocity - 1,
            ]
        )
    first, second = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    return float(first), float(second)
