"""One writer to an output at a time, with no lock that outlives its holder."""

from __future__ import annotations

import errno
import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from velflow._errors import InputError, RunError
from velflow.files.locations import resolve
from velflow.store.folder import Folder

LOCK = "lock"
#: An object store's lock is rewritten this often, and is dead after `_MISSED_BEATS` without.
HEARTBEAT_SECONDS = 3.0
_MISSED_BEATS = 10


class Lock:
    """The lock in `folder`, the staging area of `output`."""

    def __init__(self, folder: Folder, output: Folder) -> None:
        self._folder, self._output = folder, output
        self._holder = {"host": socket.gethostname(), "pid": os.getpid()}

    def acquire(self) -> None:
        raise NotImplementedError

    def check(self) -> None:
        """Raise if another writer has taken the lock."""

    def release(self) -> None:
        raise NotImplementedError

    def _refusal(self) -> RunError:
        holder = self._read_holder()
        who = f" (process {holder['pid']} on {holder['host']})" if "pid" in holder else ""
        return RunError(
            f"Another run{who} is writing {self._output}. "
            "Wait for it, stop it, or choose another output."
        )

    def _read_holder(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._folder.read(LOCK) or b""))
        except (ValueError, TypeError):
            return {}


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
    """An object that its holder keeps rewriting. No two clocks are ever compared."""

    def acquire(self) -> None:
        self._holder |= {"id": secrets.token_hex(8), "machine": _machine(), "beat": 0}
        if not self._create():
            self._wait_until_dead()
            self._folder.delete(LOCK)
            if not self._create():
                raise self._refusal()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def check(self) -> None:
        if not self._is_ours():
            raise self._refusal()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_ours():
                self._folder.delete(LOCK)

    def _create(self) -> bool:
        filesystem, path = resolve(self._folder.url)
        try:
            filesystem.pipe_file(f"{path}/{LOCK}", json.dumps(self._holder).encode(), mode="create")
        except FileExistsError:
            return False
        return True

    def _wait_until_dead(self) -> None:
        holder = self._read_holder()
        if holder.get("machine") == _machine() and not _is_running(holder["pid"]):
            return
        deadline = time.monotonic() + _MISSED_BEATS * HEARTBEAT_SECONDS
        while holder and time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if not (latest := self._read_holder()):
                return
            if latest != holder:
                raise self._refusal()

    def _is_ours(self) -> bool:
        return self._read_holder().get("id") == self._holder["id"]

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(Exception):  # a passing fault must not stop the heart
                if not self._is_ours():
                    return
                beat += 1
                self._folder.write(LOCK, json.dumps(self._holder | {"beat": beat}).encode())


def _machine() -> str:
    """What two processes share if one can see whether the other lives: containers do not."""
    namespace = 0
    with suppress(OSError):
        namespace = os.stat("/proc/self/ns/pid").st_ino  # noqa: PTH116
    return f"{socket.gethostname()} {namespace} {psutil.boot_time()}"


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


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
