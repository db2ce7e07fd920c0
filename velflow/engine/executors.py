"""Where tasks run: on a `distributed` cluster or, when there is none, on this process's threads."""

from __future__ import annotations

import logging
import pickle
import secrets
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Protocol

import cloudpickle
import dask.config
import dask.core
from dask.system import CPU_COUNT
from dask.typing import Key
from dask.utils import key_split, parse_timedelta

from velflow._errors import InputError, RunError
from velflow.engine.cluster import current_client, is_own
from velflow.engine.fusion import Group
from velflow.engine.preflight import check_cluster, code_identity, thread_count

if TYPE_CHECKING:
    from distributed import Client

# One block computing, one waiting for the disk and one ready to start.
_BLOCKS_PER_THREAD = 3
_CENSUS_SECONDS = 1.0

logger = logging.getLogger(__name__)


class Executor(Protocol):
    def submit(self, key: Key, group: Group, needs: Sequence[Any]) -> Any:
        """A future for `key`; `needs` are futures for the group's needs."""

    def capacity(self) -> int:
        """How many blocks to keep in flight."""

    def has_failed(self, future: Any) -> bool: ...

    def check_health(self) -> None:
        """Raise if there is no point in waiting."""

    def cancel(self, futures: Sequence[Any]) -> None: ...


@contextmanager
def current_executor(blocks: int) -> Iterator[Executor]:
    """The executor for so many `blocks`: the current Dask client, or threads if there is none."""
    client = current_client(blocks)
    if client is not None:
        check_cluster(client)
        yield _Cluster(client)
        return
    threads = dask.config.get("num_workers", None) or CPU_COUNT
    pool = ThreadPoolExecutor(threads)
    try:
        yield _Threads(pool, threads)
    except Exception:
        pool.shutdown()
        raise
    finally:
        pool.shutdown(wait=False)  # Ctrl-C does not wait for a long block


def step_aside() -> None:
    """Let this worker start its next task while the current one waits for the disk."""
    if "distributed" in sys.modules:
        from distributed import secede

        with suppress(ValueError):  # not on a worker
            secede()


class _Threads:
    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        self._pool, self._threads = pool, threads

    def submit(self, key: Key, group: Group, needs: Sequence[Any]) -> Any:
        # The pool starts tasks in order, so whatever this one waits for has begun.
        return self._pool.submit(lambda: _compute(key, group, [need.result() for need in needs]))

    def capacity(self) -> int:
        return _BLOCKS_PER_THREAD * self._threads

    def has_failed(self, future: Any) -> bool:
        return future.done() and future.exception() is not None

    def check_health(self) -> None:
        pass

    def cancel(self, futures: Sequence[Any]) -> None:
        for future in futures:
            future.cancel()


class _Cluster:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._code = None if is_own(client) else code_identity()
        self._threads = 0
        self._counted = -_CENSUS_SECONDS
        self._staffed = time.monotonic()

    def submit(self, key: Key, group: Group, needs: Sequence[Any]) -> Any:
        # A fresh name, or the scheduler would answer a retry with the failure that it remembers.
        name = f"velflow-{key_split(key)}-{secrets.token_hex(8)}"
        payload = cloudpickle.dumps((key, group))
        return self._client.submit(_compute_on_worker, self._code, payload, *needs, key=name)

    def capacity(self) -> int:
        now = time.monotonic()
        if now - self._counted >= _CENSUS_SECONDS:
            threads = thread_count(self._client)
            if self._threads and not threads:
                logger.warning("The cluster has no workers left; waiting for some to join.")
            self._threads, self._counted = threads, now
            self._staffed = now if threads else self._staffed
        return _BLOCKS_PER_THREAD * max(self._threads, 1)

    def has_failed(self, future: Any) -> bool:
        return future.status in ("error", "cancelled")

    def check_health(self) -> None:
        self.capacity()
        patience = parse_timedelta(dask.config.get("velflow.worker-loss-timeout", "10 minutes"))
        if not self._threads and time.monotonic() - self._staffed > patience:
            raise RunError(f"The cluster has had no workers for {patience:g} s. Start some.")

    def cancel(self, futures: Sequence[Any]) -> None:
        # Not `cancel`, which would also take results that the user has persisted.
        for future in futures:
            if str(future.key).startswith("velflow-"):
                future.release()


def _compute(key: Key, group: Group, needs: Sequence[Any]) -> Any:
    return dask.core.get(group.graph, [key], dict(zip(group.needs, needs, strict=True)))[0]


def _compute_on_worker(code: str | None, payload: bytes, *needs: Any) -> Any:
    # A worker may have joined since the check at the start.
    if code is not None and code != code_identity():
        raise InputError(
            f"A worker that joined runs velflow {code_identity()}, not {code}. "
            "Install the same velflow on every worker."
        )
    key, group = pickle.loads(payload)
    return _compute(key, group, needs)
