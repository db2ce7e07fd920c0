"""Getting a cluster: one of our own, an existing one, or the caller's Dask client.

`distributed` is slow to import, so that waits until a cluster is needed. Bad input and an
up-to-date job never need one.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from velflow._errors import InputError, RunError
from velflow.cluster.autoscaling import ExternalSupply, WorkerSupply
from velflow.cluster.local import SHORT_LOGS, local_client, quieten_dask
from velflow.cluster.managed import ClusterRecipe, managed_client
from velflow.cluster.monitor import ClusterMonitor, limit
from velflow.files.locations import redact

if TYPE_CHECKING:
    from distributed import Client

#: For so few blocks, starting worker processes would cost more than threads lose to the GIL.
_MAX_BLOCKS_ON_THREADS = 16


@dataclass
class _Request:
    workers: int | None
    scheduler: str | None
    recipe: ClusterRecipe | None
    monitor: ClusterMonitor | None = None
    cleanup: ExitStack = field(default_factory=ExitStack)

    def open(self) -> ClusterMonitor:
        enter = self.cleanup.enter_context
        if self.recipe:
            return ClusterMonitor(*enter(managed_client(self.recipe)))
        if self.scheduler:
            client = enter(_remote_client(self.scheduler))
            return ClusterMonitor(client, ExternalSupply(client))
        return ClusterMonitor(enter(local_client(self.workers)), WorkerSupply())


_request: ContextVar[_Request | None] = ContextVar("request", default=None)
_is_cluster_shunned = ContextVar("is_cluster_shunned", default=False)


@contextmanager
def use_cluster(
    workers: int | None = None, scheduler: str | None = None, recipe: ClusterRecipe | None = None
) -> Iterator[None]:
    """Run the steps inside on a local cluster of `workers`, at `scheduler`, or by a `recipe`.

    `scheduler` is an address or a scheduler file. The cluster is started, or joined, when the
    first task needs it. With none of the three, a few blocks are done on this process's threads,
    and more on a local cluster.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers for a local cluster or --scheduler for another, not both.")
    request = _Request(workers, scheduler, recipe)
    token = _request.set(request)
    try:
        with request.cleanup:
            yield
    finally:
        _request.reset(token)


@contextmanager
def without_cluster() -> Iterator[None]:
    """Run the steps inside on this process's threads, whatever cluster is open."""
    token = _is_cluster_shunned.set(True)
    try:
        yield
    finally:
        _is_cluster_shunned.reset(token)


def current_monitor(blocks: int = 0) -> ClusterMonitor | None:
    """The monitor of `use_cluster`'s cluster or the caller's; None to run `blocks` on threads."""
    if _is_cluster_shunned.get():
        return None
    request = _request.get()
    if request is None:
        client = _callers_client()
        return ClusterMonitor(client, ExternalSupply(client)) if client else None
    is_asked_for = request.workers or request.scheduler or request.recipe
    if request.monitor is None and (is_asked_for or blocks > _MAX_BLOCKS_ON_THREADS):
        request.monitor = request.open()
    return request.monitor


def _callers_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None


@contextmanager
def _remote_client(scheduler: str) -> Iterator[Client]:
    import dask.config
    from distributed import Client

    quieten_dask()
    place: dict[str, Any] = {"address": scheduler}
    if Path(scheduler).is_file():
        place = {"address": _address_in(Path(scheduler))}
    elif ":" not in scheduler:
        raise InputError(
            f"--scheduler {scheduler} is neither a scheduler file nor an address "
            "such as tcp://host:8786."
        )
    try:
        with dask.config.set(SHORT_LOGS):
            client = Client(**place, timeout=limit("connect-timeout"), set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause = redact(str(error.__cause__ or error)).rstrip(".")
        raise RunError(
            f"Cannot reach the Dask scheduler at {redact(place['address'])}: {cause}.\n"
            "Check the address and, for tls://, the certificates in Dask's distributed.comm.tls."
        ) from error
    try:
        yield client
    finally:
        if client.status == "running":
            client.close()


def _address_in(scheduler_file: Path) -> str:
    import json

    try:
        return str(json.loads(scheduler_file.read_bytes())["address"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{scheduler_file} is not a scheduler file. "
            "`dask scheduler --scheduler-file PATH` writes one."
        ) from None
