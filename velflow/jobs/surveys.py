"""`for_each`: one job file for many surveys, each with results of its own."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from velflow._errors import InputError
from velflow.files.locations import display, is_local, resolve
from velflow.jobs.job import NAME_MARK, Job, Survey
from velflow.jobs.state import accessing, has_state
from velflow.store.folder import Folder
from velflow.store.manifest import is_store

_TRACE_FILES = (".sgy", ".segy", ".su")


def surveys_of(job: Job) -> list[Job]:
    """The job once for each survey, in order of name; without `for_each`, just the job."""
    if not job.settings.for_each:
        return [job]
    matches: dict[str, dict[str, str]] = {}
    for pattern in job.settings.for_each:
        with accessing(pattern):
            for name, url in _matches(job, pattern):
                # Names become folders, and some file systems ignore case.
                matches.setdefault(name.lower(), {})[url] = name
    if not matches:
        raise job.document.error(
            ("for_each",), f"Nothing matches {', '.join(job.settings.for_each)}."
        )
    return [_for_survey(job, _survey(job, matches[name])) for name in sorted(matches)]


def any_survey(job: Job) -> Job:
    """The job for a placeholder survey, to check its steps before any real one exists."""
    return _for_survey(job, Survey("NAME", ("INPUT",))) if job.settings.for_each else job


def vanished_surveys(job: Job, surveys: list[Job]) -> list[str]:
    """The names of the surveys that have results, but that `for_each` no longer matches."""
    present = {each.survey_name for each in surveys}
    with accessing(job.results):
        names = [name for name in Folder(job.results).entries() if name not in present]
        return [name for name in names if has_state(replace(job, survey=Survey(name, ())))]


def _matches(job: Job, pattern: str) -> Iterator[tuple[str, str]]:
    """Each match's name and URL. The name is what the wildcards stood for, without a suffix."""
    parts = pattern.rstrip("/").split("/")
    first = next((index for index, part in enumerate(parts) if glob.has_magic(part)), None)
    url, is_web = job.locate(pattern), pattern.startswith(("http://", "https://"))
    if first is None or is_web or (is_local(url) and os.path.lexists(url)):
        yield _without_suffix(PurePosixPath(display(pattern)).name, url), url
        return
    root, wild = job.locate("/".join([*parts[:first], ""]) or "."), parts[first:]
    for relative in _glob(root, "/".join(wild)):
        url, found = f"{root}/{relative}", relative.split("/")
        holds_results = f"{job.results}/".startswith(f"{url}/")
        if holds_results or (pattern.endswith("/") and Folder(url).is_file()):
            continue
        found[-1] = _without_suffix(found[-1], url)
        if "**" not in wild:
            found = [name for name, part in zip(found, wild, strict=True) if glob.has_magic(part)]
        yield "-".join(found), url


def _glob(root: str, pattern: str) -> list[str]:
    """The files and folders under `root` that match, except hidden ones."""
    if is_local(root):
        return [x.rstrip("/") for x in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
    filesystem, path = resolve(root)
    matches = filesystem.glob(f"{glob.escape(path)}/{pattern}")
    found = [x.removeprefix(f"{path}/").rstrip("/") for x in matches]
    return [relative for relative in found if "/." not in f"/{relative}"]


def _without_suffix(name: str, url: str) -> str:
    return PurePosixPath(name).stem if name.endswith(".zarr") or Folder(url).is_file() else name


def _survey(job: Job, same_name: dict[str, str]) -> Survey:
    (url, name), *others = sorted(same_name.items())
    try:
        if others:
            raise InputError(
                f"{job.shorten(url)} and {job.shorten(others[0][0])} would both have their "
                f"results in the folder {name}. Rename one of them."
            )
        with accessing(url):
            return Survey(name, _inputs(job, url))
    except InputError as error:
        return Survey(name, (), fault=str(error))


def _inputs(job: Job, url: str) -> tuple[str, ...]:
    """A file or a store is the input itself. In a folder, it is `inputs`, or all trace files."""
    match = Folder(url)
    is_folder = match.path.is_dir() if match.is_local else not match.is_file()
    if not job.settings.inputs and (not is_folder or is_store(match)):
        return (url,)
    if match.is_file():
        raise InputError(
            f"{job.shorten(url)} is a file, but `inputs` names what to read in each folder. "
            "Leave `inputs` out, or end `for_each` with a / to match only folders."
        )
    suffixes = {PurePosixPath(name).suffix for name in match.entries()}
    patterns = job.settings.inputs or sorted(
        f"*{suffix}" for suffix in suffixes if suffix.lower() in _TRACE_FILES
    )
    if not patterns:
        raise InputError(
            f"{job.shorten(url)} holds no file that ends in {', '.join(_TRACE_FILES)}. "
            "Give the job `inputs`, to name what to read in each folder."
        )
    return tuple(
        f"{glob.escape(url) if glob.has_magic(text) else url}/{text}"
        for text in _named(list(patterns), PurePosixPath(url).name)
    )


def _for_survey(job: Job, survey: Survey) -> Job:
    own = replace(job, survey=survey)
    entries = []
    for entry in job.entries:
        values, output = _named(entry.values, survey.name), entry.values.get("output")
        if isinstance(output, str) and output and NAME_MARK not in output:
            if not is_local(output) or output.startswith(("/", "~")) or ".." in output.split("/"):
                raise job.document.error(
                    (*entry.place, "output"),
                    f"Every survey would write here. Put {NAME_MARK} in the path, or give a plain "
                    "name, which goes in each survey's results.",
                )
            values["output"] = f"{own.results}/{output}"
        entries.append(replace(entry, values=values))
    return replace(own, entries=tuple(entries))


def _named(value: Any, name: str) -> Any:
    if isinstance(value, dict):
        return {key: _named(item, name) for key, item in value.items()}
    if isinstance(value, list):
        return [_named(item, name) for item in value]
    return value.replace(NAME_MARK, name) if isinstance(value, str) else value
