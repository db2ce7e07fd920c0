"""The one loop that runs blocks: a bounded number at a time, with retry and progress."""

from __future__ import annotations

import errno
import heapq
import logging
import queue
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from dask.task_spec import DataNode, Task
from dask.typing import Key

from velflow._errors import InputError, RunError
from velflow.cluster.monitor import POLL_SECONDS, ClusterError
from velflow.engine.executors import Executor, Stranded, current_executor
from velflow.engine.fusion import Group, fuse, is_future
from velflow.engine.progress import report
from velflow.files.locations import redact

#: Seconds to wait before each further attempt at a block.
RETRY_DELAYS = (0.25, 1.0, 4.0)

logger = logging.getLogger(__name__)


def run_calls(
    function: Callable[..., Any],
    calls: Iterable[Sequence[Any]],
    activity: str,
    describe: Callable[[int], str],
) -> Iterator[tuple[int, Any]]:
    """Run ``function(*call)`` for each of `calls`, as `run_graph` does."""
    graph: dict[Key, Any] = {
        ("call", index): Task(("call", index), function, *(DataNode(None, x) for x in call))
        for index, call in enumerate(calls)
    }
    return run_graph(graph, list(graph), activity, describe)


def run_graph(
    graph: Mapping[Key, Any],
    blocks: Sequence[Key],
    activity: str,
    describe: Callable[[int], str],
    *,
    already_done: int = 0,
) -> Iterator[tuple[int, Any]]:
    """Compute the keys `blocks` on the current cluster, yielding ``(index, result)`` as each ends.

    An `InputError` is raised at once. Any other is retried, and at last becomes a `RunError` that
    names the block by ``describe(index)``. Results pass through the scheduler: keep them small.
    """
    if not blocks:
        return
    total = already_done + len(blocks)
    with current_executor(len(blocks)) as executor:
        report(activity, already_done, total)
        run = _Run(executor, fuse(graph, blocks), blocks, describe)
        try:
            for done, finished in enumerate(run.results(), already_done + 1):
                report(activity, done, total)
                yield finished
        finally:
            run.cancel()


class _Run:
    def __init__(
        self,
        executor: Executor,
        groups: dict[Key, Group],
        blocks: Sequence[Key],
        describe: Callable[[int], str],
    ) -> None:
        self._executor, self._groups = executor, groups
        self._blocks, self._describe = blocks, describe
        self._waiting = deque(range(len(blocks)))
        self._retries: list[tuple[float, int]] = []  # a heap, by when each is due
        self._running: dict[int, Any] = {}
        # Earlier attempts on slow workers. They keep running beside the latest one: otherwise, on
        # slow storage, every attempt could be cancelled just before it finished.
        self._slow_attempts: dict[int, list[Any]] = defaultdict(list)
        self._ended: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._failures: Counter[int] = Counter()
        self._shared: dict[Key, Any] = {}
        self._unstarted_users: dict[Key, set[Key]] = defaultdict(set)
        for key, group in groups.items():
            for need in group.needs:
                self._unstarted_users[need].add(key)

    def results(self) -> Iterator[tuple[int, Any]]:
        while self._waiting or self._retries or self._running:
            self._start_due_blocks()
            self._check_workers()
            try:
                index, future = self._ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            is_latest = self._running.get(index) is future
            if not (is_latest or (index in self._running and future in self._slow_attempts[index])):
                continue
            try:
                result = self._executor.result(future)
            except Stranded:
                self._start_again([index] if is_latest else [])
            except Exception as error:
                if is_latest:
                    self._retry_or_raise(index, error)
            else:
                self._executor.cancel(
                    [self._running.pop(index), *self._slow_attempts.pop(index, ())]
                )
                yield index, result

    def cancel(self) -> None:
        slow = chain.from_iterable(self._slow_attempts.values())
        self._executor.cancel([*self._running.values(), *slow, *self._shared.values()])

    def _check_workers(self) -> None:
        if self._executor.tend(len(self._waiting), len(self._running) + len(self._retries)):
            stranded = self._executor.is_stranded
            self._start_again([i for i, future in self._running.items() if stranded(future)])

    def _start_again(self, indices: Sequence[int]) -> None:
        for index in indices:
            self._slow_attempts[index].append(self._running[index])
            self._start(index)
        if indices:
            more = f" and {len(indices) - 1} more blocks" if len(indices) > 1 else ""
            logger.warning(
                "%s%s: starting again on another worker.", self._describe(indices[0]), more
            )

    def _start_due_blocks(self) -> None:
        while self._retries and self._retries[0][0] <= time.monotonic():
            self._start(heapq.heappop(self._retries)[1])
        # Blocks awaiting a retry count as in flight, so that one fault does not fail every block.
        capacity = self._executor.capacity()
        while self._waiting and len(self._running) + len(self._retries) < capacity:
            self._start(self._waiting.popleft())

    def _start(self, index: int) -> None:
        used: set[Key] = set()
        self._running[index] = self._submit(self._blocks[index], used)
        self._running[index].add_done_callback(lambda future: self._ended.put((index, future)))
        # From here on, a shared result lives only as long as the tasks that wait for it.
        for key in used:
            if not self._unstarted_users[key]:
                del self._shared[key]

    def _submit(self, key: Key, used: set[Key]) -> Any:
        group = self._groups[key]
        if is_future(group.graph[key]):
            return group.graph[key]
        for need in group.needs:
            if need not in self._shared or self._is_lost(self._shared[need]):
                self._shared[need] = self._submit(need, used)
            self._unstarted_users[need].discard(key)
            used.add(need)
        return self._executor.submit(key, group, [self._shared[need] for need in group.needs])

    def _is_lost(self, future: Any) -> bool:
        return self._executor.has_failed(future) or self._executor.is_stranded(future)

    def _retry_or_raise(self, index: int, error: Exception) -> None:
        if isinstance(error, InputError | ClusterError):
            raise error
        del self._running[index]
        self._check_workers()  # a lost scheduler fails every block
        cause = redact(f"{type(error).__name__}: {error}").rstrip(".")
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(
                f"The disk is full, at {self._describe(index)} ({cause}). Free some space."
            ) from error
        self._failures[index] += 1
        if self._failures[index] > len(RETRY_DELAYS):
            raise RunError(
                f"{self._describe(index)} failed {self._failures[index]} times. {cause}."
            ) from error
        delay = RETRY_DELAYS[self._failures[index] - 1]
        logger.warning("%s failed (%s); trying again in %g s.", self._describe(index), cause, delay)
        heapq.heappush(self._retries, (time.monotonic() + delay, index))
