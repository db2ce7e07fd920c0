"""Where a cluster's workers come from, and how it learns that more would be welcome."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_NO_WORKER = "velflow-no-such-worker"
_LEAST_SHOWN, _SHOWN_PER_THREAD = 200, 50


class WorkerSupply:
    """That of velflow's own local cluster, whose size is fixed."""

    #: Whether velflow started the workers, and so may restart them.
    is_ours = True
    #: Whether they are sure to have this process's code and paths.
    is_alike = True

    def show_work(self, name: str, unstarted: int, started: int, threads: int) -> None:
        """So many blocks are left, of tasks called `name`, for the `threads` that there are."""

    def on_their_way(self, ask_scheduler: Callable[..., Any]) -> str | None:
        """In words, the workers that an empty cluster expects. Raises if none can come."""
        return None


class OutsideSupply(WorkerSupply):
    """That of a cluster that someone else started, and which may be adaptive.

    Dask sizes such a cluster by the tasks that wait, but it is given only a few blocks at a time.
    So each of the others has a stand-in: an empty task that no worker may run, named like the
    blocks, whose measured duration Dask therefore gives it.
    """

    is_ours = is_alike = False

    def __init__(self, client: Client) -> None:
        self._client = client
        self._stand_ins: list[Any] = []

    def show_work(self, name: str, unstarted: int, started: int, threads: int) -> None:
        wanted = min(unstarted, _LEAST_SHOWN + _SHOWN_PER_THREAD * threads)
        while len(self._stand_ins) > wanted:
            self._stand_ins.pop().release()
        if lacking := wanted - len(self._stand_ins):
            keys = [task_key(name) for _ in range(lacking)]
            self._stand_ins += self._client.map(
                int, range(lacking), key=keys, workers=[_NO_WORKER], pure=False
            )

    def on_their_way(self, ask_scheduler: Callable[..., Any]) -> str | None:
        # A cluster object, in whichever process, leaves its class's name with the scheduler.
        manager = ask_scheduler("get_metadata", keys=["cluster-manager-info"], default={})
        if "type" not in manager:
            return None
        return f"The {manager['type'].rpartition('.')[2]} has no workers yet"


def task_key(name: str) -> str:
    """A fresh key, or the scheduler would answer a retry with the failure that it remembers."""
    # Dask groups tasks by the words before the first that is not all letters.
    return f"velflow-{name}-0{secrets.token_hex(8)}"
