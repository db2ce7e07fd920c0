"""A job as its file and `--set` describe it. Reading one imports no step."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from velflow._catalog import STEPS
from velflow.files.locations import (
    PathLike,
    absolute,
    display,
    folder_of,
    is_http,
    is_local,
    joined,
    tidied,
)
from velflow.files.storage import entry_at
from velflow.jobs.cluster import Cluster
from velflow.jobs.document import Document, JobError, Place, key_name, parse, read_document
from velflow.jobs.schedule import cron_warning
from velflow.jobs.settings import Notify, Schedule, Settings, parse_at
from velflow.steps.common.parameters import suggest

_STEP_NAME = re.compile(r"\w[\w-]{0,79}")
# Not `keep`, `notify` or `for_each`: released job files may have steps of those names.
_RESERVED_NAMES = ("name", "inputs", "results", "time_limit", "cluster", "schedule", "steps")
#: With `for_each`, this stands for the survey's name in the values of a step.
NAME_MARK = "{name}"


@dataclass(frozen=True)
class Entry:
    """One item of `steps`: `step` is what it does, and `name` what the job calls it."""

    name: str
    step: str
    values: dict[str, Any]
    place: Place


@dataclass(frozen=True)
class Survey:
    """One match of `for_each`, with its input files, or the `fault` that makes it unusable."""

    name: str
    inputs: tuple[str, ...]
    fault: str | None = None


@dataclass(frozen=True)
class Job:
    """A job file whose settings are checked; `step_graph.wire` checks its steps.

    With `for_each`, `surveys.surveys_of` turns it into one job for each `survey`.
    """

    document: Document
    settings: Settings
    cluster: Cluster
    schedule: Schedule
    notify: Notify
    entries: tuple[Entry, ...]
    survey: Survey | None = None

    @property
    def path(self) -> str:
        """The job file, as messages name it."""
        return self.document.path

    @property
    def stem(self) -> str:
        """The file's name, without its suffix."""
        return PurePosixPath(self.path).stem

    @property
    def name(self) -> str:
        return self.settings.name or self.stem

    @property
    def folder(self) -> str:
        """The absolute path or the URL of the folder that holds the file."""
        return folder_of(self.document.url)

    @property
    def results(self) -> str:
        """The folder of the job's state, and of the stores that have no `output` of their own."""
        folder = self.locate(self.settings.results or f"results/{self.stem}")
        return self.locate(f"{folder}/{self.survey.name}") if self.survey else folder

    @property
    def survey_name(self) -> str | None:
        return self.survey.name if self.survey else None

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.survey.inputs if self.survey else self.settings.inputs

    @property
    def warnings(self) -> list[str]:
        """Settings that are valid, but probably not intended."""
        doubt = self.schedule.cron and cron_warning(self.schedule.cron)
        return [f"{self.document.where(('schedule', 'cron'))}: {doubt}"] if doubt else []

    def locate(self, path: str, *, pattern: bool = False) -> str:
        """The absolute form of a path in the file; a `pattern` may be a glob."""
        if not is_local(path):
            return absolute(path)
        given = os.path.expanduser(path.removeprefix("file://"))  # noqa: PTH111 - never raises
        folder = "/" if given.startswith("/") else self.folder
        url = joined(folder, given)
        if pattern and glob.has_magic(given) and glob.has_magic(folder) and not entry_at(url):
            # Only the file's own text is a pattern, not the name of the folder that it lies in.
            url = joined(glob.escape(folder), given)
        return absolute(url)

    def shorten(self, url: str) -> str:
        """`url` without credentials and, if it is in the job's folder, relative to that."""
        return display(url).removeprefix(f"{display(self.folder)}/")


def read_job(path: PathLike, overrides: Sequence[str] = ()) -> Job:
    """Read the job file at a path or a URL, changed by `overrides` of the form KEY=VALUE.

    A folder stands for the job.yaml in it, which `analyze` writes.
    """
    file = tidied(path)
    if is_http(file):
        raise JobError(
            f"{display(file)} is on a web server, where a job can keep no results: download it."
        )
    if entry_at(file) == "folder":
        file = joined(file, "job.yaml")
    return job_of(read_document(file), overrides)


def job_of(document: Document, overrides: Sequence[str] = ()) -> Job:
    """The job that `document` describes, whether or not its file has been written."""
    if not isinstance(document.values, dict):
        raise document.error((), "This is not a job file: it needs the keys `inputs` and `steps`.")
    parse_at(Settings, document.values, document, ())
    entries = _entries(document)
    for override in overrides:
        _override(document, entries, override)
    settings = parse_at(Settings, document.values, document, ())
    if settings.for_each:  # where to look for a fault in a survey's input
        document.origins.setdefault(("inputs",), document.where(("for_each",)))
    notify = {"to": settings.notify} if isinstance(settings.notify, str | list) else settings.notify
    return Job(
        document,
        settings,
        parse_at(Cluster, settings.cluster, document, ("cluster",)),
        parse_at(Schedule, settings.schedule, document, ("schedule",)),
        parse_at(Notify, notify, document, ("notify",)),
        entries,
    )


def _entries(document: Document) -> tuple[Entry, ...]:
    items = document.values.get("steps")
    if not isinstance(items, list) or not items:
        raise document.error(
            ("steps",), "A job needs `steps`: a list whose items begin with a dash, as `- ingest`."
        )
    entries: dict[str, Entry] = {}
    for index, item in enumerate(items):
        entry = _entry(document, item, ("steps", index))
        # Names become file names, and some file systems ignore case.
        if (key := key_name(entry.name).lower()) in entries:
            raise document.error(
                (*entry.place, "name"),
                f"Two steps are called `{entry.name}`. Give this one a `name` of its own.",
            )
        entries[key] = entry
    return tuple(entries.values())


def _entry(document: Document, item: Any, place: Place) -> Entry:
    if isinstance(item, str):
        item = {key_name(item): None}
    if not isinstance(item, dict) or not item:
        raise document.error(place, "A step is a name, or a name and a colon above its parameters.")
    step, *others = item
    if step not in STEPS:
        raise document.error(place, f"There is no step `{step}`. {suggest(step, list(STEPS))}")
    if others:
        remedy = f"Indent `{others[0]}` further than `{step}`, to make it one of its parameters."
        if others[0] in STEPS:
            remedy = f"Put a dash before `{others[0]}`, to make it a step of its own."
        raise document.error((*place, others[0]), remedy)
    place = (*place, step)
    if not isinstance(item[step], dict | None):
        raise document.error(place, f"Write the parameters of `{step}` as `key: value` beneath it.")
    values = dict(item[step] or {})
    name = values.pop("name", None) or step
    if not isinstance(name, str) or not _STEP_NAME.fullmatch(name) or name in _RESERVED_NAMES:
        raise document.error(
            (*place, "name"),
            "A step's name is one word of letters, digits, _ and -, and is none of the job's keys.",
        )
    return Entry(name, step, values, place)


def _override(document: Document, entries: Sequence[Entry], override: str) -> None:
    written, equals, text = override.partition("=")
    origin = f"--set {written}"
    if not equals:
        raise JobError(f"--set {display(override)}: write KEY=VALUE, as in scan.window=0.06.")
    first, _, rest = key_name(written).partition(".")
    steps = {key_name(entry.name): entry for entry in entries}
    place: Place
    if first in steps and rest:
        values, place = steps[first].values, (*steps[first].place, rest)
    elif first in ("cluster", "schedule", "notify") and rest:
        # A cluster is one or the other, so naming either replaces what the file says.
        kept = document.values.get(first) if first != "cluster" else None
        kept = {"to": kept} if first == "notify" and isinstance(kept, str | list) else kept
        values = document.values[first] = kept if isinstance(kept, dict) else {}
        place = (first, rest)
    elif first in Settings.model_fields and first != "steps" and not rest:
        values, place = document.values, (first,)
    elif first in steps or first in Settings.model_fields:
        raise JobError(f"{origin}: write STEP.PARAMETER=VALUE, as in scan.window=0.06.")
    else:
        known = [*steps, *(name for name in Settings.model_fields if name != "steps")]
        raise JobError(f"{origin}: The job has no step or key `{first}`. {suggest(first, known)}")
    for stale in [known for known in document.origins if known[: len(place)] == place]:
        del document.origins[stale]
    document.origins[place] = origin
    is_nested = text.lstrip().startswith(("[", "{"))
    value = parse(text, document, place, origin) if is_nested else text.strip() or None
    values[str(place[-1])] = value
