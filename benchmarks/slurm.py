"""A job on a real one-node Slurm: through a queue wait, a walltime kill and Ctrl-C.

    python -m benchmarks.slurm

It needs root and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. Slurm's daemons
listen on every interface, so they run in namespaces of their own, with only loopback, and end
with this script. It takes about four minutes, most of them idle: the least walltime is a minute.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import velflow
from benchmarks.commands import verdict
from tests.datasets import noise_gathers
from tests.processes import Processes, wait_until

QUEUE_WAIT = 40
NAMESPACES = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=compute Nodes={host} Default=YES State=UP
"""
# Two jobs are asked for and one fits, so that there is always one in the queue as well.
JOB = """
inputs: gathers.zarr
results: {results}
cluster:
  type: SLURMCluster
  max_workers: 4
  arguments:
    queue: compute
    cores: 2
    memory: 4GB
    walltime: 00:01:00
    interface: lo
    log_directory: logs
steps:
  - scan
  - pick
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def queue(states="PENDING,RUNNING,COMPLETING"):
    """The state of each of velflow's jobs."""
    time.sleep(0.5)
    listing = ["--noheader", "--name=dask-worker", f"--states={states}", "--format=%T"]
    return subprocess.check_output(["squeue", *listing], text=True).split()


def start_slurm(folder):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # With only 127.0.0.1, the resolver decides that there is no IPv4.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=host, folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "log", "pid", "seed")]
    subprocess.run(["munged", "--force", f"--socket={folder}/munge.socket", *files], check=True)
    for daemon in ("slurmctld", "slurmd"):
        subprocess.run([daemon], check=True)
    wait_until(lambda: time.sleep(0.5) or "idle" in output_of("sinfo", "--format=%T"))


class HeldJob:
    """A run that cannot end until it is released: its last block's input is a pipe."""

    def __init__(self, folder, processes, results):
        self._gate, self._held = folder / "gathers.zarr/amplitude/c/7/0/0", folder / "held"
        self._gate.rename(self._held)
        os.mkfifo(self._gate)
        self._results = folder / results
        (folder / "job.yaml").write_text(JOB.format(results=results))
        self.driver = processes.velflow("run", folder / "job.yaml")

    def wait_for_blocks(self):
        def has_blocks():
            if self.driver.poll() is not None:
                sys.exit(f"The run ended early:\n{self.driver.stderr.read()}")
            return time.sleep(0.2) or any(self._results.glob("*.partial/*/receipts/*"))

        wait_until(has_blocks, 300)

    def release(self):
        self._held.replace(self._gate)

    def end(self):
        """What it said, and how many of its jobs are left."""
        said = self.driver.communicate(timeout=600)[1]
        print(*(f"  | {x}" for x in said.splitlines() if not x.endswith("blocks")), sep="\n")
        left = len(queue("PENDING,RUNNING"))
        wait_until(lambda: not queue())
        return said, left


def listening_addresses():
    """Those of the driver, the nannies and the workers."""
    return {
        each.laddr.ip
        for each in psutil.net_connections()
        if each.status == psutil.CONN_LISTEN and "slurm" not in psutil.Process(each.pid).name()
    }


def through_a_queue_wait_and_a_walltime_kill(folder, processes):
    blocker = ["--exclusive", "--output=/dev/null", "--wrap", "sleep infinity", "--parsable"]
    number = output_of("sbatch", *blocker).strip()
    job = HeldJob(folder, processes, "results")
    wait_until(lambda: queue("PENDING"))
    time.sleep(QUEUE_WAIT)
    output_of("scancel", number)
    job.wait_for_blocks()
    exposed = listening_addresses() - {"127.0.0.1"}
    wait_until(lambda: queue("TIMEOUT,COMPLETING"), 300)
    job.release()
    said, left = job.end()
    if job.driver.returncode:
        return False
    here = velflow.write(velflow.scan(folder / "gathers.zarr"), folder / "here.zarr")
    is_same = velflow.open(folder / "results/scan.zarr").equals(here)
    waits, kills = said.count("on their way"), len(queue("TIMEOUT"))
    return all(
        [
            verdict("notices of the queue wait, at least 2", waits, waits >= 2),
            verdict("jobs killed at their walltime, at least 1", kills, kills >= 1),
            verdict("the cube equals a local run's", is_same, is_same),
            verdict("addresses other than loopback listened on", len(exposed), not exposed),
            verdict("jobs left behind", left, not left),
        ]
    )


def stopped_by_ctrl_c(folder, processes):
    job = HeldJob(folder, processes, "stopped")
    job.wait_for_blocks()
    wait_until(lambda: sorted(queue()) == ["PENDING", "RUNNING"])
    os.killpg(job.driver.pid, signal.SIGINT)
    _, left = job.end()
    job.release()
    status = job.driver.returncode
    return all(
        [
            verdict("exit status after Ctrl-C, 130", status, status == 130),
            verdict("of a running and a pending job, left behind", left, not left),
        ]
    )


def main():
    if sys.argv[1:] != ["--inside"] or os.getppid() != 1:
        # The shell is the first process, which must collect the daemons' ended children.
        inside = ["bash", "-c", '"$0" -m benchmarks.slurm --inside; exit $?', sys.executable]
        sys.exit(subprocess.run([*NAMESPACES, *inside]).returncode)
    with tempfile.TemporaryDirectory() as name, Processes(Path(name)) as processes:
        folder = Path(name)
        start_slurm(folder)
        print(output_of("sinfo", "--version"), end="")
        velflow.write(noise_gathers([6] * 128, samples=100), folder / "gathers.zarr")
        parts = through_a_queue_wait_and_a_walltime_kill, stopped_by_ctrl_c
        met = [part(folder, processes) for part in parts]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
