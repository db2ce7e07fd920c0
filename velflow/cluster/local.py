"""A `distributed` cluster on this machine that starts quickly and listens only on loopback.

Workers are forked from one server process that has done their imports, and that server can start
while the driver is still doing its own.
"""

from __future__ import annotations

import atexit
import logging
import os
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
_BYTES_PER_WORKER = 2**30
_START_SECONDS = 120
_ENVIRONMENT = {
    # Each worker has one thread, so its numerical libraries should too.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Keep a block's freed memory for the next block, which avoids page faults.
    "MALLOC_MMAP_THRESHOLD_": str(2**27),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_ARENA_MAX": "1",
    # Workers are killed at the end, so the warning about their leaked semaphores is expected.
    "PYTHONWARNINGS": "ignore:resource_tracker",
}
#: Each of Dask's connections keeps its last 1,000 messages, and a task of ours may be 1 MB.
SHORT_LOGS = {"distributed.admin.low-level-log-length": 10}
_SETTINGS = SHORT_LOGS | {
    "distributed.worker.multiprocessing-method": "forkserver",
    "distributed.worker.profile.enabled": False,
    # Monitor less often: it takes processor time from the workers, and there is no dashboard.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.admin.large-graph-warning-threshold": "1 TB",
}

logger = logging.getLogger(__name__)


def set_environment() -> None:
    """Set up the libraries of a process that computes blocks. Call it before NumPy is imported."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def quieten_dask() -> None:
    """Hide Dask's tracebacks of errors that velflow reports. Import `distributed` first."""
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def warm_up(modules: Sequence[str] = ()) -> None:
    """Start the workers' parent process, importing `modules`, unless it is running already."""
    import multiprocessing.forkserver

    set_environment()
    multiprocessing.forkserver.set_forkserver_preload(
        ["velflow.cluster.quick_imports", "distributed", "velflow.engine.write", *modules]
    )
    with interrupts_ignored():  # the workers leave Ctrl-C to the driver, which stops them
        multiprocessing.forkserver.ensure_running()
    atexit.unregister(_end_fork_server)
    atexit.register(_end_fork_server)


def _end_fork_server() -> None:
    """Kill the fork server, which would otherwise finish its imports after the command ends."""
    import psutil

    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if "multiprocessing.forkserver" in " ".join(child.cmdline()):
                child.kill()
                child.wait(5)


@contextmanager
def interrupts_ignored() -> Iterator[None]:
    """Ignore Ctrl-C inside, and then put its handler back."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def local_client(workers: int | None) -> Iterator[Client]:
    """A client of a new cluster of `workers` processes; by default, one for each core."""
    warm_up()
    from dask.system import CPU_COUNT
    from distributed import Client
    from distributed.system import MEMORY_LIMIT

    count = workers or max(min(CPU_COUNT, MEMORY_LIMIT // _BYTES_PER_WORKER), 1)
    with local_cluster(n_workers=count) as cluster:
        client = Client(cluster, set_as_default=False)
        try:
            yield client
        finally:
            client.close()


@contextmanager
def local_cluster(**arguments: Any) -> Iterator[Any]:
    """A `LocalCluster` with these `arguments`, and velflow's defaults for the rest."""
    warm_up()
    import dask.config
    from distributed import LocalCluster

    quieten_dask()
    with dask.config.set(_SETTINGS), tempfile.TemporaryDirectory(prefix="velflow-") as scratch:
        defaults = {
            "threads_per_worker": 1,
            "host": LOOPBACK,
            # Without addresses of their own, the HTTP servers listen on every interface.
            "dashboard_address": f"{LOOPBACK}:0",
            "worker_dashboard_address": None,
            "scheduler_kwargs": {"dashboard": False},
            "local_directory": scratch,
            "silence_logs": logging.CRITICAL,
            "death_timeout": _START_SECONDS,
        }
        notice = "Waiting up to %d s for the local workers to start.", _START_SECONDS
        reminder = threading.Timer(_START_SECONDS / 4, logger.warning, notice)
        reminder.start()
        try:
            cluster = LocalCluster(**defaults | arguments)
        finally:
            reminder.cancel()
        try:
            yield cluster
        finally:
            _kill_workers(cluster)
            cluster.close()


def _kill_workers(cluster: object) -> None:
    """A worker holds nothing worth saving, and a normal close would wait for its running task."""
    from distributed.core import Status

    for nanny in cluster.workers.values():  # type: ignore[attr-defined]
        # A nanny that is closing gracefully does not replace its worker.
        nanny.status = Status.closing_gracefully
        if nanny.pid is not None:
            with suppress(ProcessLookupError):
                os.kill(nanny.pid, signal.SIGKILL)
