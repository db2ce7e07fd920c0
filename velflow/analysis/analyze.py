"""From SEG-Y files to a job file, and through that job."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import xarray as xr

from velflow._errors import (
    FROM_HEADER,
    UNAPPLIED_STATICS,
    InputError,
    VelflowError,
    called_from,
    heeding,
    warn,
)
from velflow.analysis.choose_settings import Measured, measure
from velflow.analysis.job_text import (
    MIGRATION_OUTPUTS,
    OUTPUTS,
    WrittenStep,
    ingest_step,
    job_text,
    later_steps,
    reasoned_values,
    statics_steps,
)
from velflow.analysis.near_surface import DatumChoice, choose_datum, refined, shifted
from velflow.analysis.request import (
    EDITS_FILE,
    MIGRATION_EDITS_FILE,
    STATICS_FILE,
    Request,
    files_of,
)
from velflow.engine.notebook import notebook_shell
from velflow.files.locations import PathLike, display, joined
from velflow.files.new_file import new_file
from velflow.files.storage import entry_at, read_bytes
from velflow.formats.picks.edits import write_edits
from velflow.jobs.document import Document, parse
from velflow.jobs.job import Job, job_of, read_job
from velflow.jobs.run_job import Observer, run_job
from velflow.jobs.stamps import file_stamp
from velflow.jobs.state import State, save_measured_values
from velflow.jobs.step_graph import JobStep, outside_links, wire
from velflow.jobs.summary import Summary
from velflow.jobs.surveys import any_survey, surveys_of
from velflow.jobs.verdict_lines import brief_verdict
from velflow.steps.autopick.default_settings import sharing_estimates
from velflow.steps.migrate.image_grid import ImageGrid
from velflow.store.open_store import open_store
from velflow.store.schema import key_names, length_unit


class Listener(Observer):
    """Receives the job's progress, and the choices made before it runs."""

    def measured(self, measured: Measured) -> None:
        """The values for the job have been chosen."""

    def note(self, text: str) -> None:
        """The job file was written, kept or backed up."""


@dataclass(frozen=True)
class Finished:
    """The results of one survey, which has a `name` if there are several. `field` is a URL."""

    name: str | None
    field: str
    report: str | None


@dataclass(frozen=True)
class Analysis:
    """The surveys that succeeded. With `each`, others may have failed with the `error`.

    `jobs` holds the job of each that is `finished`.
    """

    finished: list[Finished]
    jobs: list[Job]
    has_worked: bool
    warnings: list[str]
    error: VelflowError | None


@overload
def analyze(
    files: PathLike | Sequence[PathLike],
    folder: PathLike,
    *,
    each: Literal[False] = False,
    overwrite: bool = False,
    **parameters: Any,
) -> xr.Dataset: ...
@overload
def analyze(
    files: PathLike | Sequence[PathLike],
    folder: PathLike,
    *,
    each: Literal[True],
    overwrite: bool = False,
    **parameters: Any,
) -> dict[str, xr.Dataset]: ...
def analyze(
    files: PathLike | Sequence[PathLike],
    folder: PathLike,
    *,
    each: bool = False,
    overwrite: bool = False,
    **parameters: Any,
) -> xr.Dataset | dict[str, xr.Dataset]:
    """Take SEG-Y, SU or SEG-2 files to velocities, a stack and a report; return the velocities.

    It measures the data, writes what it chose to `job.yaml` in `folder`, a path or a URL, and
    runs that job on the current Dask client, or else on threads. Called again, it runs the file as
    it stands, and does only what is out of date.

    Parameters
    ----------
    velocity_range
        The velocities to search, in m/s or ft/s. By default they are chosen from the data.
    mute
        "auto", the default, mutes the direct wave and the silence above the first arrivals, and
        "none" mutes nothing. Pairs of offset and seconds are used for the direct wave's mute.
    statics
        "auto", the default, corrects for elevations, and finds statics and reversed traces where
        that improves the stack. "none" does neither. "header", or the path of a table, is applied
        as by `condition`, with its `statics_sign` and `station_words`.
    datum
        The elevation to shift the stack to, in m or ft. Velocities count from a floating datum.
    replacement_velocity
        The velocity between the surface and the datum. By default it is estimated.
    guide
        The path of a velocity field or a pick file, to pick near.
    velocity_kind
        What a pick file given as `guide` holds: "stacking", "interval" or "interval-depth".
    edits
        The path of a pick file that the velocities must pass through. By default it is
        `edits.csv` in the folder, which starts empty.
    migrate
        Also find the migration velocities, which are then those returned, and make an image.
    cmp_spacing
        For `migrate` on a line without good positions, from one CMP number to the next, in m or ft.
    each
        Take each file, or folder, for a survey of its own, and return their fields by name.
    overwrite
        Measure again and write a new job file. The old one is kept beside it.
    **parameters
        Those of `ingest`.

    Examples
    --------
    >>> field = velflow.analyze("line.sgy", "line", velocity_range=(1400, 4000))  # m/s
    >>> round(float(field.stacking_velocity.sel(cmp=6, time=0.72)), -2)  # m/s at 0.72 s
    1900.0
    """
    with called_from("python"):
        request = Request.of(files, folder, parameters | {"each": each})
        analysis = run_analysis(request, Listener(), overwrite=overwrite)
        if analysis.error:
            raise analysis.error
        if notebook_shell():
            _print_verdicts(analysis)
    fields = {str(survey.name): open_store(survey.field) for survey in analysis.finished}
    return fields if each else fields.popitem()[1]


def _print_verdicts(analysis: Analysis) -> None:
    for job, survey in zip(analysis.jobs, analysis.finished, strict=True):
        report = [f"The report is {display(survey.report)}"] if survey.report else []
        print(*brief_verdict(job, survey.field), *report, sep="\n")


def run_analysis(
    request: Request,
    listener: Listener,
    *,
    overwrite: bool = False,
    more_steps: Sequence[WrittenStep] = (),
) -> Analysis:
    """Write the request's job, with `more_steps` at its end, unless it is there; and run it."""
    # The job's state is kept under its file's name, so this step need not run again within it.
    ingest_only = _unwritten_job(request, [ingest_step(request)])
    warned = []
    if overwrite or not entry_at(request.job_path):
        with sharing_estimates():
            warned = _write_job(request, ingest_only, listener, more_steps)
    else:
        _check_job(request, ingest_only)
        listener.note(
            f"Running {display(request.job_path)} as it stands; --overwrite would measure again."
        )

    job = read_job(request.job_path)
    for survey in surveys_of(job):
        for name in (EDITS_FILE, MIGRATION_EDITS_FILE):
            _start_edits(survey, name)
    succeeded, summary, error = _run(job, listener)
    has_worked = any(step.reason for step in summary.steps)
    finished = list(map(_finished, succeeded))
    return Analysis(finished, succeeded, has_worked, warned + summary.warnings, error)


def _unwritten_job(request: Request, steps: Sequence[WrittenStep]) -> Job:
    document = Document(request.job_path)
    document.values = parse(job_text(request, steps), document, (), "analyze")
    return job_of(document)


def _write_job(
    request: Request, ingest_only: Job, listener: Listener, more_steps: Sequence[WrittenStep]
) -> list[str]:
    """Ingest, measure and write the job file. Gives the warnings of measuring."""
    for survey in surveys_of(ingest_only):
        _check_room(survey, OUTPUTS + MIGRATION_OUTPUTS * request.parameters.migrate)
    heeded = UNAPPLIED_STATICS if request.parameters.statics == FROM_HEADER else None
    with _naming_flags(), heeding(heeded):
        ingested = _run(ingest_only, listener)[0]
        request, kept = _with_own_statics(request, ingested)
        raw = {one.survey_name: open_store(wire(one)[0].output) for one in ingested}
        if (given := request.parameters).migrate and not given.each:
            ImageGrid.of(raw[None], given.cmp_spacing)  # or it would fail only after all the rest
        datum = choose_datum(raw, given, kept)
        tables = _find_statics(request, datum, listener)
        if not kept and (better := refined(datum, raw, tables)):
            datum, tables = better, _find_statics(request, better, listener)
    # Statics can hide the reflections from which the other values are measured.
    gathers = {
        name: shifted(raw[name], given, datum, name, tables.get(name)) for name in tables or raw
    }
    measured = measure(gathers, given.velocity_range, given.mute)
    listener.measured(measured)

    steps = [ingest_step(request), *statics_steps(request, datum)]
    steps += [*later_steps(request, datum, measured), *more_steps]
    text, path = job_text(request, steps, measured.warnings).encode(), request.job_path
    if is_replaced := bool(entry_at(path)):
        _warn_of_old_edits(request, ingest_only)
        _warn_of_old_results(_unwritten_job(request, steps))
        if (old := read_bytes(path)) != text:
            listener.note(f"Kept the earlier job as {display(_keep(path, old))}")
    with new_file(path, overwrite=is_replaced) as temporary:
        temporary.write_bytes(text)
    save_measured_values(ingest_only, reasoned_values(steps))
    listener.note(f"Wrote {display(path)}, which you may edit")
    return measured.warnings


def _with_own_statics(
    request: Request, surveys: Sequence[Job]
) -> tuple[Request, dict[str | None, str]]:
    """The request, with any table that the user put in its folder; and the edited tables."""
    edited = {}
    for survey in surveys if request.parameters.finds_statics else ():
        url, state = joined(survey.results, STATICS_FILE), State(survey)
        records = [each for each in (state.made(url), state.begun(url)) if each]
        if (stamp := file_stamp(url)) is None or any(each.stamp == stamp for each in records):
            continue
        if not records and not request.parameters.each:
            warn(
                f"{display(url)} was not made by `velflow analyze`, and is applied as your own "
                "statics. To have them found instead, move it away and give --overwrite."
            )
            parameters = request.parameters.model_copy(update={"statics": url})
            return replace(request, parameters=parameters), {}
        edited[survey.survey_name] = url
    return request, edited


def _find_statics(
    request: Request, datum: DatumChoice, listener: Listener
) -> dict[str | None, str]:
    """Run the job as far as its `statics`, if it has any. Gives each survey's table."""
    for line in datum.notes:
        listener.note(line)
    if not (steps := statics_steps(request, datum)):
        return {}
    succeeded = _run(_unwritten_job(request, [ingest_step(request), *steps]), listener)[0]
    return {survey.survey_name: wire(survey)[-1].output for survey in succeeded}


def _check_room(survey: Job, outputs: Sequence[str]) -> None:
    """Refuse, before any work, a folder in which a result would replace something else."""
    state = State(survey)
    for url in (f"{survey.results}/{name}" for name in outputs):
        if entry_at(url) and not (state.made(url) or state.begun(url)):
            raise InputError(
                f"{display(url)} was not made by `velflow analyze`, which will not replace it. "
                "Move it away, or name another folder."
            )


def _keep(path: str, content: bytes) -> str:
    """Save `content` under the first free name of NAME.1, NAME.2 and so on."""
    copies = (f"{path}.{number}" for number in itertools.count(1))
    copy = next(copy for copy in copies if not entry_at(copy))
    with new_file(copy) as temporary:
        temporary.write_bytes(content)
    return copy


def _warn_of_old_edits(request: Request, ingest_only: Job) -> None:
    given = request.parameters
    names = [EDITS_FILE] * (not given.edits) + [MIGRATION_EDITS_FILE] * given.migrate
    paths = [joined(request.folder, name) for name in names]
    if not (used := [x for x in paths if entry_at(x) == "file" and len(read_bytes(x).split()) > 1]):
        return
    with suppress(InputError):  # a job that cannot be read may have been for any files
        if files_of(read_job(request.job_path)).keys() <= files_of(ingest_only).keys():
            return
    for edits in used:
        warn(
            f"{display(edits)} holds picks that were edited on other files, and they still apply. "
            "If this is another survey, delete it and run again."
        )


def _warn_of_old_results(job: Job) -> None:
    """An image or statics that only an earlier job made must not pass for this one's."""
    for survey in (each for each in surveys_of(job) if not (each.survey and each.survey.fault)):
        steps, state = wire(survey), State(survey)
        used = {step.output for step in steps if step.is_stored}
        used |= {link.url for link in outside_links(steps)}
        urls = [joined(survey.results, name) for name in (*MIGRATION_OUTPUTS[::-1], STATICS_FILE)]
        if left := [x for x in urls if x not in used and state.made(x) and entry_at(x)]:
            warn(
                "The new job neither uses nor updates what an earlier one made: "
                f"{', '.join(map(job.shorten, left))}. Delete that, or repeat the earlier flags."
            )


def _check_job(request: Request, ingest_only: Job) -> None:
    job = read_job(request.job_path)
    steps = wire(any_survey(job))
    if differences := request.differences(job, steps, ingest_only):
        raise InputError(
            f"{job.path} is not the job that you ask for: {'; '.join(differences)}.\n"
            f"Edit it, or run it as it stands with `velflow run {job.path}`. Or give "
            "--overwrite to measure again and write a new one: the old one is then kept beside it."
        )
    if _last_field(steps) is None:
        raise InputError(
            f"{job.path} stores no velocities. Run it with `velflow run`, or give "
            "--overwrite for a new job."
        )


def _start_edits(survey: Job, name: str) -> None:
    """Make the survey's own edits file, with only its header, if its job reads one that is gone."""
    path = joined(survey.results, name)
    if (survey.survey and survey.survey.fault) or entry_at(path):
        return
    steps = wire(survey)
    if any(link.url == path for link in outside_links(steps)):
        try:
            gathers = open_store(steps[0].output)
        except VelflowError:  # not ingested yet; a header with no picks under it suits any survey
            write_edits(path, ("cmp",), "m")
        else:
            write_edits(path, key_names(gathers), length_unit(gathers))


def _run(job: Job, listener: Listener) -> tuple[list[Job], Summary, VelflowError | None]:
    """The surveys that succeeded, and the others' error. If none did, that is raised."""
    summary, failure = Summary(job.path), None
    try:
        run_job(job, summary, listener)
    except VelflowError as error:
        # The --overwrite of `analyze` replaces only the job file.
        said = f"`velflow run {job.path} --overwrite`"
        error.args = (str(error).replace("--overwrite", said),)
        if not any(survey.state == "succeeded" for survey in summary.surveys):
            raise
        failure = error
    names = [survey.name for survey in summary.surveys if survey.state == "succeeded"]
    return [one for one in surveys_of(job) if one.survey_name in (None, *names)], summary, failure


@contextmanager
def _naming_flags() -> Iterator[None]:
    """Give a step's error as its command would: as yet there is no job file to point into."""
    try:
        yield
    except VelflowError as error:
        cause = error.__cause__
        if isinstance(cause, VelflowError) and str(error).startswith("analyze, step"):
            raise cause from None
        raise


def _last_field(steps: Sequence[JobStep]) -> str | None:
    fields = [s.output for s in steps if s.traits.makes == "velocity_field" and s.is_stored]
    return fields[-1] if fields else None


def _finished(survey: Job) -> Finished:
    steps = wire(survey)
    report = next((step.output for step in steps if step.entry.step == "report"), None)
    return Finished(survey.survey_name, _last_field(steps) or "", report)
