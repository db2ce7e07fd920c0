"""One writer to an output at a time, with no lock that outlives its holder."""

from __future__ import annotations

import errno
import fcntl
import hashlib
import json
import logging
import os
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from velflow._errors import InputError, RunError
from velflow.store.folder import Folder

LOCK = "lock"
#: An object store's lock is rewritten this often, and expires after `_MISSED_BEATS` misses.
HEARTBEAT_SECONDS = 3.0
_MISSED_BEATS = 10
_POLLS_PER_BEAT = 4
_POLLS_BEFORE_WARNING = 6  # by then a living writer would have renewed its lock
_MOST_TRIES = 5

logger = logging.getLogger(__name__)


def is_lock(name: str) -> bool:
    """Whether this entry of a staging folder is the lock, or a claim to a dead one."""
    return bool(re.fullmatch(rf"{LOCK}(-[0-9a-f]{{16}})?", name))


class Lock:
    """The lock in `folder`, the staging area of `output`."""

    def __init__(self, folder: Folder, output: Folder) -> None:
        self._folder, self._output = folder, output
        self._holder = {"host": socket.gethostname(), "pid": os.getpid()}

    def acquire(self) -> None:
        raise NotImplementedError

    def check(self) -> None:
        """Raise if another writer has taken the lock."""

    def guard(self) -> None:
        """As `check`, but ask the storage only if this process may have been suspended."""

    def release(self) -> None:
        raise NotImplementedError

    def _refusal(self) -> RunError:
        holder = _holder_in(self._folder.read(LOCK))
        who = f" (process {holder['pid']} on {holder['host']})" if "pid" in holder else ""
        return RunError(
            f"Another run{who} is writing {self._output}. "
            "Wait for it, stop it, or choose another output."
        )


class _FileLock(Lock):
    """The kernel's lock, which ends with the process."""

    def acquire(self) -> None:
        path = self._folder.path / LOCK
        while True:
            self._folder.path.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(self._descriptor)
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise self._refusal() from None
                raise InputError(
                    f"Cannot lock {path}: {error.strerror}. Write to a file system with locks "
                    "(Lustre needs the mount option `flock`)."
                ) from error
            # The last holder may have removed the file between our opening and locking it.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._descriptor), path.stat()):
                    break
            os.close(self._descriptor)
        with suppress(OSError):  # only for the next writer's message; the disk may be full
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(self._holder).encode())

    def release(self) -> None:
        with suppress(OSError):
            (self._folder.path / LOCK).unlink()
        os.close(self._descriptor)
        with suppress(OSError):  # it stays while it holds work to resume
            self._folder.path.rmdir()


class _Lease(Lock):
    """An object that its holder keeps rewriting. No two clocks are ever compared.

    All that object stores share is a write that fails if the object exists. So a dead lock is
    never deleted to make way: it passes to the one writer that creates the claim named after it.
    """

    def acquire(self) -> None:
        self._holder |= {"id": secrets.token_hex(8), "machine": _machine()}
        self._renewed_at = time.time()
        if not any(self._take() for _ in range(_MOST_TRIES)):
            raise self._refusal()
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def check(self) -> None:
        if not self._is_ours():
            raise self._refusal()

    def guard(self) -> None:
        # The time of day, since a monotonic clock stops while the machine sleeps.
        if abs(time.time() - self._renewed_at) > _MISSED_BEATS * HEARTBEAT_SECONDS / 2:
            self.check()

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(OSError):
            if self._is_ours():
                self._folder.delete(LOCK)

    def _take(self) -> bool:
        """False if the lock changed hands meanwhile. Raises if a living writer has it."""
        # Look first: some stores ignore a write's condition.
        dead = self._folder.read(LOCK)
        if dead is None:
            return self._folder.create(LOCK, self._record(0))
        name, record, claims = LOCK, dead, []
        while True:  # a writer can die between its claim and its taking over
            if not self._has_expired(name, record):
                return False
            name = f"{LOCK}-{hashlib.sha256(record).hexdigest()[:16]}"
            claims.append(name)
            if self._folder.create(name, self._record(len(claims))):
                break
            if (rival := self._folder.read(name)) is None:
                return False
            record = rival
        # A slow writer can create a claim that the winner has already used and deleted.
        is_won = self._folder.read(LOCK) == dead
        if is_won:
            self._folder.write(LOCK, self._record(0))
        self._folder.delete(*claims)
        return is_won

    def _has_expired(self, name: str, record: bytes) -> bool:
        """Wait for the lock `name` to expire. False if it is deleted; raises if it is renewed."""
        holder = _holder_in(record)
        if holder.get("machine") == _machine():
            status = _process_status(holder["pid"])
            if status == psutil.STATUS_ZOMBIE:
                return True
            if status == psutil.STATUS_STOPPED:  # as by Ctrl-Z: it will want its lock again
                raise self._refusal()
        for poll in range(_POLLS_PER_BEAT * _MISSED_BEATS):
            if poll == _POLLS_BEFORE_WARNING:
                logger.warning(
                    "%s is locked by a run that shows no life. Taking it over in %.0f s.",
                    self._output,
                    (_MISSED_BEATS - poll / _POLLS_PER_BEAT) * HEARTBEAT_SECONDS,
                )
            time.sleep(HEARTBEAT_SECONDS / _POLLS_PER_BEAT)
            if (latest := self._folder.read(name)) is None:
                return False
            if latest != record:
                raise self._refusal()
        return True

    def _record(self, beat: int) -> bytes:
        return json.dumps(self._holder | {"beat": beat}).encode()

    def _is_ours(self) -> bool:
        return _holder_in(self._folder.read(LOCK)).get("id") == self._holder["id"]

    def _renew(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # a transient error must not end the renewals
                began = time.time()
                if not self._is_ours():
                    return
                # If this process was suspended since that check, another may hold the lock now.
                if time.time() - began < _MISSED_BEATS * HEARTBEAT_SECONDS / 2:
                    beat += 1
                    self._folder.write(LOCK, self._record(beat))
                    self._renewed_at = began


def _holder_in(record: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(record or b""))
    except (ValueError, TypeError):
        return {}


def _machine() -> str:
    """Equal for two processes only if they see the same process ids, which containers do not."""
    namespace = 0
    with suppress(OSError):
        namespace = os.stat("/proc/self/ns/pid").st_ino  # noqa: PTH116
    return f"{socket.gethostname()} {namespace} {psutil.boot_time()}"


def _process_status(pid: int) -> str:
    try:
        return psutil.Process(pid).status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_ZOMBIE


@contextmanager
def exclusive(folder: Folder, output: Folder) -> Iterator[Lock]:
    """Hold the lock in `folder`, or raise `RunError` if a living writer of `output` has it."""
    lock = _FileLock(folder, output) if folder.is_local else _Lease(folder, output)
    try:
        lock.acquire()
    except OSError as error:
        kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"Cannot write {output}: {error.strerror or error}.") from error
    try:
        yield lock
    finally:
        lock.release()
