"""Finding, between runs, which of a job's results are out of date."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

from velflow._errors import VelflowError
from velflow.jobs.job import Job
from velflow.jobs.plan import JobPlan
from velflow.jobs.state import State
from velflow.jobs.step_descriptions import Descriptions
from velflow.jobs.step_graph import wire
from velflow.jobs.summary import as_text
from velflow.jobs.surveys import surveys_of
from velflow.service.input_watcher import BackgroundTask

_SHORTEST_PAUSE_SECONDS = 10.0
_PAUSE_PER_CHECK_TIME = 20  # so that checking takes at most about a twentieth of the time
_MOST_LISTED = 200


@dataclass(frozen=True)
class StaleStep:
    """A step that a run would do now, and why. Without a `step`, why the check failed."""

    survey: str | None
    step: str | None
    reason: str


class Staleness:
    """Checks a job's results on request, with a pause between checks."""

    def __init__(self, job: Job | None) -> None:
        self._job, self._descriptions, self._task = job, Descriptions(), BackgroundTask()
        # The last run before the check, when the answer expires, and the answer.
        self._latest: tuple[int | None, float, list[StaleStep] | None] = (-1, 0.0, None)

    def after(self, last_run: int | None) -> list[StaleStep] | None:
        """What is out of date since that run ended; None until the first check ends."""
        run, fresh_until, stale = self._latest
        if self._job and (run != last_run or time.monotonic() > fresh_until):
            self._task.begin(partial(self._check, self._job, last_run))
        return stale if run == last_run else None

    def _check(self, job: Job, last_run: int | None) -> None:
        began = time.monotonic()
        try:
            found = (stale for one in surveys_of(job) for stale in self._stale(one))
            stale = list(islice(found, _MOST_LISTED))
        except VelflowError as error:
            stale = [StaleStep(None, None, as_text(str(error)))]
        pause = max(_PAUSE_PER_CHECK_TIME * (time.monotonic() - began), _SHORTEST_PAUSE_SECONDS)
        self._latest = last_run, time.monotonic() + pause, stale

    def _stale(self, job: Job) -> Iterator[StaleStep]:
        survey = job.survey_name and as_text(job.survey_name)
        try:
            plan = JobPlan(job, wire(job, self._descriptions), State(job), overwrite=True)
        except VelflowError as error:
            yield StaleStep(survey, None, as_text(str(error)))
            return
        for decision in plan.decisions:
            if decision.reason:
                yield StaleStep(survey, decision.step.name, as_text(decision.reason))
