"""Where tasks run: on a `distributed` cluster or, when there is none, on this process's threads."""

from __future__ import annotations

import concurrent.futures
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import dask.config
from dask.system import CPU_COUNT
from dask.typing import Key

from velflow._errors import InputError
from velflow.cluster.autoscaling import task_key
from velflow.cluster.connect import current_monitor
from velflow.cluster.monitor import POLL_SECONDS, ClusterMonitor
from velflow.cluster.preflight import check_cluster, installed_velflow
from velflow.cluster.stragglers import Stragglers
from velflow.cluster.worker_activity import running_block
from velflow.engine.program import Program

# One computing, one waiting for the disk and one ready to start.
TASKS_PER_THREAD = 3
_TASK_NAME = "blocks"
# A task is sized by earlier blocks' times, and its own may be far heavier.
_MOST_UNCOMMITTED_SECONDS = 30.0
_PREFETCH_SECONDS = 2.0  # one frozen worker holds up the whole request


@dataclass(frozen=True)
class Work:
    """A task. Its `program` is `given` some values, and those of the `persisted` keys."""

    program: Program
    given: Mapping[Key, Any]
    persisted: Sequence[Key]
    commit: Callable[[Any], Any] | None

    def __call__(self, *persisted: Any) -> tuple[list[Any], float]:
        """The blocks' results, and the seconds for which they held the thread."""
        started = time.perf_counter()
        given = {**self.given, **dict(zip(self.persisted, persisted, strict=True))}
        committed: list[Any] = []
        results, due = [], started + _MOST_UNCOMMITTED_SECONDS
        for result in self.program.run(given):
            results.append(result)
            if self.commit and time.perf_counter() > due:
                committed += map(self.commit, results)
                results, due = [], time.perf_counter() + _MOST_UNCOMMITTED_SECONDS
        seconds = time.perf_counter() - started
        if self.commit:
            _release_thread()
            results = list(map(self.commit, results))
        return committed + results, seconds


class Stranded(Exception):
    """A block's result is on a worker that has stopped responding."""


class Executor(Protocol):
    def submit(self, work: Work, persisted: Sequence[Any]) -> Any:
        """A future for `work`, given the futures of its `persisted` keys."""

    def capacity(self) -> int:
        """How many tasks to keep in flight."""

    def tend(self, unstarted: int, started: int) -> bool:
        """Note how many blocks are left, and say whether some may now be stranded.

        Raises if the cluster cannot finish the work.
        """

    def prefetch(self, futures: Sequence[Any]) -> None:
        """Get ready to give the results of these futures, which have ended."""

    def result(self, future: Any) -> Any:
        """The result of a future that has ended. Raises its error, or `Stranded`."""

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


def _release_thread() -> None:
    """Let this worker start its next task while the current one waits for the disk."""
    if "distributed" in sys.modules:
        from distributed import secede

        with suppress(ValueError):  # not on a worker
            secede()


class _Threads:
    def __init__(self, pool: concurrent.futures.ThreadPoolExecutor, threads: int) -> None:
        self._pool, self._threads = pool, threads

    def submit(self, work: Work, persisted: Sequence[Any]) -> Any:
        return self._pool.submit(lambda: work(*(future.result() for future in persisted)))

    def capacity(self) -> int:
        return TASKS_PER_THREAD * self._threads

    def tend(self, unstarted: int, started: int) -> bool:
        return False

    def prefetch(self, futures: Sequence[Any]) -> None:
        pass

    def result(self, future: Any) -> Any:
        return future.result()

    def is_stranded(self, future: Any) -> bool:
        return False

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.cancel()


class _Cluster:
    def __init__(self, monitor: ClusterMonitor) -> None:
        self._monitor, self._stragglers = monitor, Stragglers(monitor)
        self._code = None if monitor.supply.shares_environment else installed_velflow()
        self._has_shown_work = False
        self._prefetched: dict[Key, Any] = {}

    def submit(self, work: Work, persisted: Sequence[Any]) -> Any:
        from distributed.protocol.pickle import dumps  # much quicker than cloudpickle alone

        allowed = self._stragglers.allowed_workers()
        future = self._monitor.client.submit(
            _compute_on_worker,
            self._code,
            dumps(work),
            *persisted,
            key=task_key(_TASK_NAME),
            workers=allowed,
        )
        self._stragglers.note_task(future, allowed)
        return future

    def capacity(self) -> int:
        return TASKS_PER_THREAD * max(sum(self._monitor.health.healthy.values()), 1)

    def tend(self, unstarted: int, started: int) -> bool:
        has_polled = self._monitor.poll()
        if has_polled or not self._has_shown_work:
            threads = sum(self._monitor.health.healthy.values())
            self._monitor.supply.show_work(_TASK_NAME, unstarted, started, threads)
            self._has_shown_work = True
        return has_polled and self._stragglers.update()

    def prefetch(self, futures: Sequence[Any]) -> None:
        """Fetch the results in one request: a round trip for each would limit a large cluster."""
        self._prefetched = {}
        keys = [x.key for x in futures if x.status == "finished" and not self.is_stranded(x)]
        if len(keys) < 2:
            return
        # Not the client's `gather`: to cancel one of those can fail the others that it joins.
        fetching = self._monitor.start(lambda: self._monitor.client.scheduler.gather(keys=keys))
        try:
            with suppress(Exception):  # `result` then finds which of them is at fault
                self._prefetched = fetching.result(_PREFETCH_SECONDS)["data"]
                self._monitor.note_progress()
        finally:
            fetching.cancel()

    def result(self, future: Any) -> Any:
        if future.key in self._prefetched:
            return self._prefetched.pop(future.key)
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

    def is_stranded(self, future: Any) -> bool:
        return self._stragglers.is_stranded(future)

    def cancel(self, futures: Sequence[Any]) -> None:
        # Not `cancel`, which would also take results that the user has persisted.
        for future in futures:
            future.release()


def _compute_on_worker(code: str | None, payload: bytes, *persisted: Any) -> Any:
    # A worker may have joined since the check at the start, and the payload may hold bytecode.
    if code is not None and code != installed_velflow():
        raise InputError(
            f"A worker that joined runs velflow {installed_velflow()}, not {code}. "
            "Install the same Python and velflow on every worker."
        )
    with running_block():
        return pickle.loads(payload)(*persisted)
