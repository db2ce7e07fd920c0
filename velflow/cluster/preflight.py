"""Checking, before work starts, that a cluster can do it.

No function is sent as bytecode, which would crash another minor version of Python. The versions
are checked first, by Dask's own requests, and after that functions are sent by name.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import logging
import os
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from velflow._code_identity import code_identity
from velflow._errors import InputError, VelflowError
from velflow._version import __version__
from velflow.cluster.connect import current_monitor, without_cluster
from velflow.cluster.monitor import POLL_SECONDS, ClusterMonitor, limit
from velflow.files.locations import display, is_local, redact
from velflow.files.storage import file_status

_SCHEDULER = "the scheduler"
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

logger = logging.getLogger(__name__)


def installed_velflow() -> str:
    """What must match on every worker. Two checkouts can share a version, hence the digest."""
    return f"{__version__} ({code_identity('cluster', 'figures')}) on Python {_PYTHON}"


def check_cluster(monitor: ClusterMonitor, blocks: int = 1) -> None:
    """Raise unless the scheduler and the workers run this Python and this velflow.

    If there is no worker, this tells the cluster that `blocks` are ready, and waits for one.
    """
    monitor.note_progress()
    monitor.poll()
    if monitor.supply.shares_environment:
        return
    client = monitor.client
    if _SCHEDULER not in monitor.checked:
        _check_python({_SCHEDULER: monitor.ask_scheduler("versions")})
        try:
            code = monitor.await_scheduler(lambda: client.run_on_scheduler(installed_velflow))
        except VelflowError:
            raise
        except Exception as error:
            code = error
        _check_code({_SCHEDULER: code})
        monitor.checked.add(_SCHEDULER)
    _wait_for_a_worker(monitor, blocks)
    new = set(monitor.health.healthy) - monitor.checked
    versions = _ask_workers(
        monitor, new, partial(client.scheduler.broadcast, msg={"op": "versions"})
    )
    versions = {name: found for name, found in versions.items() if isinstance(found, dict)}
    _check_python(versions)
    _check_code(_ask_workers(monitor, versions, partial(client.run, installed_velflow)))
    monitor.checked |= new


def check_access(reads: Sequence[str], marker: str | None = None) -> None:
    """Raise unless every worker sees the files `reads`, and can write beside the file `marker`."""
    monitor = current_monitor()
    if monitor is None or monitor.supply.shares_environment:
        return
    check_cluster(monitor)
    request = partial(monitor.client.run, _look_for_files, list(reads), marker)
    answers = _ask_workers(monitor, monitor.checked & set(monitor.health.healthy), request)
    if faults := {name: fault for name, fault in answers.items() if isinstance(fault, str)}:
        raise InputError(
            f"Of the cluster's workers, {_summary(faults)}\nEvery worker needs the same paths on a "
            "shared file system, or its own credentials for the object store."
        )


def where_reachable(
    doing: str, reads: Sequence[str], marker: str | None = None
) -> AbstractContextManager[None]:
    """Work inside on the current cluster or, if that fails `check_access`, in this process."""
    try:
        check_access(reads, marker)
    except InputError as error:
        logger.warning("%s without the cluster. %s", doing, error)
        return without_cluster()
    return nullcontext()


def _wait_for_a_worker(monitor: ClusterMonitor, blocks: int) -> None:
    if monitor.health.healthy:
        return
    monitor.supply.show_work("waiting", blocks, 0, 0)
    try:
        while not monitor.health.healthy:
            time.sleep(POLL_SECONDS)
            monitor.poll()
    finally:
        monitor.supply.show_work("waiting", 0, 0, 0)


def _ask_workers(
    monitor: ClusterMonitor, addresses: Iterable[str], request: Callable[..., Awaitable[Any]]
) -> dict[str, Any]:
    """Each worker's answer or error. Those that leave, or are too slow, are left out."""
    asked = {name: monitor.start(partial(request, workers=[name])) for name in addresses}
    deadline = time.monotonic() + limit("straggler-timeout")
    try:
        while late := [n for n, x in asked.items() if not x.done() and n in monitor.health.healthy]:
            if time.monotonic() > deadline:
                logger.warning("Going on without an answer from worker %s.", ", ".join(late))
                break
            concurrent.futures.wait([asked[name] for name in late], POLL_SECONDS)
            monitor.poll()
    finally:
        for answer in asked.values():
            answer.cancel()
    return {
        name: answer.exception() or answer.result()[name]
        for name, answer in asked.items()
        if not answer.cancelled() and not isinstance(answer.exception(), OSError)
    }


def _check_python(versions: Mapping[str, Mapping[str, Any]]) -> None:
    found = {name: ".".join(x["host"]["python"].split(".")[:2]) for name, x in versions.items()}
    if wrong := {name: f"has Python {x}" for name, x in found.items() if x != _PYTHON}:
        raise InputError(
            f"This is Python {_PYTHON}, but {_summary(wrong)}\n"
            "Dask needs the same minor version of Python everywhere."
        )


def _check_code(answers: Mapping[str, Any]) -> None:
    wrong = {
        name: f"has velflow {code}" if isinstance(code, str) else f"has no velflow ({code})"
        for name, code in answers.items()
        if code != installed_velflow()
    }
    if wrong:
        raise InputError(
            f"This is velflow {installed_velflow()}, but {_summary(wrong)}\n"
            "Install the same velflow everywhere."
        )


async def _look_for_files(reads: Sequence[str], marker: str | None) -> str | None:
    """On a thread, so that a dead file server does not stop the worker's heartbeat."""
    return await asyncio.to_thread(_access_fault, reads, marker)


def _access_fault(reads: Sequence[str], marker: str | None) -> str | None:
    for role, url in [*(("input", url) for url in reads), ("output", marker)]:
        if url is None:
            continue
        try:
            file_status(url)
        except (OSError, VelflowError) as error:
            return f"cannot see the {role}, {display(url)} ({type(error).__name__})"
    if marker and is_local(marker) and not os.access(Path(marker).parent, os.W_OK):
        return f"may not write the output, {Path(marker).parent}"
    return None


def _summary(faults: Mapping[str, str]) -> str:
    name, fault = next(iter(faults.items()))
    more = f", and {len(faults) - 1} more are wrong too" if len(faults) > 1 else ""
    return redact(f"{name} {fault}{more}.")
