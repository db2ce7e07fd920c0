"""The summary of one run of a job, updated as it goes. This is what `--json` prints."""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from velflow._errors import InputError, VelflowError
from velflow.files.locations import redact

_SECONDS_BETWEEN_SAVES = 0.25


@dataclass
class Progress:
    """How many blocks of the step's present activity are done."""

    activity: str
    done: int
    total: int


@dataclass
class StepSummary:
    """What became of one step. `reason` says why it had to run, and `result` what it wrote.

    A step that is not stored has no `output`: the steps that read it do its work. `warnings`
    are those of its present result, whichever run made that.
    """

    name: str
    step: str
    output: str | None
    state: Literal["up_to_date", "pending", "running", "done", "failed", "stopped"]
    reason: str | None = None
    result: str | None = None
    estimated_bytes: int | None = None
    bytes_written: int | None = None
    blocks_computed: int | None = None
    blocks_reused: int | None = None
    seconds: float | None = None
    progress: Progress | None = None
    survey: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class SurveySummary:
    """What became of one of the surveys of `for_each`."""

    name: str
    state: Literal["pending", "running", "planned", "succeeded", "failed", "stopped"] = "pending"
    error: str | None = None


@dataclass
class Summary:
    """One run of a job. Times are ISO 8601, in UTC.

    `warnings` holds the job's own and every step's. With `input_at_fault`, the failure would
    only recur until the job or its input is fixed.
    """

    job: str
    state: Literal["running", "planned", "succeeded", "failed", "stopped"] = "running"
    error: str | None = None
    input_at_fault: bool = False
    warnings: list[str] = field(default_factory=list)
    started: str = field(default_factory=lambda: iso_time(time.time()))
    finished: str | None = None
    pid: int = field(default_factory=os.getpid)
    surveys: list[SurveySummary] = field(default_factory=list)
    steps: list[StepSummary] = field(default_factory=list)

    def warn(self, text: str, step: StepSummary | None = None) -> None:
        """Note a warning of the job's, or of one of its steps."""
        if step is not None:
            step.warnings.append(text)
            text = f"{step.survey}, {step.name}: {text}" if step.survey else f"{step.name}: {text}"
        self.warnings.append(text)

    def end_survey(self, survey: SurveySummary, error: Exception | None) -> None:
        if error is None:
            survey.state = "planned" if self.state == "planned" else "succeeded"
        else:
            survey.error = _in_words(error)
            self._end_running_parts("failed")

    def end(self, error: BaseException | None) -> None:
        """Record the end of the run. An `error` that is not an `Exception` means it was stopped."""
        self.finished = iso_time(time.time())
        if error is None:
            self.state = "planned" if self.state == "planned" else "succeeded"
            return
        ending: Literal["failed", "stopped"] = "stopped"
        if isinstance(error, Exception):
            ending, self.error = "failed", _in_words(error)
        self.state, self.input_at_fault = ending, isinstance(error, InputError)
        self._end_running_parts(ending)

    def _end_running_parts(self, ending: Literal["failed", "stopped"]) -> None:
        for step in self.steps:
            if step.state == "running":
                step.state = ending
        for survey in self.surveys:
            if survey.state == "running":
                survey.state = ending

    def as_json(self) -> str:
        return json.dumps(_redacted(asdict(self)), indent=2)


class StatusFile:
    """A file that holds the latest summary, for the service. A reader never sees half of it."""

    def __init__(self, path: Path | None, summary: Summary) -> None:
        self._path, self._summary = path, summary
        self._saved = 0.0

    def save(self) -> None:
        if self._path is None:
            return
        self._saved = time.monotonic()
        scratch = self._path.with_suffix(".partial")
        with suppress(OSError):  # failing to write the status must not fail the run
            scratch.write_text(self._summary.as_json())
            scratch.replace(self._path)

    def note_progress(self, activity: str, done: int, total: int) -> None:
        """A listener for the engine's progress."""
        for step in self._summary.steps:
            if step.state == "running":
                step.progress = Progress(activity, done, total)
        if done in (0, 1, total) or time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
            self.save()


def as_text(text: str) -> str:
    """`text` without credentials, and with a file name's undecodable bytes replaced."""
    return redact(text).encode(errors="replace").decode()


def iso_time(seconds: float) -> str:
    """Seconds since the epoch in ISO 8601."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def _in_words(error: Exception) -> str:
    return str(error) if isinstance(error, VelflowError) else f"{type(error).__name__}: {error}"


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item) for item in value]
    return as_text(value) if isinstance(value, str) else value
