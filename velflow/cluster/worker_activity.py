"""On a worker: how long its blocks have gone without using the processor.

A long inversion or a first compilation keeps its thread busy. A block that waits for a dead file
server does not, although its worker's heartbeat goes on. The heartbeat carries this figure.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from velflow.kernels import compiling

#: The figure's name among a worker's metrics.
IDLE_METRIC = "velflow_idle_seconds"
#: Whether the worker is compiling kernels.
COMPILING_METRIC = "velflow_is_compiling"
_MIN_CPU_SECONDS = 0.001  # less than this is only a waiting thread waking up


class _Activity:
    def __init__(self) -> None:
        self.clocks: dict[int, int | None] = {}
        self.worked_at = time.monotonic()
        self._used = 0.0

    def idle_seconds(self, _worker: object) -> float | None:
        """None while no block is running."""
        clocks = list(self.clocks.values())
        if not clocks:
            return None
        used = sum(time.process_time() if c is None else time.clock_gettime(c) for c in clocks)
        if abs(used - self._used) > _MIN_CPU_SECONDS:
            self.worked_at = time.monotonic()
        self._used = used
        return time.monotonic() - self.worked_at


_activity = _Activity()


@contextmanager
def running_block() -> Iterator[None]:
    """Count this thread's processor time as work. Without thread clocks, the process's."""
    from distributed import get_worker

    get_worker().metrics[IDLE_METRIC] = _activity.idle_seconds
    get_worker().metrics[COMPILING_METRIC] = lambda _: compiling.is_under_way()
    thread, clock = threading.get_ident(), None
    with suppress(AttributeError):
        clock = time.pthread_getcpuclockid(thread)
    _activity.clocks[thread], _activity.worked_at = clock, time.monotonic()
    try:
        yield
    finally:
        del _activity.clocks[thread]
        _activity.worked_at = time.monotonic()
