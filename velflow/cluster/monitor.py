"""Watching a cluster while velflow waits for it. Each wait has a time limit and a message."""

from __future__ import annotations

import asyncio
import concurrent.futures
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from velflow._errors import RunError
from velflow.cluster.worker_activity import COMPILING_METRIC
from velflow.cluster.worker_health import SYMPTOMS, Trouble, WorkerHealth
from velflow.kernels import compiling

if TYPE_CHECKING:
    from distributed import Client

    from velflow.cluster.autoscaling import WorkerSupply

#: Each limit's default. `DASK_VELFLOW__WORKER_TIMEOUT` sets `worker-timeout`, and so on.
_LIMITS = {
    "connect-timeout": "10 s",
    "scheduler-timeout": "60 s",
    "straggler-timeout": "20 s",
    "worker-timeout": "10 minutes",
    "worker-loss-timeout": "10 minutes",
    "queue-timeout": "24 hours",
}
POLL_SECONDS = 0.2
_FIRST_REMINDER_SECONDS, _LONGEST_SILENCE_SECONDS = 30, 600

logger = logging.getLogger(__name__)


class ClusterError(RunError):
    """The cluster as a whole has failed, so that trying a block again cannot help."""


def limit(name: str) -> float:
    """The setting `velflow.NAME`, in seconds."""
    import dask.config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get(f"velflow.{name}", _LIMITS[name])))


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"


class ClusterMonitor:
    """Tracks one client's workers. Code that waits for them must keep calling `poll`."""

    def __init__(self, client: Client, supply: WorkerSupply) -> None:
        self.client, self.supply, self.health = client, supply, WorkerHealth()
        #: The workers, and "the scheduler", that are known to run this Python and this velflow.
        self.checked: set[str] = set()
        self._has_had_workers = False
        self._restart_at: dict[str, float] = {}
        self.note_progress()

    def note_progress(self) -> None:
        """Restart the clock of the current wait."""
        self._waited, self._next_reminder = 0.0, 0.0

    def poll(self) -> bool:
        """Update `health` if that is due, and return whether it was. Raises at a time limit."""
        health = self.health
        elapsed = time.monotonic() - health.updated_at
        if elapsed < (health.interval if health.healthy else POLL_SECONDS) and self._is_connected():
            return False
        known, had_workers = health.troubled, bool(health.healthy)
        workers = self.ask_scheduler("identity")["workers"]
        health.update(workers, limit("straggler-timeout"))
        if any(worker["metrics"].get(COMPILING_METRIC) for worker in workers.values()):
            compiling.announce()
        self._has_had_workers |= bool(workers)
        self._handle_troubled_workers(known)
        if health.is_computing or had_workers != bool(health.healthy):
            self.note_progress()
        if not health.is_computing:
            # The first poll counts as an instant, which marks the wait as begun.
            self._keep_waiting(min(elapsed, 2 * health.interval) if self._waited else 1e-9)
        return True

    def start(self, request: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        """Start a request on the client's event loop, without waiting for the answer."""

        async def ask() -> Any:
            return await request()

        if not self._is_connected():
            raise _scheduler_lost()
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(ask(), loop.asyncio_loop)

    def ask_scheduler(self, operation: str, **arguments: Any) -> Any:
        """The scheduler's answer to one of Dask's own requests, which carry no code."""
        try:
            return self.await_scheduler(
                lambda: getattr(self.client.scheduler, operation)(**arguments)
            )
        except (OSError, RuntimeError, AttributeError, concurrent.futures.CancelledError) as error:
            raise _scheduler_lost() from error

    def await_scheduler(self, request: Callable[[], Awaitable[Any]]) -> Any:
        """Wait, within the scheduler's time limit, for a `request` that involves no worker."""
        answer, timeout = self.start(request), limit("scheduler-timeout")
        polls = max(round(timeout / POLL_SECONDS), 1)
        try:
            for poll in range(polls):
                if concurrent.futures.wait([answer], POLL_SECONDS).done:
                    return answer.result()
                if not self._is_connected():
                    raise _scheduler_lost()
                if poll == polls // 6:
                    logger.warning(
                        "Waiting up to %s for the Dask scheduler to answer.", duration(timeout)
                    )
        finally:
            answer.cancel()
        raise ClusterError(
            f"The Dask scheduler has not answered for {duration(timeout)}. "
            "Check that it is running."
        )

    def _is_connected(self) -> bool:
        return self.client.status == "running"

    def _handle_troubled_workers(self, known: Mapping[str, Trouble]) -> None:
        now, timeout, troubled = time.monotonic(), limit("straggler-timeout"), self.health.troubled
        self._restart_at = {name: at for name, at in self._restart_at.items() if name in troubled}
        for address, trouble in troubled.items():
            if known.get(address) != trouble:
                logger.warning(
                    "Worker %s %s for over %s. It gets no blocks until it recovers.",
                    address,
                    SYMPTOMS[trouble],
                    duration(timeout),
                )
                # Restart only our own workers, and not those that are waiting for storage.
                will_restart = self.supply.may_restart and trouble != "stuck"
                self._restart_at[address] = now + timeout if will_restart else math.inf
            elif now > self._restart_at[address]:
                logger.warning("Worker %s has not recovered. Restarting it.", address)
                self._restart_at[address] = math.inf
                self.start(partial(self._restart, address))

    async def _restart(self, address: str) -> None:
        with suppress(Exception):  # the worker is avoided in any case
            await self.client.scheduler.restart_workers(
                workers=[address], wait_for_workers=False, stimulus_id="velflow-restart"
            )

    def _keep_waiting(self, elapsed: float) -> None:
        """While no block is being computed: log the reason at intervals, and raise at the limit."""
        self._waited += elapsed
        if self.health.healthy and self._waited < _FIRST_REMINDER_SECONDS:
            return
        cause, remedy, setting = self._diagnose()
        if self._waited > limit(setting):
            variable = f"DASK_VELFLOW__{setting.upper().replace('-', '_')}"
            raise ClusterError(
                f"{cause}. {remedy}, or wait longer than {duration(limit(setting))}: "
                f"{variable}={max(round(3 * limit(setting) / 60), 10)}minutes."
            )
        if self._waited >= self._next_reminder:
            waited = f" ({duration(round(self._waited))} so far)" if self._waited >= 1 else ""
            logger.warning("%s. Waiting up to %s%s.", cause, duration(limit(setting)), waited)
            pause = min(max(self._waited, _FIRST_REMINDER_SECONDS), _LONGEST_SILENCE_SECONDS)
            self._next_reminder = self._waited + pause

    def _diagnose(self) -> tuple[str, str, str]:
        """What we are waiting for, what the user can do, and the limit that applies."""
        if self.health.healthy:
            cause = "The cluster's workers are busy with other work"
            return cause, "Use another cluster", "queue-timeout"
        if self.health.troubled:
            address, trouble = next(iter(self.health.troubled.items()))
            remedy = "Allow 1 GB for each worker thread" if trouble == "paused" else "Mend it"
            cause = f"No worker is fit for work: {address} {SYMPTOMS[trouble]}"
            return cause, remedy, "worker-loss-timeout"
        if expected := self.supply.describe_pending(self.ask_scheduler):
            return expected, "Look at the queue and the workers' logs", "queue-timeout"
        return (
            f"The scheduler at {self.client.scheduler.address} has no workers",
            "Start some with `dask worker ADDRESS`",
            "worker-loss-timeout" if self._has_had_workers else "worker-timeout",
        )


def _scheduler_lost() -> ClusterError:
    return ClusterError("Lost the connection to the Dask scheduler. Check that it is running.")
