"""Checking, before work starts, that a cluster can do it."""

from __future__ import annotations

import asyncio
import hashlib
import logging
import os
import time
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import dask.config
from dask.utils import parse_timedelta

from velflow._errors import InputError, RunError
from velflow._version import __version__
from velflow.engine.cluster import current_client, is_own
from velflow.files.locations import display, is_local, redact, resolve

if TYPE_CHECKING:
    from distributed import Client

_ANSWER_SECONDS = 60

logger = logging.getLogger(__name__)


@cache
def code_identity() -> str:
    """The version and a digest of the source, since two checkouts can share a version."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__} ({digest.hexdigest()[:8]})"


def thread_count(client: Client) -> int:
    """How many tasks the cluster can run at once. Raises if the scheduler is gone."""

    async def ask() -> int:
        answer = asyncio.ensure_future(client.scheduler.ncores())
        deadline = time.monotonic() + _ANSWER_SECONDS
        while not answer.done() and client.status == "running" and time.monotonic() < deadline:
            await asyncio.wait([answer], timeout=0.2)
        if answer.cancel():
            raise TimeoutError
        return sum(answer.result().values())

    try:
        if client.status == "running":
            return client.sync(ask)
    except (OSError, RuntimeError, AttributeError, asyncio.CancelledError):
        pass
    raise RunError("Lost the connection to the Dask scheduler. Check that it is running.")


def check_cluster(client: Client) -> None:
    """Raise unless the cluster has workers, and they and the scheduler run this velflow."""
    if is_own(client):
        return
    _wait_for_a_worker(client)

    def installed() -> str:
        # Nested, so that it travels whole to a process that cannot import this module.
        try:
            from velflow.engine.preflight import code_identity
        except ImportError as error:
            return f"no velflow ({error})"
        return f"velflow {code_identity()}"

    found = client.run(installed, on_error="ignore") | {
        "the scheduler": client.run_on_scheduler(installed)
    }
    wanted = f"velflow {code_identity()}"
    if wrong := {name: f"has {code}" for name, code in found.items() if code != wanted}:
        raise InputError(
            f"This is {wanted}, but {_listed(wrong)}\nInstall the same velflow everywhere."
        )


def check_access(reads: Sequence[str], marker: str | None = None) -> None:
    """Raise unless every worker sees the files `reads`, and can write beside the file `marker`."""
    client = current_client()
    if client is None or is_own(client):
        return
    check_cluster(client)

    async def look() -> str | None:
        return await asyncio.to_thread(_access_fault, reads, marker)

    faults = {name: fault for name, fault in client.run(look, on_error="ignore").items() if fault}
    if faults:
        raise InputError(
            f"Of the cluster's workers, {_listed(faults)}\nEvery worker needs the same paths on a "
            "shared file system, or its own credentials for the object store."
        )


def _wait_for_a_worker(client: Client) -> None:
    if thread_count(client):
        return
    patience = parse_timedelta(dask.config.get("velflow.worker-timeout", "15 seconds"))
    logger.warning("The cluster has no workers yet; waiting up to %g s.", patience)
    demand = client.submit(int, pure=False)  # an adaptive cluster grows only for waiting tasks
    deadline = time.monotonic() + patience
    while not thread_count(client):
        if time.monotonic() > deadline:
            raise RunError(
                f"The scheduler at {client.scheduler.address} has no workers. Start some with "
                "`dask worker ADDRESS`, or wait longer: DASK_VELFLOW__WORKER_TIMEOUT=10minutes."
            )
        time.sleep(0.1)
    demand.release()


def _access_fault(reads: Sequence[str], marker: str | None) -> str | None:
    for role, url in [*(("input", url) for url in reads), ("output", marker)]:
        if url is None:
            continue
        try:
            filesystem, path = resolve(url)
            filesystem.cat_file(path, 0, 1)
        except Exception as error:
            return f"cannot see the {role}, {display(url)} ({type(error).__name__})"
    if marker and is_local(marker) and not os.access(Path(marker).parent, os.W_OK):
        return f"may not write the output, {Path(marker).parent}"
    return None


def _listed(faults: Mapping[str, str]) -> str:
    name, fault = next(iter(faults.items()))
    more = f", and {len(faults) - 1} more are wrong too" if len(faults) > 1 else ""
    return redact(f"{name} {fault}{more}.")
