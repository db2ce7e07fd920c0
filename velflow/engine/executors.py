"""Where tasks run: on a `distributed` cluster or, when there is none, on this process's threads."""

from __future__ import annotations

import concurrent.futures
import pickle
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import cloudpickle
import dask.config
import dask.core
from dask.system import CPU_COUNT
from dask.typing import Key
from dask.utils import key_split

from velflow._errors import InputError
from velflow.cluster.autoscaling import task_key
from velflow.cluster.connect import current_monitor
from velflow.cluster.monitor import POLL_SECONDS, ClusterMonitor
from velflow.cluster.preflight import check_cluster, installed_velflow
from velflow.cluster.stragglers import Stragglers
from velflow.cluster.worker_activity import running_block
from velflow.engine.fusion import Group

# One block computing, one waiting for the disk and one ready to start.
_BLOCKS_PER_THREAD = 3


class Stranded(Exception):
    """A block's result is on a worker that has stopped responding."""


class Executor(Protocol):
    def submit(self, key: Key, group: Group, needs: Sequence[Any]) -> Any:
        """A future for `key`; `needs` are futures for the group's needs."""

    def capacity(self) -> int:
        """How many blocks to keep in flight."""

    def tend(self, unstarted: int, started: int) -> bool:
        """Note how many blocks are left, and say whether some may now be stranded.

        Raises if the cluster cannot finish the work.
        """

    def result(self, future: Any) -> Any:
        """The result of a future that has ended. Raises its error, or `Stranded`."""

    def has_failed(self, future: Any) -> bool: ...

    def is_stranded(self, future: Any) -> bool:
        """Whether it waits for a worker that is in trouble, while another could do the work."""

    def cancel(self, futures: Sequence[Any]) -> None: ...


@contextmanager
def current_executor(blocks: int) -> Iterator[Executor]:
    """The executor for so many `blocks`: the current Dask client, or threads if there is none."""
    if monitor := current_monitor(blocks):
        check_cluster(monitor, blocks)
        try:
            yield _Cluster(monitor)
        finally:
            monitor.supply.show_work("", 0, 0, 0)
        return
    threads = dask.config.get("num_workers", None) or CPU_COUNT
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield _Threads(pool, threads)
    except Exception:
        pool.shutdown()
        raise
    finally:
        pool.shutdown(wait=False)  # Ctrl-C does not wait for a long block


def release_thread() -> None:
    """Let this worker start its next task while the current one waits for the disk."""
    if "distributed" in sys.modules:
        from distributed import secede

        with suppress(ValueError):  # not on a worker
            secede()


class _Threads:
    def __init__(self, pool: concurrent.futures.ThreadPoolExecutor, threads: int) -> None:
        self._pool, self._threads = pool, threads

    def submit(self, key: Key, group: Group, needs: Sequence[Any]) -> Any:
        # The pool starts tasks in order, so whatever this one waits for has begun.
        return self._pool.submit(lambda: _compute(key, group, [need.result() for need in needs]))

    def capacity(self) -> int:
        return _BLOCKS_PER_THREAD * self._threads

    def tend(self, unstarted: int, started: int) -> bool:
        return False

    def result(self, future: Any) -> Any:
        return future.result()

    def has_failed(self, future: Any) -> bool:
        return future.done() and future.exception() is not None

    def is_stranded(self, future: Any) -> bool:
        return False

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.cancel()


class _Cluster:
    def __init__(self, monitor: ClusterMonitor) -> None:
        self._monitor, self._stragglers = monitor, Stragglers(monitor)
        self._code = None if monitor.supply.shares_environment else installed_velflow()
        self._task_name = ""
        self._has_shown_work = False

    def submit(self, key: Key, group: Group, needs: Sequence[Any]) -> Any:
        self._task_name = key_split(key)
        allowed = self._stragglers.allowed_workers()
        future = self._monitor.client.submit(
            _compute_on_worker,
            self._code,
            cloudpickle.dumps((key, group)),
            *needs,
            key=task_key(self._task_name),
            workers=allowed,
        )
        self._stragglers.note_task(future, needs, allowed)
        return future

    def capacity(self) -> int:
        return _BLOCKS_PER_THREAD * max(sum(self._monitor.health.healthy.values()), 1)

    def tend(self, unstarted: int, started: int) -> bool:
        has_polled = self._monitor.poll()
        if has_polled or not self._has_shown_work:
            threads = sum(self._monitor.health.healthy.values())
            self._monitor.supply.show_work(self._task_name, unstarted, started, threads)
            self._has_shown_work = True
        return has_polled and self._stragglers.update()

    def result(self, future: Any) -> Any:
        # The worker may have frozen or died since it finished.
        fetching = self._monitor.start(lambda: self._monitor.client.gather(future))
        try:
            while not concurrent.futures.wait([fetching], POLL_SECONDS).done:
                if self._monitor.poll() and self._stragglers.update() and self.is_stranded(future):
                    raise Stranded
        finally:
            fetching.cancel()
        self._monitor.note_progress()
        return fetching.result()

    def has_failed(self, future: Any) -> bool:
        return future.status in ("error", "cancelled")

    def is_stranded(self, future: Any) -> bool:
        return self._stragglers.is_stranded(future)

    def cancel(self, futures: Sequence[Any]) -> None:
        # Not `cancel`, which would also take results that the user has persisted.
        for future in futures:
            if str(future.key).startswith("velflow-"):
                future.release()


def _compute(key: Key, group: Group, needs: Sequence[Any]) -> Any:
    return dask.core.get(group.graph, [key], dict(zip(group.needs, needs, strict=True)))[0]


def _compute_on_worker(code: str | None, payload: bytes, *needs: Any) -> Any:
    # A worker may have joined since the check at the start, and the payload may hold bytecode.
    if code is not None and code != installed_velflow():
        raise InputError(
            f"A worker that joined runs velflow {installed_velflow()}, not {code}. "
            "Install the same Python and velflow on every worker."
        )
    with running_block():
        key, group = pickle.loads(payload)
        return _compute(key, group, needs)
