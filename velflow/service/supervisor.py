"""The service's own work: deciding, several times a second, which jobs to run."""

from __future__ import annotations

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from velflow._errors import InputError, RunError, counted
from velflow.jobs.job import Job
from velflow.jobs.schedule import next_time
from velflow.service.history import History, Run
from velflow.service.job_folder import JobFile, read_folder
from velflow.service.run_process import GRACE_SECONDS
from velflow.service.runs import Runs
from velflow.service.staleness import StaleStep
from velflow.store.folder import Folder
from velflow.store.locks import exclusive

TICK_SECONDS = 0.25
_SECONDS_BETWEEN_READINGS = 1.0
_MOST_SECONDS_BETWEEN_INPUT_CHECKS = 15.0
# Someone is waiting for a requested run, so wait only long enough to notice a copy in progress.
_SETTLE_ON_REQUEST_SECONDS = 3.0
# A recorded time further in the future than this came from a wrong clock.
_CLOCK_SLACK_SECONDS = 3600.0

logger = logging.getLogger(__name__)
_next_time = lru_cache(maxsize=4096)(next_time)


class Refusal(Exception):
    """What was asked of the service does not fit the state of the job or of the run."""


@dataclass(frozen=True)
class Options:
    """How a service runs jobs: how many at once, on which cluster, and how many runs to keep."""

    parallel: int = 4
    keep: int = 100
    scheduler: str | None = None


class Supervisor:
    """The jobs of `folder`. Hold `lock` to read it from a thread other than the one that ticks."""

    def __init__(
        self, folder: Path, history: History, options: Options, clock: Callable[[], float]
    ) -> None:
        self._folder, self._parallel, self._clock = folder, options.parallel, clock
        flags = [f"--default-scheduler={options.scheduler}"] if options.scheduler else []
        flags.append("--no-notify")  # the service does that, since a run that dies cannot
        self.history, self.runs = history, Runs(history, clock, flags, options.keep, self._job)
        self.lock = threading.RLock()
        self.jobs: dict[str, JobFile] = {}
        #: When a tick last went through, by the monotonic clock.
        self.last_tick = time.monotonic()
        self._last_reading = -_SECONDS_BETWEEN_READINGS
        self._queued_since: dict[int, float] = {}
        self._waiting: dict[int, str] = {}

    def tick(self) -> None:
        """Do whatever is due."""
        with self.lock:
            self.runs.supervise()
        if time.monotonic() - self._last_reading >= _SECONDS_BETWEEN_READINGS:
            self.read_jobs()
        with self.lock:
            self.history.catch_up()
            busy = {run.job for run in self.history.active()}
            for file in self.jobs.values():
                if file.job is not None:
                    self._follow_schedule(file)
                    if file.id not in busy:
                        self._queue_if_due(file)
            queued = [run for run in self.history.active() if run.state == "queued"]
            now = time.monotonic()
            self._queued_since = {run.id: self._queued_since.get(run.id, now) for run in queued}
            self._waiting = {run.id: why for run in queued if (why := self._try_to_start(run))}
        self.last_tick = time.monotonic()

    def read_jobs(self) -> None:
        jobs = read_folder(self._folder, self.jobs)
        for name, file in jobs.items():
            if file is not self.jobs.get(name):
                if file.error:
                    logger.warning("%s is broken: %s", name, file.error)
                for warning in file.warnings:
                    logger.warning("%s: warning: %s", name, warning)
        self.jobs, self._last_reading = jobs, time.monotonic()

    def request_run(self, file: JobFile) -> int:
        """Queue a run of the job, and give its id."""
        with self.lock:
            if file.error:
                raise Refusal(f"The job is broken: {file.error}")
            for run in self.history.runs(file.id, 1):
                if run.is_active:
                    raise Refusal(f"Run {run.id} of this job is still {run.state}.")
            try:
                return self.history.queue(file.id, "request", self._clock())
            except sqlite3.OperationalError as error:
                raise Refusal(
                    f"Cannot write the run history: {error}. Is its disk full?"
                ) from error

    def cancel(self, run: Run) -> None:
        """Stop a run; hold `lock` from reading it until now."""
        if not run.is_active:
            raise Refusal(f"Run {run.id} has already ended.")
        self.runs.stop(run, "cancelled")

    def next_run(self, file: JobFile) -> float | None:
        """When the job's schedule is next due; in the past if it waits for a run to end."""
        marks = self.history.marks(file.id)
        if file.job is None or file.job.schedule.cron is None or marks.schedule != file.schedule:
            return None
        return _next_time(file.job.schedule.cron, file.job.schedule.timezone, marks.followed_until)

    def stale_steps(self, file: JobFile) -> list[StaleStep] | None:
        """What a run would do now; None during a run, and until the results are checked."""
        last = next(iter(self.history.runs(file.id, 1)), None)
        return None if last and last.is_active else file.staleness.after(last.id if last else None)

    def run_waits_for(self, run: Run) -> str | None:
        """Why a queued run has not started."""
        return self._waiting.get(run.id) if run.state == "queued" else None

    def watch_waits_for(self, file: JobFile) -> str | None:
        """What keeps a watched job from running on its new inputs."""
        snapshot = file.inputs.latest
        if file.job is None or not file.job.schedule.watch or snapshot is None:
            return None
        marks = self.history.marks(file.id)
        if snapshot.problem or snapshot.has_new_files(marks):
            return snapshot.problem or _unsettled(file.job.schedule.settle)
        if lost := snapshot.count_lost(marks):
            return f"It has lost {counted(lost, 'input')}. A loss alone starts no run."
        return None

    def interrupt_runs(self) -> None:
        """Stop every running run, for the next service to resume."""
        deadline = time.monotonic() + 2 * GRACE_SECONDS
        with self.lock:
            for run in self.history.active():
                if run.state == "running":
                    self.runs.stop(run, "interrupted")
            while self.runs.running and time.monotonic() < deadline:
                self.runs.supervise(resume=False)
                time.sleep(0.05)

    def _job(self, name: str) -> Job | None:
        return self.jobs[name].job if name in self.jobs else None

    def _follow_schedule(self, file: JobFile) -> None:
        """A new schedule counts from now: it has missed nothing."""
        marks, now = self.history.marks(file.id), self._clock()
        is_ahead = (marks.followed_until or 0) > now + _CLOCK_SLACK_SECONDS
        if marks.schedule != file.schedule or is_ahead:
            self.history.mark(file.id, schedule=file.schedule, followed_until=now)

    def _queue_if_due(self, file: JobFile) -> None:
        assert file.job is not None
        due, now, schedule = self.next_run(file), self._clock(), file.job.schedule
        last = next(iter(self.history.runs(file.id, 1)), None)
        if due is not None and due <= now:
            # One run stands for every time that was missed.
            self.history.queue(file.id, "schedule", now, followed_until=now)
        elif last and last.retry_at is not None and last.retry_at <= now:
            self.history.queue(file.id, "retry", now, retry=last.retry + 1)
        elif schedule.watch:
            self._queue_if_new_input(file, schedule.settle)

    def _queue_if_new_input(self, file: JobFile, settle: float) -> None:
        file.inputs.refresh(min(settle / 4, _MOST_SECONDS_BETWEEN_INPUT_CHECKS))
        snapshot, marks = file.inputs.latest, self.history.marks(file.id)
        if snapshot is None or snapshot.problem or not snapshot.has_settled(settle):
            return
        if snapshot.has_new_files(marks):
            self.history.queue(file.id, "new_input", self._clock(), **snapshot.as_marks)
        elif marks.input_files is None:  # a history of version 1 did not list them
            self.history.mark(file.id, **snapshot.as_marks)

    def _try_to_start(self, run: Run) -> str | None:
        """Start a queued run, or say what it waits for."""
        file = self.jobs.get(run.job)
        if file is None or file.job is None:
            self.runs.end(run, "failed", error=file.error if file else "The job's file is gone.")
            return None
        if self.runs.running >= self._parallel:
            self._queued_since[run.id] = time.monotonic()
            return f"Waiting for another run to end: at most {self._parallel} go at once."
        settle = file.job.schedule.settle
        settle = min(settle, _SETTLE_ON_REQUEST_SECONDS) if run.trigger == "request" else settle
        snapshot = file.inputs.latest
        is_recent = snapshot is not None and snapshot.seen >= self._queued_since[run.id]
        if snapshot is None or not is_recent or not snapshot.has_settled(settle):
            file.inputs.refresh(1.0 if snapshot and is_recent and snapshot.quiet else 0)
            return _unsettled(settle) if is_recent else "Looking at the inputs."
        self.runs.start(run, file.path, file.job.settings.time_limit)
        self.history.mark(run.job, **snapshot.as_marks)
        return None


def _unsettled(seconds: float) -> str:
    return f"Waiting for the inputs to stay unchanged for {seconds:g} s."


@contextmanager
def supervising(
    folder: Path, state: Path, options: Options, clock: Callable[[], float] = time.time
) -> Iterator[Supervisor]:
    """A supervisor with the sole use of `state`. Leaving interrupts its runs."""
    state = state.resolve()
    with ExitStack() as stack:
        try:
            stack.enter_context(exclusive(Folder(str(state)), Folder(str(state))))
        except RunError as error:
            raise RunError(f"Is another service using this directory? {error}") from error
        except InputError as error:
            raise InputError(f"{error} Name a writable directory with --state.") from error
        history = History(state)
        stack.callback(history.close)
        supervisor = Supervisor(folder, history, options, clock)
        supervisor.read_jobs()
        supervisor.runs.recover()
        stack.callback(supervisor.interrupt_runs)
        yield supervisor
