"""Getting a cluster: a local one of our own, an existing one, or the caller's Dask client.

Nothing heavy is imported here until a cluster is needed, which bad input and an up-to-date job
never do.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from velflow._errors import InputError, RunError
from velflow.files.locations import redact

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
#: Up to this many blocks, threads gain more by starting at once than they lose to Python's lock.
_FEW_BLOCKS = 16


@dataclass
class _Request:
    workers: int | None
    scheduler: str | None
    client: Client | None = None
    cleanup: ExitStack = field(default_factory=ExitStack)


_request: ContextVar[_Request | None] = ContextVar("request", default=None)


@contextmanager
def use_cluster(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run the steps inside on a local cluster of `workers`, or on the cluster at `scheduler`.

    `scheduler` is an address or a scheduler file. The cluster is started, or joined, when the
    first task needs it. With neither, work of a few blocks is done on this process's threads.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers for a local cluster or --scheduler for another, not both.")
    request = _Request(workers, scheduler)
    token = _request.set(request)
    try:
        with request.cleanup:
            yield
    finally:
        _request.reset(token)


def current_client(blocks: int = 0) -> Client | None:
    """The client for so many `blocks` of work: that of `use_cluster`, or else the caller's own."""
    request = _request.get()
    if request is None:
        return _callers_client()
    if request.client is None and (request.workers or request.scheduler or blocks > _FEW_BLOCKS):
        from velflow.engine.local_cluster import local_client

        request.client = request.cleanup.enter_context(
            _remote_client(request.scheduler)
            if request.scheduler
            else local_client(request.workers)
        )
    return request.client


def is_own(client: Client) -> bool:
    """Whether velflow started this client's workers, which then need no checking."""
    request = _request.get()
    return request is not None and request.scheduler is None and request.client is client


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

    # The client logs tracebacks for what the engine reports in a line.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    place: dict[str, Any] = {"address": scheduler}
    if Path(scheduler).is_file():
        place = {"address": _address_in(Path(scheduler))}
    elif ":" not in scheduler:
        raise InputError(
            f"--scheduler {scheduler} is neither a scheduler file nor an address "
            "such as tcp://host:8786."
        )
    patience = dask.config.get("velflow.connect-timeout", _CONNECT_SECONDS)
    try:
        client = Client(**place, timeout=patience, set_as_default=False)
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
