"""`velflow run`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from velflow._catalog import STEPS, STORE_STEPS
from velflow._errors import InputError, VelflowError, counted
from velflow.cli.console import from_here, say, say_outcome
from velflow.cli.options import cluster_file_option, cluster_options
from velflow.cluster.connect import use_cluster
from velflow.cluster.local import warm_up
from velflow.engine.progress import listening
from velflow.files.locations import redact
from velflow.jobs.cluster import ClusterChoice, chosen_cluster
from velflow.jobs.job import Job, read_job
from velflow.jobs.notifications import RunOutcome, notify
from velflow.jobs.run_job import Observer, dry_run_job, run_job
from velflow.jobs.state import exchange_outcome
from velflow.jobs.summary import StatusFile, StepSummary, Summary, SurveySummary, as_text
from velflow.jobs.surveys import surveys_of

if TYPE_CHECKING:
    from velflow.steps.common.definition import Outcome


class _Reporter(Observer):
    """Reports a job's progress to the terminal and the status file."""

    def __init__(self, summary: Summary, status: StatusFile) -> None:
        self._summary, self._status = summary, status
        self.starts_cluster = False

    def expect_work(self, steps: Sequence[str]) -> None:
        modules = [STEPS[step][0] for step in steps if step in STORE_STEPS]
        if self.starts_cluster and modules:
            warm_up([*modules, "velflow.kernels.codegen.compiler"])

    def planned(self, steps: Sequence[StepSummary]) -> None:
        self._status.save()
        survey, has_work = steps[0].survey, any(step.reason for step in steps)
        if survey:
            say(f"\n== {survey}" if has_work else f"{survey}: up to date")
        if has_work or not survey:
            self._table(
                [(x.name, f"to run: {x.reason}" if x.reason else "up to date") for x in steps]
            )
        for step in steps:
            for warning in step.warnings:
                say(f"warning, from the last run of {step.name}: {warning}", err=True)

    def started(self, step: StepSummary) -> None:
        self._status.save()
        say(f"\nRunning {step.name}")

    def finished(self, step: StepSummary, outcome: Outcome) -> None:
        self._status.save()
        if step.output is None:
            say(f"Not stored: {outcome.described}, computed by each step that reads it")
        else:
            say_outcome(replace(outcome, output=from_here(outcome.output)))

    def survey_ended(self, survey: SurveySummary) -> None:
        self._status.save()
        if survey.error:
            say(f"{survey.name} failed: {survey.error}", err=True)

    def print_conclusion(self) -> None:
        steps, surveys, warnings = (
            self._summary.steps,
            self._summary.surveys,
            self._summary.warnings,
        )
        work = [step for step in steps if step.reason]
        count = f"{len(work)} of {len(steps)} steps"
        count += f" of {counted(len(surveys), 'survey')}" if surveys else ""
        caveat = f" See the {counted(len(warnings), 'warning')} above." if warnings else ""
        if not work:
            say(f"\nNothing to do.{caveat}")
        elif self._summary.state == "planned":
            say("\nWould write:")
            self._table([(from_here(step.output), _estimate(step)) for step in work if step.output])
            total = sum(step.estimated_bytes or 0 for step in work)
            say(f"\nWould run {count}, for up to {_size(total)} of stores.{caveat}")
        else:
            seconds = sum(step.seconds or 0 for step in work)
            say(f"\nRan {count} in {seconds:,.1f} s.{caveat}")

    def _table(self, rows: Sequence[tuple[str, str]]) -> None:
        width = max((len(first) for first, _ in rows), default=0)
        for first, second in rows:
            say(f"{first:<{width}}  {second}")


def _estimate(step: StepSummary) -> str:
    if step.estimated_bytes is None:
        return "a file"
    return f"{step.result}, up to {_size(step.estimated_bytes)}"


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 0.1):,.1f} MB"


@click.command(
    "run",
    params=[
        click.Argument(["path"], metavar="JOB.yaml"),
        click.Option(
            ["--dry-run"], is_flag=True, help="Say what would run, why, and how large it will be."
        ),
        click.Option(
            ["--set", "overrides"],
            metavar="KEY=VALUE",
            multiple=True,
            help="Override a value of the file, as in scan.window=0.06 or inputs=other.sgy.",
        ),
        click.Option(
            ["--json", "as_json"],
            is_flag=True,
            help="Print a summary as JSON, whether the job succeeds or not.",
        ),
        *cluster_options(),
        cluster_file_option(),
        click.Option(
            ["--overwrite"], is_flag=True, help="Also replace outputs that the job did not make."
        ),
        click.Option(
            ["--no-notify"], is_flag=True, help="Send no notifications, despite `notify`."
        ),
        # These two are for the service.
        click.Option(["--status-file"], type=Path, hidden=True),
        click.Option(["--default-scheduler"], hidden=True),
    ],
)
def command(path: str, **options: Any) -> None:
    """Bring the results of a job file up to date.

    A step runs only if its input, its parameters or velflow's code changed, or its output is gone.
    --workers, --scheduler and --cluster take the place of the file's `cluster`.

    Examples
    --------
    $ velflow run line --dry-run
    $ velflow run line/job.yaml
    """
    run_job_file(path, **options)


def run_job_file(
    path: str,
    *,
    dry_run: bool = False,
    overrides: Sequence[str] = (),
    as_json: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster_file: str | None = None,
    overwrite: bool = False,
    no_notify: bool = False,
    status_file: Path | None = None,
    default_scheduler: str | None = None,
) -> Summary:
    """Do and print all that `velflow run` does, and return the summary. A failure is raised."""
    summary = Summary(path)
    status = StatusFile(status_file, summary)
    reporter = _Reporter(summary, status)
    failure = job = None
    try:
        status.save()
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            job = read_job(path, overrides)
            verdicts = []
            if dry_run:
                dry_run_job(job, summary, reporter, overwrite=overwrite)
            else:
                choice = chosen_cluster(workers, scheduler, cluster_file)
                if not any(choice):
                    choice = job.cluster.choice(job.folder)
                if not any(choice):
                    choice = ClusterChoice(scheduler=default_scheduler)
                reporter.starts_cluster = not (choice.scheduler or choice.recipe)
                with use_cluster(*choice):
                    try:
                        with listening(status.note_progress):
                            run_job(job, summary, reporter, overwrite=overwrite)
                    except InputError:  # the next run will find these velocities up to date
                        for line in _verdicts(job, summary):
                            say(line)
                        raise
                    verdicts = _verdicts(job, summary)
            reporter.print_conclusion()
            for line in verdicts:
                say(line)
    except BaseException as error:
        failure = error
        raise
    finally:
        summary.end(failure)
        if job and job.notify.to and not (dry_run or no_notify or summary.state == "stopped"):
            _notify(job, summary)
        status.save()
        if as_json:
            click.echo(summary.as_json())
    return summary


def _verdicts(job: Job, summary: Summary) -> list[str]:
    """On the velocities that this run changed, so that one sees whether a change has helped."""
    if not (done := [step for step in summary.steps if step.state == "done"]):
        return []
    from velflow.jobs.verdict_lines import verdict_on_changes  # slow to import

    lines = []
    try:
        for one in surveys_of(job):
            if ran := {step.name for step in done if step.survey == one.survey_name}:
                lines += verdict_on_changes(one, ran)
    except VelflowError as error:  # the results are published, so the run has not failed
        say(f"warning: The velocities could not be judged: {error}", err=True)
    return lines


def _notify(job: Job, summary: Summary) -> None:
    error, warnings = summary.error and redact(summary.error), list(map(redact, summary.warnings))
    outcome = RunOutcome(error, warnings, [as_text(survey.name) for survey in summary.surveys])
    for fault in notify(job, outcome, exchange_outcome(job, outcome)):
        if fault not in summary.warnings:
            summary.warn(fault)
            say(f"warning: {fault}", err=True)
