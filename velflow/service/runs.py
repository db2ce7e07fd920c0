"""Starting, stopping and recording runs, and the retries and notifications that follow."""

from __future__ import annotations

import logging
import sqlite3
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from velflow._errors import counted
from velflow.jobs.backups import link_or_copy
from velflow.jobs.job import Job
from velflow.jobs.notifications import RunOutcome, notify
from velflow.service.history import History, Run, RunState
from velflow.service.run_process import LOG, RunProcess

# A run that brings the machine down would otherwise do so for ever.
_MOST_RESUMPTIONS = 5
# The lists in a run's summary that the history keeps.
_SUMMARY_LISTS = ("steps", "surveys", "warnings")
_RETRY_DELAY_FACTOR = 5
_NOTIFIED_STATES = ("succeeded", "failed", "timed_out")

logger = logging.getLogger(__name__)


class Runs:
    """The runs of one service. `options` go to each `velflow run`; `keep` limits the history.

    `job_of` gives a job by its id, unless its file is broken or gone.
    """

    def __init__(
        self,
        history: History,
        clock: Callable[[], float],
        options: Sequence[str],
        keep: int,
        job_of: Callable[[str], Job | None],
    ) -> None:
        self._job_of = job_of
        self._history, self._clock, self._options, self._keep = history, clock, options, keep
        self._processes: dict[int, RunProcess] = {}
        #: How many runs have ended since the service started, by job and state.
        self.ended: Counter[tuple[str, str]] = Counter()

    @property
    def running(self) -> int:
        return len(self._processes)

    def recover(self) -> None:
        """Take over the runs that outlived the last service, and resume those that did not."""
        for run in self._history.active():
            if run.state == "running":
                process = RunProcess(self._history.folder_of(run.id), run.pid)
                if process.is_alive() and not process.has_ended():
                    logger.info("%s: run %d is still going; following it.", run.job, run.id)
                    self._processes[run.id] = process
                elif process.is_alive():  # only its workers are left, and they are exiting
                    self._history.update(run.id, stopping=run.stopping or "interrupted")
                    self._processes[run.id] = process
                else:
                    self._conclude(replace(run, stopping=run.stopping or "interrupted"), process)
        for run in self._history.latest():
            self._resume(run.job)

    def start(self, run: Run, job_file: Path, time_limit: float | None) -> None:
        # Record it first, so that a killed service never leaves a process that is not recorded.
        self._history.update(run.id, state="running", started=self._clock(), time_limit=time_limit)
        process = RunProcess(self._history.folder_of(run.id))
        try:
            process.start(job_file, self._options)
        except OSError as error:
            self.end(run, "failed", error=f"Cannot start the run: {error}.")
            return
        self._processes[run.id] = process
        self._history.note(run.id, pid=process.pid)
        logger.info("%s: run %d started (%s).", run.job, run.id, run.trigger.replace("_", " "))

    def stop(self, run: Run, state: RunState) -> None:
        """Have an active run end in `state`, unless it is already stopping or succeeds first."""
        if run.state == "queued":
            self.end(run, state)
        elif run.stopping is None:
            self._history.note(run.id, stopping=state)

    def supervise(self, *, resume: bool = True) -> None:
        """Record the runs that have ended, and stop those that are cancelled or overdue."""
        for run in self._history.active():
            if (process := self._processes.get(run.id)) is None:
                continue
            if process.has_ended():
                self._conclude(run, process)
                del self._processes[run.id]
                if resume and run.stopping == "interrupted":
                    self._resume(run.job)
            elif run.stopping:
                process.stop()
            elif run.time_limit and self._clock() - (run.started or 0) > run.time_limit:
                self.stop(run, "timed_out")

    def live(self, run: Run) -> Run:
        """`run` with its steps as they are now."""
        process = self._processes.get(run.id)
        return replace(run, **_summary_lists(process.status())) if process else run

    def end(
        self, run: Run, state: RunState, *, input_at_fault: bool = False, **changes: Any
    ) -> None:
        """Record the end of a run, even on a full disk, and arrange its retry and notification."""
        changes = {"state": state, "finished": self._clock()} | changes
        job = self._job_of(run.job)
        if job and state == "failed" and not input_at_fault:
            changes["retry_at"] = retry_time(job, run, self._clock())
        self._history.note(run.id, **changes)
        run = replace(run, **changes)
        self.ended[run.job, state] += 1
        logger.info("%s: run %d %s", run.job, run.id, _ending_in_words(run))
        if job:
            notify_of_run(job, run, self._history)
        with suppress(sqlite3.OperationalError):  # a later run makes up for these
            if state == "succeeded":
                self._history.mark(run.job, last_success=run.finished)
            self._history.prune(run.job, self._keep)

    def _conclude(self, run: Run, process: RunProcess) -> None:
        status = process.status()
        state: RunState
        error = None
        if status.get("state") == "succeeded":
            state = "succeeded"
        elif status.get("state") == "failed" and run.stopping in (None, "interrupted"):
            state, error = "failed", status["error"]
        elif run.stopping or status.get("state") == "stopped":
            state = run.stopping or "interrupted"
        else:
            state, error = "failed", process.how_it_ended()
        if state == "timed_out":
            error = f"The run took longer than its `time_limit` of {run.time_limit:g} s."
        lists = _summary_lists(status)
        for part in (*lists["steps"], *lists["surveys"]):
            if part["state"] == "running":
                part["state"] = "failed" if state == "failed" else "stopped"
        self.end(
            run,
            state,
            finished=self._end_time(run, process, status),
            error=error,
            input_at_fault=status.get("input_at_fault", False),
            reports=_keep_reports(lists["steps"], process.folder),
            **lists,
        )

    def _end_time(self, run: Run, process: RunProcess, status: dict[str, Any]) -> float:
        if run.id in self._processes:
            return self._clock()
        if status.get("finished"):
            return datetime.fromisoformat(status["finished"]).timestamp()
        # It died while the service was down: take the last time that it wrote a file.
        signs = [path.stat().st_mtime for path in process.folder.glob("*.*")]
        return max([run.started or 0, *signs])

    def _resume(self, job: str) -> None:
        states = [run.state for run in self._history.runs(job, _MOST_RESUMPTIONS + 1)]
        if states[0] != "interrupted":
            return
        if states.count("interrupted") <= _MOST_RESUMPTIONS:
            self._history.queue(job, "resume", self._clock())
        else:
            error = f"Interrupted {len(states)} times in a row, so it is not resumed again."
            self._history.update(self._history.runs(job, 1)[0].id, error=error)

    def log(self, run: Run) -> Path:
        return self._history.folder_of(run.id) / LOG

    def report(self, run: Run, name: str) -> Path | None:
        return _report_path(self._history.folder_of(run.id), name) if name in run.reports else None


def report_name(step: dict[str, Any]) -> str:
    """What the page that a step writes is called among a run's reports."""
    return ".".join(filter(None, [step.get("survey"), step["name"]]))


def _summary_lists(status: dict[str, Any]) -> dict[str, Any]:
    return {name: status.get(name, []) for name in _SUMMARY_LISTS}


def _ending_in_words(run: Run) -> str:
    ending = run.state.replace("_", " ")
    ending += f", with {counted(len(run.warnings), 'warning')}" if run.warnings else ""
    return " ".join(f"{ending}. {run.error or ''} {retry_in_words(run)}".split())


def _keep_reports(steps: list[dict[str, Any]], folder: Path) -> list[str]:
    """Keep the pages that the run made or found up to date, since the next may replace them."""
    kept = []
    for step in steps:
        page = Path(step["output"] or "")
        if step["state"] in ("done", "up_to_date") and page.suffix.lower() in (".html", ".htm"):
            with suppress(OSError):
                copy = _report_path(folder, report_name(step))
                if not copy.exists():  # the service may have been killed just after this
                    link_or_copy(page, copy)
                kept.append(report_name(step))
    return kept


def _report_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.html"


def retry_time(job: Job, run: Run, now: float) -> float | None:
    """When to try again after `run` has failed, unless it was requested or no retries are left."""
    if run.trigger == "request" or run.retry >= job.schedule.retries:
        return None
    return now + job.schedule.retry_after * _RETRY_DELAY_FACTOR**run.retry


def notify_of_run(job: Job, run: Run, history: History) -> None:
    """Notify of the ended `run`, on a thread. Of repeated failures, only the first and last."""
    if not job.notify.to or run.state not in _NOTIFIED_STATES or (run.retry and run.retry_at):
        return
    before = RunOutcome()
    for earlier in reversed(history.runs(run.job, before=run.id)):
        if earlier.state in _NOTIFIED_STATES:
            before = _outcome(earlier).following(before)
    remark = f"This was run {run.id}. {retry_in_words(run)}".strip()

    def send() -> None:
        for fault in notify(job, _outcome(run), before, remark):
            logger.warning("%s: %s", run.job, fault)

    threading.Thread(target=send).start()


def _outcome(run: Run) -> RunOutcome:
    return RunOutcome(run.error, run.warnings, [survey["name"] for survey in run.surveys])


def retry_in_words(run: Run) -> str:
    if run.retry_at is not None:
        return f"It will be tried again at {datetime.fromtimestamp(run.retry_at, UTC):%H:%M} UTC."
    return "It is not tried again." if run.retry and run.error else ""
