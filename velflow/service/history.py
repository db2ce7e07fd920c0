"""The service's database: its runs, and the state of each job's triggers.

STATE/history.sqlite
STATE/runs/ID/    the run's log, the status file that it writes, and copies of its reports
"""

from __future__ import annotations

import json
import shutil
import sqlite3
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from velflow._errors import InputError
from velflow._version import __version__

RunState = Literal[
    "queued", "running", "succeeded", "failed", "cancelled", "timed_out", "interrupted"
]
Trigger = Literal["request", "schedule", "new_input", "resume", "retry"]

_ACTIVE = "state IN ('queued', 'running')"
_LISTS = ("steps", "reports", "warnings", "surveys")
_TO_VERSION_1 = f"""
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    job TEXT NOT NULL,
    trigger TEXT NOT NULL,
    state TEXT NOT NULL,
    queued REAL NOT NULL,
    started REAL,
    finished REAL,
    time_limit REAL,
    pid INTEGER,
    stopping TEXT,
    error TEXT,
    steps TEXT NOT NULL DEFAULT '[]',
    reports TEXT NOT NULL DEFAULT '[]'
);
CREATE INDEX runs_of_a_job ON runs (job, id);
CREATE UNIQUE INDEX one_run_at_a_time ON runs (job) WHERE {_ACTIVE};
CREATE TABLE jobs (
    job TEXT PRIMARY KEY,
    schedule TEXT,
    followed_until REAL,
    inputs TEXT,
    last_success REAL
);
"""
_TO_VERSION_2 = """
ALTER TABLE runs ADD COLUMN warnings TEXT NOT NULL DEFAULT '[]';
ALTER TABLE runs ADD COLUMN surveys TEXT NOT NULL DEFAULT '[]';
ALTER TABLE runs ADD COLUMN retry INTEGER NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN retry_at REAL;
ALTER TABLE jobs ADD COLUMN input_files TEXT;
"""
_MIGRATIONS = (_TO_VERSION_1, _TO_VERSION_2)
FORMAT_VERSION = len(_MIGRATIONS)


@dataclass(frozen=True)
class Run:
    """A run of a job. Times are seconds since the epoch; `stopping` is the state to end in.

    `retry` counts the failed tries before it, and `retry_at` is when the next is due.
    """

    id: int
    job: str
    trigger: Trigger
    state: RunState
    queued: float
    started: float | None
    finished: float | None
    time_limit: float | None
    pid: int | None
    stopping: RunState | None
    error: str | None
    steps: list[dict[str, Any]]
    reports: list[str]
    warnings: list[str]
    surveys: list[dict[str, Any]]
    retry: int
    retry_at: float | None

    @property
    def is_active(self) -> bool:
        return self.state in ("queued", "running")


@dataclass(frozen=True)
class TriggerState:
    """One job's `schedule`, handled up to `followed_until`, and the `inputs` of its last run.

    `inputs` is one digest of them all, and `input_files` has one for each.
    """

    schedule: str | None = None
    followed_until: float | None = None
    inputs: str | None = None
    last_success: float | None = None
    input_files: str | None = None


class History:
    """The database in `folder`. Each change is one transaction; use it from a thread at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unsaved: dict[int, dict[str, Any]] = {}
        path = folder / "history.sqlite"
        try:
            self._database = sqlite3.connect(path, check_same_thread=False)
            version = self._database.execute("PRAGMA user_version").fetchone()[0]
            if changes := "".join(_MIGRATIONS[version:]):
                self._database.executescript(
                    f"BEGIN; {changes} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
                )
        except sqlite3.Error as error:
            raise InputError(
                f"Cannot open the run history, {path}: {error}. Move it away to begin a new one."
            ) from error
        if version > FORMAT_VERSION:
            self._database.close()
            raise InputError(
                f"{path} has format version {version}, and velflow {__version__} reads up to "
                f"{FORMAT_VERSION}. Upgrade velflow."
            )
        self._database.row_factory = sqlite3.Row

    def close(self) -> None:
        self._database.close()

    def folder_of(self, run: int) -> Path:
        return self._folder / "runs" / str(run)

    def queue(self, job: str, trigger: Trigger, now: float, *, retry: int = 0, **marks: Any) -> int:
        """Add a run, and update the job's trigger state (`marks`) in the same transaction."""
        self.catch_up()
        with self._database:
            self._set_marks(job, marks)
            cursor = self._database.execute(
                "INSERT INTO runs (job, trigger, state, queued, retry) VALUES (?, ?, ?, ?, ?)",
                (job, trigger, "queued", now, retry),
            )
        assert cursor.lastrowid is not None
        # A new database numbers runs from 1 again, so an old run's folder may be in the way.
        shutil.rmtree(self.folder_of(cursor.lastrowid), ignore_errors=True)
        return cursor.lastrowid

    def update(self, run: int, **changes: Any) -> None:
        columns = ", ".join(f"{name} = ?" for name in changes)
        values = [json.dumps(x) if isinstance(x, list) else x for x in changes.values()]
        with self._database:
            self._database.execute(f"UPDATE runs SET {columns} WHERE id = ?", (*values, run))

    def note(self, run: int, **changes: Any) -> None:
        """Record what has already happened. On a full disk, keep it in memory for `catch_up`."""
        self._unsaved.setdefault(run, {}).update(changes)
        with suppress(sqlite3.OperationalError):
            self.catch_up()

    def catch_up(self) -> None:
        """Write what `note` could not."""
        for run in list(self._unsaved):
            self.update(run, **self._unsaved[run])
            del self._unsaved[run]

    def run(self, run: int) -> Run | None:
        return next(iter(self._select("id = ?", run)), None)

    def runs(self, job: str | None = None, limit: int = -1, before: int | None = None) -> list[Run]:
        """The runs of one job or of all, newest first."""
        of_job = "? IS NULL" if job is None else "job = ?"
        return self._select(
            f"{of_job} AND id < ? ORDER BY id DESC LIMIT ?", job, before or 2**62, limit
        )

    def active(self) -> list[Run]:
        """The runs that are queued or running, oldest first."""
        return [run for run in self._select(f"{_ACTIVE} ORDER BY id") if run.is_active]

    def latest(self) -> list[Run]:
        """Each job's newest run."""
        return self._select("id IN (SELECT max(id) FROM runs GROUP BY job) ORDER BY id")

    def marks(self, job: str) -> TriggerState:
        row = self._database.execute("SELECT * FROM jobs WHERE job = ?", (job,)).fetchone()
        return TriggerState(*tuple(row)[1:]) if row else TriggerState()

    def mark(self, job: str, **marks: Any) -> None:
        with self._database:
            self._set_marks(job, marks)

    def prune(self, job: str, keep: int) -> None:
        """Forget all but the job's newest `keep` finished runs, and delete their files."""
        for run in [run for run in self.runs(job) if not run.is_active][keep:]:
            shutil.rmtree(self.folder_of(run.id), ignore_errors=True)
            with self._database:
                self._database.execute("DELETE FROM runs WHERE id = ?", (run.id,))

    def _set_marks(self, job: str, marks: dict[str, Any]) -> None:
        self._database.execute("INSERT OR IGNORE INTO jobs (job) VALUES (?)", (job,))
        for name, value in marks.items():
            self._database.execute(f"UPDATE jobs SET {name} = ? WHERE job = ?", (value, job))

    def _select(self, condition: str, *values: Any) -> list[Run]:
        rows = self._database.execute(f"SELECT * FROM runs WHERE {condition}", values)
        saved = [
            Run(**dict(row) | {name: json.loads(row[name]) for name in _LISTS}) for row in rows
        ]
        return [replace(run, **self._unsaved.get(run.id, {})) for run in saved]
