"""A cluster that velflow starts from a description, sizes to the work, and stops."""

from __future__ import annotations

import fnmatch
import importlib
import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from velflow._errors import InputError
from velflow.cluster.autoscaling import WorkerSupply
from velflow.cluster.job_queues import cancel_jobs, queue_arguments, slurm_reasons
from velflow.cluster.local import SHORT_LOGS, interrupts_ignored, local_cluster, quieten_dask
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
_ADJUST_SECONDS = 0.5  # between adjustments of the cluster's size
_SQUEUE_SECONDS = 10.0  # between questions to Slurm
_RESTART_SECONDS = 15.0  # a job without workers for this long has ended, and is not restarting one
_IDLE_SECONDS = 60.0  # idle workers are kept this long, for the next step
_RETRY_SECONDS = 60.0  # after a failure to start workers
_CLOSE_SECONDS = 60.0
_MAX_FAILED_STARTS = 3  # jobs in a row that end before any of their workers connects
_SHELL_VARIABLE = re.compile(r"\$\{[^}]*\}|\$\w+")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClusterRecipe:
    """One of `CLUSTER_TYPES`, the `arguments` of its class, and limits on its workers."""

    type: str
    arguments: Mapping[str, Any]
    min_workers: int
    max_workers: int


@contextmanager
def managed_client(recipe: ClusterRecipe) -> Iterator[tuple[Client, WorkerSupply]]:
    """A client of a new cluster, and the scaler that keeps it supplied with workers."""
    import dask.config
    from distributed import Client

    quieten_dask()
    with dask.config.set(SHORT_LOGS), ExitStack() as stack:
        try:
            cluster = stack.enter_context(_started(recipe))
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError, OSError) as error:
            # From "Very likely" on, dask-jobqueue's message repeats all the arguments.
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
        arguments = queue_arguments(arguments, cluster_class.job_cls)
    try:
        cluster = cluster_class(**arguments)
    except KeyError as error:
        if not arguments.get("config_name"):
            raise
        raise InputError(
            f"Dask's configuration has no key {error} under jobqueue.{arguments['config_name']}. "
            "dask-jobqueue needs all the keys of its own section there: copy the missing ones."
        ) from None
    try:
        yield cluster
    finally:
        if module == "dask_jobqueue":
            cancel_jobs(cluster, _CLOSE_SECONDS)
        with suppress(Exception):  # the jobs are gone, and the scheduler ends with this process
            cluster.close(timeout=_CLOSE_SECONDS)


class _Scaler(WorkerSupply):
    """Asks for a worker for each block that is left, and replaces jobs that have ended.

    Dask's `adapt` would give up the jobs' places in the queue between a step's passes, and never
    replaces a job of several workers that has run out of time.
    """

    shares_environment = False

    def __init__(self, cluster: Any, recipe: ClusterRecipe) -> None:
        self._cluster, self._recipe = cluster, recipe
        self._job_size = len((getattr(cluster, "new_spec", None) or {}).get("group", [0]))
        if recipe.max_workers < self._job_size:
            raise InputError(
                f"`max_workers` is {recipe.max_workers}, but one job has {self._job_size} workers."
            )
        self._blocks = self._requested = self._failed_starts = 0
        self._busy_at = self._polled_at = time.monotonic()
        #: When each job last had a worker connected.
        self._seen_at: dict[Any, float] = {}
        self._failure, self._failed_at, self._queue_reason = "", -math.inf, ""

    @contextmanager
    def running(self) -> Iterator[_Scaler]:
        stopped = threading.Event()

        def run() -> None:
            while not stopped.wait(_ADJUST_SECONDS):
                try:
                    self._adjust()
                except Exception as error:  # the queue's commands fail in many ways
                    self._note_failure(f"Cannot start workers: {' '.join(str(error).split())}")

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            stopped.set()
            thread.join(_CLOSE_SECONDS)

    def show_work(self, name: str, unstarted: int, started: int, threads: int) -> None:
        self._blocks, self._busy_at = unstarted + started, time.monotonic()

    def describe_pending(self, ask_scheduler: Callable[..., Any]) -> str | None:
        if self._failure and not self._requested:
            raise ClusterError(self._failure)
        reason = f" (Slurm says: {self._queue_reason})" if self._queue_reason else ""
        return f"The {self._recipe.type}'s workers are on their way{reason}"

    def _adjust(self) -> None:
        now, recipe = time.monotonic(), self._recipe
        self._drop_ended_jobs(now)
        jobs = math.ceil(max(self._blocks, recipe.min_workers) / self._job_size)
        wanted = min(jobs, recipe.max_workers // self._job_size) * self._job_size
        is_idle = not self._blocks and now - self._busy_at > _IDLE_SECONDS
        may_grow = now - self._failed_at > _RETRY_SECONDS
        if (wanted > self._requested and may_grow) or (wanted < self._requested and is_idle):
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
                self._requested = len(cluster.plan)

        self._requested, self._failure = workers, ""
        if hasattr(cluster, "worker_spec"):
            cluster.sync(submit)
        else:  # Kubernetes replaces lost workers by itself
            cluster.scale(workers)

    def _drop_ended_jobs(self, now: float) -> None:
        jobs = dict(getattr(self._cluster, "worker_spec", {}))
        connected = {str(worker["name"]) for worker in list(self._workers().values())}
        absent = []
        for name, spec in jobs.items():
            if any(_is_connected(f"{name}{end}", connected) for end in spec.get("group", [""])):
                if name not in self._seen_at:
                    self._failed_starts = 0
                self._seen_at[name] = now
            else:
                absent.append(name)
        self._seen_at = {name: seen for name, seen in self._seen_at.items() if name in jobs}
        ended = [name for name in absent if now - self._seen_at.get(name, now) > _RESTART_SECONDS]
        failed = self._left_the_queue([name for name in absent if name not in self._seen_at], now)
        self._failed_starts += len(failed)
        if failed and self._failed_starts >= _MAX_FAILED_STARTS:
            self._note_failure(
                f"{self._failed_starts} Slurm jobs ended before their workers reached the "
                f"scheduler at {self._cluster.scheduler_address}. Their logs say why: see "
                "`log_directory`"
            )
        for name in ended:  # Dask gives its name to the next job
            del self._seen_at[name]
        if ended or failed:
            self._cluster.sync(self._cluster.scale_down, ended + failed)
            self._requested = len(self._cluster.plan)

    def _workers(self) -> Mapping[str, Any]:
        return self._cluster.scheduler_info.get("workers", {})

    def _left_the_queue(self, names: list[Any], now: float) -> list[Any]:
        """Those of these jobs that Slurm no longer has. Dask itself never asks a queue."""
        if not names:
            self._queue_reason = ""
        is_due = now - self._polled_at >= _SQUEUE_SECONDS
        if not (names and is_due and self._recipe.type == "SLURMCluster"):
            return []
        self._polled_at = now
        reasons = slurm_reasons({n: job for n in names if (job := self._cluster.workers.get(n))})
        self._queue_reason = ", ".join(sorted(filter(None, set(reasons.values()))))
        return [name for name, reason in reasons.items() if reason is None]

    def _note_failure(self, reason: str) -> None:
        self._failure, self._failed_at = f"{redact(reason).rstrip('.')}.", time.monotonic()
        if self._requested and self._workers():
            logger.warning("%s Going on with the workers that there are.", self._failure)


def _is_connected(name: str, connected: set[str]) -> bool:
    """A shell variable in a worker's `name` matches anything: job arrays name workers that way."""
    if "$" in name:
        return bool(fnmatch.filter(connected, _SHELL_VARIABLE.sub("*", name)))
    return name in connected
