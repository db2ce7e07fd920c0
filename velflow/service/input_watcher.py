"""Noticing that a job's inputs have changed, and that they have stopped changing."""

from __future__ import annotations

import hashlib
import json
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from velflow._errors import InputError, VelflowError
from velflow.files.locations import is_local
from velflow.jobs.job import Job
from velflow.jobs.stamps import input_stamps
from velflow.jobs.step_descriptions import Descriptions
from velflow.jobs.step_graph import outside_links, wire
from velflow.jobs.summary import as_text
from velflow.jobs.surveys import surveys_of
from velflow.service.history import TriggerState


@dataclass(frozen=True)
class InputSnapshot:
    """The inputs as a check found them. It began at `seen`, by the monotonic clock.

    They had been unchanged for `quiet` seconds; that is None if the previous check differed.
    `files` has a digest of each one's name and version. `problem` says why they cannot be read.
    """

    digest: str
    files: frozenset[str]
    problem: str | None
    since: float
    seen: float
    quiet: float | None

    @property
    def as_marks(self) -> dict[str, Any]:
        return {"inputs": self.digest, "input_files": " ".join(sorted(self.files))}

    def has_settled(self, seconds: float) -> bool:
        return self.quiet is not None and (self.problem is not None or self.quiet >= seconds)

    def has_new_files(self, marks: TriggerState) -> bool:
        """Whether a file has appeared or changed since the last run. Lost files do not count."""
        if marks.input_files is None:
            return self.digest != marks.inputs
        return not self.files <= set(marks.input_files.split())

    def count_lost(self, marks: TriggerState) -> int:
        return len(set((marks.input_files or "").split()) - self.files)


class BackgroundTask:
    """Work on a thread of its own, so that slow storage holds up no other job."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None

    def begin(self, work: Callable[[], None]) -> None:
        """Begin `work`, unless the last is still under way."""
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=work, daemon=True)
            self._thread.start()


class InputWatch:
    """Checks the inputs of a job. A broken job file has no job, and so no inputs."""

    def __init__(self, job: Job | None) -> None:
        self._job, self._descriptions, self._task = job, Descriptions(), BackgroundTask()
        self.latest: InputSnapshot | None = None

    def refresh(self, older_than: float) -> None:
        """Begin another check, unless one is under way or began within `older_than` seconds."""
        if self.latest is None or time.monotonic() - self.latest.seen >= older_than:
            self._task.begin(self._check)

    def _check(self) -> None:
        seen, problem, age = time.monotonic(), None, 0.0
        try:
            stamps = list(self._stamps())
            age = min((_age(url) for url, _ in stamps), default=0)
        except (VelflowError, OSError) as error:
            stamps, problem = [], as_text(str(error))
        digest, files = _digest(stamps), frozenset(_digest(stamp)[:16] for stamp in stamps)
        if (before := self.latest) and before.digest == digest:
            quiet = max(seen - before.since, age)
            self.latest = InputSnapshot(digest, files, problem, before.since, seen, quiet)
        else:
            self.latest = InputSnapshot(digest, files, problem, time.monotonic(), seen, None)

    def _stamps(self) -> Iterator[tuple[str, str]]:
        for job in surveys_of(self._job) if self._job else ():
            try:
                for link in outside_links(wire(job, self._descriptions)):
                    yield from input_stamps(link).items()
            except InputError:
                if job.survey is None:  # with `for_each`, the run reports one survey's fault
                    raise


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _age(url: str) -> float:
    """Seconds since a local file was last touched. Copying can set mtime back, but not ctime."""
    return time.time() - Path(url).stat().st_ctime if is_local(url) else 0
