"""A cluster that velflow starts from a description, sizes to the work, and stops."""

from __future__ import annotations

import asyncio
import getpass
import importlib
import logging
import math
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from velflow._errors import InputError
from velflow.cluster.autoscaling import WorkerSupply
from velflow.cluster.local import LOOPBACK, interrupts_ignored, local_cluster, quieten_dask
from velflow.cluster.monitor import ClusterError
from velflow.files.locations import redact

if TYPE_CHECKING:
    from distributed import Client

_QUEUES = ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")
#: The classes that a description may name, and the module of each.
CLUSTER_TYPES = {
    **{f"{queue}Cluster": "dask_jobqueue" for queue in _QUEUES},
    "KubeCluster": "dask_kubernetes.operator",
    "LocalCluster": "distributed",
}
_TURN_SECONDS = 0.5
_SQUEUE_SECONDS = 10.0
_RESTART_SECONDS = 15.0  # a nanny has so long to bring its worker back
_IDLE_SECONDS = 60.0  # one step's workers wait so long for the next
_RETRY_SECONDS = 60.0
_CLOSE_SECONDS = 60.0
_MOST_STILLBORN_JOBS = 3

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClusterRecipe:
    """One of `CLUSTER_TYPES`, the `arguments` of its class, and its least and most workers."""

    type: str
    arguments: Mapping[str, Any]
    min_workers: int
    max_workers: int


@contextmanager
def managed_client(recipe: ClusterRecipe) -> Iterator[tuple[Client, WorkerSupply]]:
    """A client of a new cluster, and what keeps that supplied with workers."""
    from distributed import Client

    quieten_dask()
    with ExitStack() as stack:
        try:
            cluster = stack.enter_context(_started(recipe))
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError, OSError) as error:
            cause = redact(str(error)).partition(" Very likely")[0].strip().rstrip(".")
            raise InputError(
                f"Cannot start a {recipe.type} with these arguments: {cause}."
            ) from error
        scaler = stack.enter_context(_Scaler(cluster, recipe).running())
        client = Client(cluster, set_as_default=False)
        stack.callback(client.close)
        yield client, scaler


@contextmanager
def _started(recipe: ClusterRecipe) -> Iterator[Any]:
    module = CLUSTER_TYPES[recipe.type]
    arguments = {**recipe.arguments, "n_workers": 0}
    if recipe.type == "LocalCluster":
        with local_cluster(**arguments) as cluster:
            yield cluster
        return
    try:
        with interrupts_ignored():  # dask_jobqueue would have Ctrl-C exit as a success
            cluster_class = getattr(importlib.import_module(module), recipe.type)
    except ImportError:
        remedy = "velflow with its jobqueue extra" if "jobqueue" in module else "dask-kubernetes"
        raise InputError(f"A {recipe.type} needs {module}: install {remedy}.") from None
    if module == "dask_jobqueue":
        arguments = _with_queue_defaults(arguments, cluster_class.job_cls.default_config_name())
    cluster = cluster_class(**arguments)
    try:
        yield cluster
    finally:
        if module == "dask_jobqueue":
            _cancel_jobs(cluster)
        with suppress(Exception):  # the jobs are gone, and the scheduler ends with this process
            cluster.close(timeout=_CLOSE_SECONDS)


def _with_queue_defaults(arguments: dict[str, Any], section: str) -> dict[str, Any]:
    """One thread to a worker, and nothing that listens where the user has not said."""
    import dask.config

    def setting(name: str) -> Any:
        return arguments.get(name, dask.config.get(f"jobqueue.{section}.{name}", None))

    scheduler = dict(setting("scheduler_options") or {})
    if not (setting("interface") or {"host", "interface"} & set(scheduler)):
        raise InputError(
            "The cluster's `arguments` must say where the workers reach this machine: "
            "`interface: ib0`, or `scheduler_options: {host: ADDRESS}`. Choose a private network, "
            "since whoever reaches a Dask scheduler can run code on it."
        )
    quiet = {"dashboard": "dashboard_address" in scheduler, "dashboard_address": f"{LOOPBACK}:0"}
    worker_flags = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    return arguments | {
        "processes": setting("processes") or setting("cores"),
        "scheduler_options": quiet | scheduler,
        "worker_extra_args": [*worker_flags, *(setting("worker_extra_args") or ())],
        "silence_logs": "critical",
    }


def _cancel_jobs(cluster: Any) -> None:
    """Dask's own way first asks the workers to retire, and a frozen one never would."""

    async def cancel() -> None:
        with suppress(Exception):
            await cluster  # a job that is being submitted has no number yet
        await asyncio.gather(*(job.close() for job in cluster.workers.values()))

    try:
        cluster.sync(cancel, callback_timeout=_CLOSE_SECONDS)
    except (TimeoutError, OSError):
        jobs = " ".join(job.job_id for job in cluster.workers.values() if job.job_id)
        logger.warning("The queue did not answer. Cancel these jobs yourself: %s", jobs)


class _Scaler(WorkerSupply):
    """Asks for a worker for each block that is left, and replaces jobs that have ended.

    Dask's `adapt` would give up the jobs' places in the queue between a step's passes, and never
    replaces a job of several workers that has run out of time.
    """

    is_alike = False

    def __init__(self, cluster: Any, recipe: ClusterRecipe) -> None:
        self._cluster, self._recipe = cluster, recipe
        self._job_size = len((getattr(cluster, "new_spec", None) or {}).get("group", [0]))
        if recipe.max_workers < self._job_size:
            raise InputError(
                f"`max_workers` is {recipe.max_workers}, but one job has {self._job_size} workers."
            )
        self._blocks = self._asked = self._stillborn = 0
        self._busy_at = self._polled_at = time.monotonic()
        self._seen_at: dict[Any, float] = {}
        self._refusal, self._refused_at, self._queue_reason = "", -math.inf, ""

    @contextmanager
    def running(self) -> Iterator[_Scaler]:
        stopped = threading.Event()

        def run() -> None:
            while not stopped.wait(_TURN_SECONDS):
                try:
                    self._turn()
                except Exception as error:  # the queue's commands fail in many ways
                    self._refuse(f"Cannot start workers: {' '.join(str(error).split())}")

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            stopped.set()
            thread.join(_CLOSE_SECONDS)

    def show_work(self, name: str, unstarted: int, started: int, threads: int) -> None:
        self._blocks, self._busy_at = unstarted + started, time.monotonic()

    def on_their_way(self, ask_scheduler: Callable[..., Any]) -> str | None:
        if self._refusal and not self._asked:
            raise ClusterError(self._refusal)
        reason = f" (Slurm says: {self._queue_reason})" if self._queue_reason else ""
        return f"The {self._recipe.type}'s workers are on their way{reason}"

    def _turn(self) -> None:
        now, recipe = time.monotonic(), self._recipe
        self._drop_ended_jobs(now)
        jobs = math.ceil(max(self._blocks, recipe.min_workers) / self._job_size)
        wanted = min(jobs, recipe.max_workers // self._job_size) * self._job_size
        is_idle = not self._blocks and now - self._busy_at > _IDLE_SECONDS
        may_grow = now - self._refused_at > _RETRY_SECONDS
        if (wanted > self._asked and may_grow) or (wanted < self._asked and is_idle):
            self._scale(wanted)

    def _scale(self, workers: int) -> None:
        cluster = self._cluster

        async def submit() -> None:
            cluster.scale(workers)
            try:
                await cluster
            except Exception:
                failed = [n for n, job in cluster.workers.items() if job.status.name != "running"]
                await cluster.scale_down(failed)
                raise
            finally:
                self._asked = len(cluster.plan)

        self._asked, self._refusal = workers, ""
        if hasattr(cluster, "worker_spec"):
            cluster.sync(submit)
        else:  # Kubernetes keeps up the number by itself
            cluster.scale(workers)

    def _drop_ended_jobs(self, now: float) -> None:
        jobs = dict(getattr(self._cluster, "worker_spec", {}))
        present = {str(worker["name"]) for worker in list(self._workers().values())}
        absent = []
        for name, spec in jobs.items():
            if present & {f"{name}{suffix}" for suffix in spec.get("group", [""])}:
                self._stillborn *= name in self._seen_at
                self._seen_at[name] = now
            else:
                absent.append(name)
        self._seen_at = {name: seen for name, seen in self._seen_at.items() if name in jobs}
        ended = [name for name in absent if now - self._seen_at.get(name, now) > _RESTART_SECONDS]
        stillborn = self._left_the_queue([n for n in absent if n not in self._seen_at], now)
        self._stillborn += len(stillborn)
        if self._stillborn >= _MOST_STILLBORN_JOBS and stillborn:
            self._refuse(
                f"{self._stillborn} Slurm jobs ended before their workers reached the scheduler "
                f"at {self._cluster.scheduler_address}. Their logs say why: see `log_directory`"
            )
        for name in ended:  # Dask gives its name to the next job
            del self._seen_at[name]
        if ended or stillborn:
            self._cluster.sync(self._cluster.scale_down, ended + stillborn)
            self._asked = len(self._cluster.plan)

    def _workers(self) -> Mapping[str, Any]:
        return self._cluster.scheduler_info.get("workers", {})

    def _left_the_queue(self, names: list[Any], now: float) -> list[Any]:
        """Those of these jobs that Slurm no longer has. Dask never asks a queue."""
        if not names:
            self._queue_reason = ""
        is_due = now - self._polled_at >= _SQUEUE_SECONDS
        if not (names and is_due and self._recipe.type == "SLURMCluster"):
            return []
        self._polled_at = now
        command = ["squeue", "--noheader", "--all", "--format=%i %r", f"--user={getpass.getuser()}"]
        try:
            listed = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        except (OSError, subprocess.SubprocessError):
            return []
        reasons = dict(line.partition(" ")[::2] for line in listed.stdout.splitlines())
        numbers = {n: job.job_id for n in names if (job := self._cluster.workers.get(n))}
        held = {reasons.get(number, "None") for number in numbers.values()} - {"None"}
        self._queue_reason = ", ".join(sorted(held))
        return [name for name, number in numbers.items() if number not in reasons]

    def _refuse(self, reason: str) -> None:
        self._refusal, self._refused_at = f"{redact(reason).rstrip('.')}.", time.monotonic()
        if self._asked and self._workers():
            logger.warning("%s Going on with the workers that there are.", self._refusal)
