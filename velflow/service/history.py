"""What the service remembers: its runs, and how far it has followed each job's triggers.

STATE/history.sqlite
STATE/runs/ID/    the run's log, the status file that it writes, and copies of its reports
"""

from __future__ import annotations

import json
import shutil
import sqlite3
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from velflow._errors import InputError
from velflow._version import __version__

FORMAT_VERSION = 1

RunState = Literal[
    "queued", "running", "succeeded", "failed", "cancelled", "timed_out", "interrupted"
]
Trigger = Literal["request", "schedule", "new_input", "resume"]

_ACTIVE = "state IN ('queued', 'running')"
_SCHEMA = f"""
BEGIN;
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
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


@dataclass(frozen=True)
class Run:
    """A run of a job. Times are seconds since the epoch; `stopping` is the state to end in."""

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

    @property
    def is_active(self) -> bool:
        return self.state in ("queued", "running")


@dataclass(frozen=True)
class Marks:
    """Of one job: its `schedule`, dealt with up to `followed_until`, and the `inputs` last run."""

    schedule: str | None = None
    followed_until: float | None = None
    inputs: str | None = None
    last_success: float | None = None


class History:
    """The database in `folder`. Each change is one transaction; use it from a thread at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        path = folder / "history.sqlite"
        try:
            self._database = sqlite3.connect(path, check_same_thread=False)
            version = self._database.execute("PRAGMA user_version").fetchone()[0]
            if version == 0:
                self._database.executescript(_SCHEMA)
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

    def queue(self, job: str, trigger: Trigger, now: float, **marks: Any) -> int:
        """Add a run and, at once with that, change the job's marks."""
        with self._database:
            self._set_marks(job, marks)
            cursor = self._database.execute(
                "INSERT INTO runs (job, trigger, state, queued) VALUES (?, ?, 'queued', ?)",
                (job, trigger, now),
            )
        assert cursor.lastrowid is not None
        # A history that was begun anew counts from 1 again.
        shutil.rmtree(self.folder_of(cursor.lastrowid), ignore_errors=True)
        return cursor.lastrowid

    def update(self, run: int, **changes: Any) -> None:
        columns = ", ".join(f"{name} = ?" for name in changes)
        values = [json.dumps(x) if isinstance(x, list) else x for x in changes.values()]
        with self._database:
            self._database.execute(f"UPDATE runs SET {columns} WHERE id = ?", (*values, run))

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
        return self._select(f"{_ACTIVE} ORDER BY id")

    def latest(self) -> list[Run]:
        """Each job's newest run."""
        return self._select("id IN (SELECT max(id) FROM runs GROUP BY job) ORDER BY id")

    def marks(self, job: str) -> Marks:
        row = self._database.execute("SELECT * FROM jobs WHERE job = ?", (job,)).fetchone()
        return Marks(*tuple(row)[1:]) if row else Marks()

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
        return [
            Run(**dict(row) | {name: json.loads(row[name]) for name in ("steps", "reports")})
            for row in rows
        ]
