"""What follows the end of a run: another try, and a word to those who asked for one."""

from __future__ import annotations

import logging
import threading
from datetime import UTC, datetime

from velflow.jobs.job import Job
from velflow.jobs.notifications import Ending, notify
from velflow.service.history import History, Run

_BACK_OFF = 5
_VERDICTS = ("succeeded", "failed", "timed_out")

logger = logging.getLogger(__name__)


def retry_time(job: Job, run: Run, now: float) -> float | None:
    """When to try again after `run` has failed, if nobody is there to do so and tries are left."""
    if run.trigger == "request" or run.retry >= job.schedule.retries:
        return None
    return now + job.schedule.retry_after * _BACK_OFF**run.retry


def tell(job: Job, run: Run, history: History) -> None:
    """Notify of the ended `run`, on a thread. Of a row of failed tries, the first and the last."""
    if not job.notify.to or run.state not in _VERDICTS or (run.retry and run.retry_at):
        return
    before = Ending()
    for earlier in reversed(history.runs(run.job, before=run.id)):
        if earlier.state in _VERDICTS:
            before = _ending(earlier).following(before)
    remark = f"This was run {run.id}. {retry_in_words(run)}".strip()

    def send() -> None:
        for fault in notify(job, _ending(run), before, remark):
            logger.warning("%s: %s", run.job, fault)

    threading.Thread(target=send).start()


def _ending(run: Run) -> Ending:
    return Ending(run.error, run.warnings, [survey["name"] for survey in run.surveys])


def retry_in_words(run: Run) -> str:
    if run.retry_at is not None:
        return f"It will be tried again at {datetime.fromtimestamp(run.retry_at, UTC):%H:%M} UTC."
    return "It is not tried again." if run.retry and run.error else ""
