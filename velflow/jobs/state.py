"""A job's memory of what it made, and from what. It lives with the results.

RESULTS/.velflow/JOB/state.json    for each output: the run that made it, and one begun since
RESULTS/.velflow/JOB/checked.json  the answers of `Descriptions`; may be deleted at any time
RESULTS/.velflow/JOB/lock          held while the job does work
"""

from __future__ import annotations

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any

from velflow._errors import InputError, RunError, VelflowError
from velflow._version import __version__
from velflow.engine.preflight import code_identity
from velflow.files.locations import display, is_local, redact
from velflow.files.new_file import new_file
from velflow.jobs.job import Job
from velflow.store.folder import Folder
from velflow.store.locks import exclusive

FORMAT_VERSION = 1
_STATE, _CHECKED = "state.json", "checked.json"


@dataclass(frozen=True)
class Recipe:
    """All that an output depends on. `inputs` lists each one's role, name and stamp."""

    step: str
    algorithm: int
    parameters: dict[str, Any]
    inputs: list[list[str]]


@dataclass(frozen=True)
class Record:
    """A run of a step. `stamp` is the output's: after the run if it ended, and else before.

    `edition` is new with each run, and is the stamp by which later steps know this output.
    """

    recipe: Recipe
    stamp: str | None
    edition: str


class State:
    """The records of one job. Change them only while `locked`."""

    def __init__(self, job: Job) -> None:
        self._results = Folder(job.results)
        self._folder = self._results / ".velflow" / job.path.stem
        self._load()

    @property
    def is_empty(self) -> bool:
        return not self._made

    def made(self, output: str) -> Record | None:
        """The last run that finished `output`."""
        return self._made.get(self.key(output))

    def begun(self, output: str) -> Record | None:
        """A later run that did not record its end, though it may have published."""
        return self._begun.get(self.key(output))

    def key(self, output: str) -> str:
        """A name for `output` that stays the same when the results are moved."""
        if is_local(output) and self._results.is_local:
            return os.path.relpath(output, self._results.url)
        return display(output).removeprefix(f"{self._results}/")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs of this job out, and see what they did until now."""
        with exclusive(self._folder, self._results):
            self._load()
            yield

    def begin(self, output: str, recipe: Recipe, stamp: str | None) -> None:
        self._begun[self.key(output)] = Record(recipe, stamp, secrets.token_hex(8))
        self._save()

    def abandon(self, output: str) -> None:
        """Note that the run begun on `output` published nothing."""
        del self._begun[self.key(output)]
        self._save()

    def finish(self, output: str, stamp: str | None) -> None:
        begun = self._begun.pop(self.key(output))
        self._made[self.key(output)] = Record(begun.recipe, stamp, begun.edition)
        self._save()

    def remembered_answers(self) -> dict[str, Any]:
        """What `remember_answers` was last given, if that was by this very velflow."""
        with suppress(ValueError, KeyError, TypeError):
            return dict(json.loads(self._read(_CHECKED) or b"")[code_identity()])
        return {}

    def remember_answers(self, answers: dict[str, Any]) -> None:
        with suppress(VelflowError):  # it only saves time
            self._write(_CHECKED, {code_identity(): answers})

    def _load(self) -> None:
        data = self._read(_STATE)
        self._made: dict[str, Record] = {}
        self._begun: dict[str, Record] = {}
        if data is None:
            return
        try:
            saved = json.loads(data)
            if (version := saved["format_version"]) == FORMAT_VERSION:
                self._made, self._begun = _records(saved["made"]), _records(saved["begun"])
                return
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"The job's state, {self._folder}/{_STATE}, is damaged. Delete it, and run with "
                "--overwrite to make the results again."
            ) from None
        raise InputError(
            f"{self._folder}/{_STATE} has format version {version}, and velflow {__version__} "
            f"reads up to {FORMAT_VERSION}. Upgrade velflow."
        )

    def _save(self) -> None:
        records = {
            "made": {key: asdict(record) for key, record in self._made.items()},
            "begun": {key: asdict(record) for key, record in self._begun.items()},
        }
        self._write(_STATE, {"format_version": FORMAT_VERSION, **records})

    def _read(self, name: str) -> bytes | None:
        with self._storage_errors("read", name):
            return self._folder.read(name)

    def _write(self, name: str, document: Any) -> None:
        data = json.dumps(document, indent=1).encode()
        with self._storage_errors("write", name):
            if self._folder.is_local:
                with new_file(self._folder.path / name, overwrite=True) as path:
                    path.write_bytes(data)
                self._folder.sync()
            else:
                self._folder.write(name, data)

    @contextmanager
    def _storage_errors(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except VelflowError:
            raise
        except Exception as error:  # each kind of storage has errors of its own
            cause = redact(str(error)).rstrip(".")
            raise RunError(f"Cannot {verb} {self._folder}/{name}: {cause}.") from error


def _records(saved: dict[str, Any]) -> dict[str, Record]:
    return {
        key: Record(Recipe(**record["recipe"]), record["stamp"], record["edition"])
        for key, record in saved.items()
    }
