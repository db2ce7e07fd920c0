"""Jobs and runs as the API shows them."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Literal
from urllib.parse import quote

from pydantic import BaseModel, Field

from velflow.jobs.schedule import in_words
from velflow.jobs.summary import StepSummary, SurveySummary
from velflow.service import history
from velflow.service.access import Access
from velflow.service.history import RunState, Trigger
from velflow.service.job_folder import JobFile
from velflow.service.runs import report_name
from velflow.service.staleness import StaleStep
from velflow.service.supervisor import Supervisor


class Report(BaseModel):
    """A page that a run made, or found up to date."""

    name: str = Field(description="The step that writes it, after its survey and a dot if any.")
    survey: str | None
    url: str = Field(description="Opens this one report, with no token.")


class Run(BaseModel):
    """One run of a job."""

    id: int
    job: str
    trigger: Trigger
    state: RunState
    waiting: str | None = Field(description="Why a queued run has not started.")
    stopping: bool = Field(description="It has been told to stop, and has not yet.")
    queued: datetime
    started: datetime | None
    finished: datetime | None
    error: str | None
    retry_at: datetime | None = Field(description="When a failed run is tried again.")
    warnings: list[str] = Field(description="The job's own, and those of its present results.")
    surveys: list[SurveySummary] = Field(description="With `for_each`, what became of each.")
    steps: list[StepSummary]
    reports: list[Report]


class Schedule(BaseModel):
    """When a job runs by itself."""

    cron: str | None
    described: str | None = Field(description="The cron expression in words.")
    timezone: str
    watch: bool


class Job(BaseModel):
    """A job file in the service's directory."""

    id: str = Field(description="The file's name without its suffix.")
    name: str
    file: str
    state: Literal["idle", "queued", "running", "broken"]
    error: str | None = Field(description="What is wrong with a broken file.")
    warnings: list[str] = Field(description="Settings that are valid, but probably not intended.")
    stale: list[StaleStep] | None = Field(
        description="The steps that are out of date. Null during a run, and for a moment after an "
        "edit or a run: a request starts the check."
    )
    waiting: str | None = Field(description="What keeps a watched job from running.")
    schedule: Schedule | None
    next_run: datetime | None
    active_run: Run | None
    last_run: Run | None = Field(description="The newest run that has ended.")


class Views:
    """Makes the views. Hold the supervisor's lock while using it."""

    def __init__(self, supervisor: Supervisor, access: Access) -> None:
        self._supervisor, self._access = supervisor, access

    def run(self, run: history.Run) -> Run:
        run = self._supervisor.runs.live(run)
        surveys = {report_name(step): step.get("survey") for step in run.steps}
        return Run(
            id=run.id,
            job=run.job,
            trigger=run.trigger,
            state=run.state,
            waiting=self._supervisor.run_waits_for(run),
            stopping=run.is_active and run.stopping is not None,
            queued=datetime.fromtimestamp(run.queued, UTC),
            started=_moment(run.started),
            finished=_moment(run.finished),
            error=run.error,
            retry_at=_moment(run.retry_at),
            warnings=run.warnings,
            surveys=run.surveys,
            steps=run.steps,
            reports=[self._report(run, name, surveys.get(name)) for name in run.reports],
        )

    def job(self, file: JobFile) -> Job:
        runs = self._supervisor.history.runs(file.id, 2)
        active = next((run for run in runs if run.is_active), None)
        last = next((run for run in runs if not run.is_active), None)
        return Job(
            id=file.id,
            name=(file.job and file.job.settings.name) or file.id,
            file=file.id + file.path.suffix,
            state="broken" if file.error else active.state if active else "idle",
            error=file.error,
            warnings=list(file.warnings),
            stale=self._supervisor.stale_steps(file),
            waiting=None if active else self._supervisor.watch_waits_for(file),
            schedule=_schedule(file),
            next_run=_moment(self._supervisor.next_run(file)),
            active_run=active and self.run(active),
            last_run=last and self.run(last),
        )

    def _report(self, run: history.Run, name: str, survey: str | None) -> Report:
        path = report_path(run.id, name)
        key = self._access.key_for(path)
        return Report(name=name, survey=survey, url=f"{path}?key={key}" if key else path)


def report_path(run: int, name: str) -> str:
    return f"/api/runs/{run}/reports/{quote(name)}"


def _schedule(file: JobFile) -> Schedule | None:
    if file.job is None:
        return None
    given = file.job.schedule
    described = given.cron and in_words(given.cron)
    return Schedule(
        cron=given.cron, described=described, timezone=given.timezone, watch=given.watch
    )


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
