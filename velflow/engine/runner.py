"""The one loop that runs blocks: a bounded number at a time, with retry and progress."""

from __future__ import annotations

import errno
import heapq
import itertools
import logging
import queue
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from velflow._errors import InputError, RunError
from velflow.cluster.monitor import POLL_SECONDS, ClusterError
from velflow.engine.executors import Executor, Stranded, Work, current_executor
from velflow.engine.planner import Call, Pending, Stage
from velflow.engine.progress import report
from velflow.engine.stage_results import StageResults
from velflow.engine.task_queue import PlannedTask, TaskQueue
from velflow.files.locations import redact

#: Seconds to wait before each further attempt at a block.
RETRY_DELAYS = (0.25, 1.0, 4.0)
_STARTED_AT_ONCE = 32  # tasks, before looking for those that have ended

logger = logging.getLogger(__name__)


def run_calls(
    function: Callable[..., Any],
    calls: Iterable[Sequence[Any]],
    activity: str,
    describe: Callable[[int], str],
) -> Iterator[tuple[int, Any]]:
    """Run ``function(*call)`` for each of `calls`, as `run_blocks` does.

    Arguments are plain values, or `Pending` ones such as `velflow.graph.rows` gives.
    """
    listed = calls if isinstance(calls, Sequence) else list(calls)
    return run_blocks(lambda index: Call(function, *listed[index]), len(listed), activity, describe)


def run_blocks(
    block_at: Callable[[int], Pending],
    count: int,
    activity: str,
    describe: Callable[[int], str],
    *,
    already_done: int = 0,
    stage_results: StageResults | None = None,
    commit: Callable[[Any], Any] | None = None,
) -> Iterator[tuple[int, Any]]:
    """Compute `count` blocks on the current cluster, yielding ``(index, result)`` as each ends.

    ``block_at(index)`` is asked as the run goes, and blocks that follow each other may share a
    task. What several need is computed once, if there are `stage_results` to keep it in. Each
    result passes through `commit`, which may wait for the disk while its thread goes on.

    An `InputError` is raised at once. Any other is retried, and at last becomes a `RunError` that
    names the block by ``describe(index)``. Results pass through the scheduler: keep them small.
    """
    if not count:
        return
    tasks = TaskQueue(Stage(activity, already_done + count), count, block_at, stage_results)
    with current_executor(count) as executor:
        report(activity, already_done, already_done + count)
        run = _Run(executor, tasks, describe, commit)
        try:
            yield from run.results()
        finally:
            run.cancel()
    tasks.end_stages()


def in_order(ended: Iterator[tuple[int, Any]]) -> Iterator[Any]:
    """The results of a run by their index, so that what is made of them is alike on any cluster.

    An `InputError` that a block returns is raised in its turn: of several, always the first.
    """
    early, due = {}, 0
    with closing(ended):  # type: ignore[type-var]  # it is a generator, which cancels its tasks
        for index, result in ended:
            early[index] = result
            while due in early:
                if isinstance(result := early.pop(due), InputError):
                    raise result
                yield result
                due += 1


class _Run:
    def __init__(
        self,
        executor: Executor,
        tasks: TaskQueue,
        describe: Callable[[int], str],
        commit: Callable[[Any], Any] | None,
    ) -> None:
        self._executor, self._tasks = executor, tasks
        self._describe, self._commit = describe, commit
        self._retries: list[tuple[float, int, PlannedTask]] = []  # a heap, by when each is due
        self._serial = itertools.count()
        self._running: dict[PlannedTask, Any] = {}
        # Earlier attempts on slow workers. They keep running beside the latest one: otherwise, on
        # slow storage, every attempt could be cancelled just before it finished.
        self._slow_attempts: dict[PlannedTask, list[Any]] = defaultdict(list)
        self._ended: queue.SimpleQueue[tuple[PlannedTask, Any]] = queue.SimpleQueue()

    def results(self) -> Iterator[tuple[int, Any]]:
        while self._tasks.unstarted or self._retries or self._running:
            has_more = self._start_due_tasks()
            self._check_workers()
            try:
                ended = [self._ended.get(timeout=0 if has_more else POLL_SECONDS)]
            except queue.Empty:
                continue
            ended += [self._ended.get() for _ in range(min(self._ended.qsize(), _STARTED_AT_ONCE))]
            self._executor.prefetch([future for _, future in ended])
            for task, future in ended:
                yield from self._take_in(task, future)

    def cancel(self) -> None:
        slow = itertools.chain.from_iterable(self._slow_attempts.values())
        self._executor.cancel([*self._running.values(), *slow])

    def _take_in(self, task: PlannedTask, future: Any) -> Iterator[tuple[int, Any]]:
        is_latest = self._running.get(task) is future
        if not (is_latest or future in self._slow_attempts.get(task, ())):
            return
        try:
            results, seconds = self._executor.result(future)
        except Stranded:
            self._start_again([task] if is_latest else [])
        except Exception as error:
            if is_latest:
                self._retry_or_raise(task, error)
        else:
            self._forget(task)
            yield from self._tasks.finished(task, results, seconds)

    def _forget(self, task: PlannedTask) -> None:
        self._executor.cancel([self._running.pop(task), *self._slow_attempts.pop(task, ())])

    def _check_workers(self) -> None:
        if self._executor.tend(self._tasks.unstarted, len(self._running) + len(self._retries)):
            stranded = self._executor.is_stranded
            self._start_again([task for task, future in self._running.items() if stranded(future)])

    def _start_again(self, tasks: Sequence[PlannedTask]) -> None:
        for task in tasks:
            self._slow_attempts[task].append(self._running[task])
            self._start(task)
        if tasks:
            others = sum(len(task.blocks) for task in tasks) - 1
            more = f" and {others} more blocks" if others else ""
            logger.warning("%s%s: starting again on another worker.", self._named(tasks[0]), more)

    def _start_due_tasks(self) -> bool:
        """Start some, and say whether more might start at once."""
        while self._retries and self._retries[0][0] <= time.monotonic():
            self._start(heapq.heappop(self._retries)[-1])
        capacity = self._executor.capacity()
        for _ in range(_STARTED_AT_ONCE):
            # Tasks awaiting a retry count as in flight, so that one fault does not fail them all.
            is_full = len(self._running) + len(self._retries) >= capacity
            if is_full or not (task := self._tasks.next_task(capacity)):
                return False
            self._start(task)
        return True

    def _start(self, task: PlannedTask) -> None:
        commit = self._commit if task.stage is self._tasks.stage else None
        work = Work(task.program, self._tasks.given(task), list(task.persisted), commit)
        future = self._running[task] = self._executor.submit(work, list(task.persisted.values()))
        future.add_done_callback(lambda future: self._ended.put((task, future)))

    def _named(self, task: PlannedTask) -> str:
        block = self._describe(task.blocks[0].number)
        return block if task.stage is self._tasks.stage else f"{block} ({task.stage.activity})"

    def _retry_or_raise(self, task: PlannedTask, error: Exception) -> None:
        if isinstance(error, InputError | ClusterError):
            raise error
        self._forget(task)
        self._check_workers()  # a lost scheduler fails every block
        cause = redact(f"{type(error).__name__}: {error}").rstrip(".")
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(
                f"The disk is full, at {self._named(task)} ({cause}). Free some space."
            ) from error
        if len(task.blocks) > 1:  # one by one, to keep the good blocks and name a bad one
            more = f"{self._named(task)} or one of {len(task.blocks) - 1} more blocks"
            logger.warning("%s failed (%s); trying each again.", more, cause)
            for block in task.blocks:
                self._tasks.add(task.stage, [block])
            return
        task.failures += 1
        if task.failures > len(RETRY_DELAYS):
            raise RunError(f"{self._named(task)} failed {task.failures} times. {cause}.") from error
        delay = RETRY_DELAYS[task.failures - 1]
        logger.warning("%s failed (%s); trying again in %g s.", self._named(task), cause, delay)
        heapq.heappush(self._retries, (time.monotonic() + delay, next(self._serial), task))
