"""The processes of one run, which may have been started before the service restarted.

A run leads a process group of its own, and all of the group inherit its log, with a lock on it.
So the lock shows whether any of them is alive. While it is held, their process id cannot belong to
an unrelated process, even after a restart of the service or of the machine.
"""

from __future__ import annotations

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from velflow.files.locations import redact
from velflow.service.access import TOKEN_VARIABLE

LOG, _STATUS = "log.txt", "status.json"
#: How long a run has to stop by itself, before it is killed.
GRACE_SECONDS = 10.0
# How long to wait for a process that left the group, or that the kernel cannot end.
_STRAGGLER_SECONDS = 30.0
_FULL_DISK_FREE_BYTES = 2**20
_MOST_LOG_BYTES = 2**20


class RunProcess:
    """`velflow run`, with its log and its status file in `folder`."""

    def __init__(self, folder: Path, pid: int | None = None) -> None:
        self.folder, self.pid = folder, pid
        self._child: subprocess.Popen[bytes] | None = None
        self._asked_to_stop: float | None = None
        self._leader_ended: float | None = None

    def start(self, job_file: Path, options: Sequence[str]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        status = f"--status-file={self.folder / _STATUS}"
        with (self.folder / LOG).open("ab") as log:
            fcntl.flock(log, fcntl.LOCK_EX)
            self._child = subprocess.Popen(
                # With -P, nothing in the working directory is taken for a module.
                [sys.executable, "-P", "-m", "velflow", "run", status, *options, "--", job_file],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={k: v for k, v in os.environ.items() if k != TOKEN_VARIABLE},
                start_new_session=True,
            )
        self.pid = self._child.pid

    def status(self) -> dict[str, Any]:
        """The run's own latest summary; empty until it has written one."""
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.folder / _STATUS).read_bytes()))
        return {}

    def stop(self) -> None:
        """Ask the run to stop. Call it repeatedly: after `GRACE_SECONDS`, it kills the run."""
        if self._leader() is None:
            return
        if self._asked_to_stop is None:
            self._asked_to_stop = time.monotonic()
            self._send(os.kill, signal.SIGTERM)
        elif time.monotonic() - self._asked_to_stop > GRACE_SECONDS:
            self._send(os.killpg, signal.SIGKILL)

    def has_ended(self) -> bool:
        """Whether all of the run's processes are gone. Any that outlive their leader are killed."""
        if self._is_leader_alive():
            return False
        self._leader_ended = self._leader_ended or time.monotonic()
        self._send(os.killpg, signal.SIGKILL)
        return not self.is_alive() or time.monotonic() - self._leader_ended > _STRAGGLER_SECONDS

    def is_alive(self) -> bool:
        """Whether any process of the run lives."""
        try:
            with (self.folder / LOG).open("rb") as log:
                fcntl.flock(log, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except FileNotFoundError:
            return False
        except BlockingIOError:
            return True
        return False

    def how_it_ended(self) -> str:
        """An error message for a run that ended without recording why."""
        code = self._child.returncode if self._child else None
        with suppress(OSError):
            if shutil.disk_usage(self.folder).free < _FULL_DISK_FREE_BYTES:
                return f"The disk that holds {self.folder} is full. Free some space."
        if code is None:
            return "The run's process ended without a word."
        if code >= 0:
            return f"The run's process ended with status {code}: see its log."
        cause = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
        return f"The run's process was ended by signal {-code} ({signal.strsignal(-code)}){cause}."

    def _leader(self) -> int | None:
        # The service may have been killed between starting the run and noting its process id.
        self.pid = self.pid or self.status().get("pid")
        return self.pid

    def _is_leader_alive(self) -> bool:
        if self._child is not None:
            return self._child.poll() is None
        if not self.is_alive():
            return False
        try:
            pid = self._leader()
            return pid is None or psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def _send(self, kill: Any, number: int) -> None:
        is_unreaped = self._child is not None and self._child.returncode is None
        if self.pid and (is_unreaped or self.is_alive()):
            with suppress(ProcessLookupError, PermissionError):
                kill(self.pid, number)


def read_log(path: Path, offset: int, *, growing: bool) -> tuple[str, int]:
    """The text from byte `offset`, counted from the end if negative, and the offset after it.

    Pieces begin and end with whole lines, so that no secret is cut where `redact` would miss it.
    """
    try:
        file = path.open("rb")
    except FileNotFoundError:
        return "", 0
    with file:
        size = file.seek(0, os.SEEK_END)
        start = file.seek(max(size + offset, 0) if offset < 0 else min(offset, size))
        if start:
            file.seek(start - 1)
            start += len(file.readline()) - 1
        data = file.read(_MOST_LOG_BYTES)
    is_full = len(data) == _MOST_LOG_BYTES
    if growing or is_full:
        data = data[: data.rfind(b"\n") + 1] or (data if is_full else b"")
    return redact(data.decode(errors="replace")), start + len(data)
