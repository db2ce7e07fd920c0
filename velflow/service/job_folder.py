"""The job files in the service's directory, read again whenever they change."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from velflow._errors import VelflowError
from velflow.jobs.job import Job, read_job
from velflow.jobs.notifications import receiver_problems
from velflow.jobs.step_graph import wire
from velflow.jobs.summary import as_text
from velflow.jobs.surveys import any_survey
from velflow.service.input_watcher import InputWatch
from velflow.service.staleness import Staleness

_SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True)
class JobFile:
    """One version of one file. It has a `job`, or else is broken and has an `error`."""

    id: str
    path: Path
    version: object
    inputs: InputWatch
    staleness: Staleness
    job: Job | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def schedule(self) -> str | None:
        """A text that changes with the times at which the job is due."""
        if self.job is None or self.job.schedule.cron is None:
            return None
        return json.dumps([self.job.schedule.cron, self.job.schedule.timezone])


def read_folder(folder: Path, known: dict[str, JobFile]) -> dict[str, JobFile]:
    """The folder's job files by id, which is their name without its suffix."""
    paths: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        is_visible = not path.name.startswith(".")
        if is_visible and path.suffix.lower() in _SUFFIXES and not path.is_dir():
            paths.setdefault(as_text(path.stem), []).append(path)
    found = {}
    for name, same_name in paths.items():
        version = [_version(path) for path in same_name]
        is_known = name in known and known[name].version == version
        found[name] = known[name] if is_known else _read(name, same_name, version)
    return found


def _version(path: Path) -> object:
    with suppress(OSError):
        status = path.stat()
        return path.name, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return path.name


def _read(name: str, same_name: list[Path], version: object) -> JobFile:
    path, *others = same_name
    if others:
        error = f"{path.name} and {others[0].name} have the same name. Rename one of them."
    elif not path.is_file():
        error = f"{path} is not a regular file, or is a link to nothing."
    else:
        try:
            job = read_job(path)
            wire(any_survey(job))
            warnings = tuple(map(as_text, (*job.warnings, *receiver_problems(job))))
            return JobFile(
                name, path, version, InputWatch(job), Staleness(job), job, None, warnings
            )
        except VelflowError as fault:
            error = str(fault)
        except Exception as fault:  # one bad file must not stop the other jobs
            error = f"{path}: {type(fault).__name__}: {fault}"
    return JobFile(name, path, version, InputWatch(None), Staleness(None), error=as_text(error))
