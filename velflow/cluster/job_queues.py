"""What velflow adds to dask-jobqueue: safe defaults, cancelling jobs, and querying Slurm."""

from __future__ import annotations

import asyncio
import getpass
import logging
import os
import re
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from velflow._errors import InputError
from velflow.cluster.local import LOOPBACK

_SQUEUE_TIMEOUT_SECONDS = 30
#: sbatch prints "Submitted batch job 12 on cluster NAME", or with --parsable "12;NAME".
_SUBMITTED_TO = re.compile(r"\d(?: on cluster |;)([\w.-]+)")

logger = logging.getLogger(__name__)


def queue_arguments(arguments: dict[str, Any], job_class: Any) -> dict[str, Any]:
    """Check `arguments` and add our defaults: a worker for each core, and no open dashboards.

    As in dask-jobqueue, an argument that is not given is looked up in Dask's configuration, under
    `jobqueue.CONFIG_NAME`.
    """
    import dask.config

    section = f"jobqueue.{arguments.get('config_name') or job_class.default_config_name()}"
    if dask.config.get(section, None) is None:
        raise InputError(f"Dask's configuration has no section {section}: check `config_name`.")

    def setting(name: str) -> Any:
        given = arguments.get(name)
        return dask.config.get(f"{section}.{name}", None) if given is None else given

    cores = setting("cores")
    processes = setting("processes") or cores
    if not (isinstance(cores, int) and cores >= 1 and setting("memory")):
        raise InputError(
            "The cluster's `arguments` must give the size of one job: a whole number of `cores` "
            "and its `memory`, as in `cores: 32` and `memory: 64GB`."
        )
    if not (isinstance(processes, int) and 1 <= processes <= cores):
        raise InputError(f"`processes` must be a whole number from 1 to the job's {cores} `cores`.")
    scheduler = dict(setting("scheduler_options") or {})
    if not (setting("interface") or {"host", "interface"} & set(scheduler)):
        raise InputError(
            "The cluster's `arguments` must say where the workers reach this machine: "
            "`interface: ib0`, or `scheduler_options: {host: ADDRESS}`. Choose a private network, "
            "since whoever reaches a Dask scheduler can run code on it."
        )
    private = {"dashboard": "dashboard_address" in scheduler, "dashboard_address": f"{LOOPBACK}:0"}
    own_flags = setting("worker_extra_args") or setting("extra") or ()  # `extra` is the old name
    return arguments | {
        "job_cls": _with_slurm_cluster(job_class)
        if job_class.config_name == "slurm"
        else job_class,
        "processes": processes,
        "scheduler_options": private | scheduler,
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *own_flags],
        "silence_logs": "critical",
    }


def _with_slurm_cluster(job_class: Any) -> type:
    """A Slurm job class that remembers which of a site's clusters took the job.

    Each cluster numbers its own jobs. Without `--clusters`, `squeue` would miss the job, and
    `scancel` would cancel whichever job has that number on the default cluster.
    """

    class SLURMJob(job_class):
        cluster_flags: tuple[str, ...] = ()

        def _job_id_from_submit_output(self, out: str) -> str:
            if found := _SUBMITTED_TO.search(out):
                self.cluster_flags = (f"--clusters={found[1]}",)
                self.cancel_command = " ".join([job_class.cancel_command, *self.cluster_flags])
            return super()._job_id_from_submit_output(out)

    return SLURMJob


def slurm_reasons(jobs: Mapping[str, Any]) -> dict[str, str | None]:
    """For each of `jobs`, why Slurm holds it back: "" if it does not, and None if it has ended.

    A job is left out if `squeue` fails, since nothing is then known of it.
    """
    # %F is the number that sbatch gave. %i would be 12_3 or 12_[0-7] for a job array.
    command = ["squeue", "--noheader", "--all", "--format=%F %r", f"--user={getpass.getuser()}"]
    # A user's default filters, such as SQUEUE_STATES, would hide jobs.
    environment = {name: x for name, x in os.environ.items() if not name.startswith("SQUEUE_")}
    reasons: dict[str, str | None] = {}
    for flags in {job.cluster_flags for job in jobs.values()}:
        with suppress(OSError, subprocess.SubprocessError):
            lines = subprocess.check_output(
                [*command, *flags],
                stderr=subprocess.DEVNULL,
                text=True,
                env=environment,
                timeout=_SQUEUE_TIMEOUT_SECONDS,
            ).splitlines()
            rows = (line.partition(" ") for line in lines)
            listed = {number: "" if reason == "None" else reason for number, _, reason in rows}
            for name, job in jobs.items():
                if job.cluster_flags == flags:
                    reasons[name] = listed.get(job.job_id)
    return reasons


def cancel_jobs(cluster: Any, timeout: float) -> None:
    """Cancel every job at once. Dask would first wait for the workers, even a frozen one."""

    async def cancel() -> None:
        with suppress(Exception):
            await cluster  # a job that is being submitted has no number yet
        await asyncio.gather(*(job.close() for job in cluster.workers.values()))

    try:
        cluster.sync(cancel, callback_timeout=timeout)
    except (TimeoutError, OSError):
        left = [
            f"{job.cancel_command} {job.job_id}" for job in cluster.workers.values() if job.job_id
        ]
        logger.warning("The queue did not answer. Cancel its jobs yourself: %s", "; ".join(left))
