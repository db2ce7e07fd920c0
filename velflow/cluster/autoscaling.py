"""Telling a cluster how much work is waiting, so that it can add workers."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_NO_WORKER = "velflow-no-such-worker"
_BASE_PLACEHOLDERS, _PLACEHOLDERS_PER_THREAD = 200, 2  # together, the most at one time


class WorkerSupply:
    """Where a cluster's workers come from. This base is velflow's local cluster, of fixed size."""

    #: Whether velflow started the workers, and so may restart them.
    may_restart = True
    #: Whether they are sure to have this process's code and paths.
    shares_environment = True

    def show_work(self, name: str, unstarted: int, started: int, threads: int) -> None:
        """Report the unfinished blocks, their tasks' `name`, and the workers' current `threads`."""

    def describe_pending(self, ask_scheduler: Callable[..., Any]) -> str | None:
        """A message about the workers that an empty cluster expects. Raises if none can come."""
        return None


class ExternalSupply(WorkerSupply):
    """A cluster that someone else started, and which may be adaptive.

    Dask sizes such a cluster by its waiting tasks, but velflow submits only a few blocks at a time.
    So each block not yet submitted gets a placeholder: an empty task that no worker may run. It is
    named like the blocks, so Dask expects it to take as long as they do.
    """

    may_restart = shares_environment = False

    def __init__(self, client: Client) -> None:
        self._client = client
        self._placeholders: list[Any] = []

    def show_work(self, name: str, unstarted: int, started: int, threads: int) -> None:
        wanted = min(unstarted, _BASE_PLACEHOLDERS + _PLACEHOLDERS_PER_THREAD * threads)
        while len(self._placeholders) > wanted:
            self._placeholders.pop().release()
        if missing := wanted - len(self._placeholders):
            keys = [task_key(name) for _ in range(missing)]
            self._placeholders += self._client.map(
                int, range(missing), key=keys, workers=[_NO_WORKER], pure=False
            )

    def describe_pending(self, ask_scheduler: Callable[..., Any]) -> str | None:
        # A cluster object, in whichever process, leaves its class's name with the scheduler.
        manager = ask_scheduler("get_metadata", keys=["cluster-manager-info"], default={})
        if "type" not in manager:
            return None
        return f"The {manager['type'].rpartition('.')[2]} has no workers yet"


def task_key(name: str) -> str:
    """A unique task key. Under an old key, the scheduler would answer a retry with the failure."""
    # Dask groups tasks by the words before the first that is not all letters.
    return f"velflow-{name}-0{secrets.token_hex(8)}"
