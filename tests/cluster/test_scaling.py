"""Clusters that grow: a caller's adaptive one, and one that velflow starts from a file."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import velflow
from tests.datasets import noise_gathers, store_bytes
from tests.processes import Processes, is_alive, wait_until
from velflow.cli.main import run
from velflow.cluster import managed
from velflow.cluster.connect import use_cluster
from velflow.engine.runner import run_calls
from velflow.jobs.cluster import chosen_cluster

EXAMPLE = Path(__file__).parents[2] / "configs/clusters/slurm.yaml"
# Slurm's three commands, for jobs that start at once. A job's number is its process group's.
QUEUE_COMMANDS = {
    "sbatch": """
        if grep -q -e '-p missing' "$1"; then echo 'invalid partition' >&2; exit 1; fi
        setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &
        cp "$1" "$JOBS/$!"; echo "Submitted batch job $!"
    """,
    "scancel": 'kill -KILL -- "-$1"',
    "squeue": """
        for job in $(ls "$JOBS"); do
            if grep -qs 'State:.[^Z]' "/proc/$job/status"; then echo "$job None"; fi
        done
    """,
}


@pytest.fixture
def empty_cluster():
    places = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **places) as cluster,
        Client(cluster),
    ):
        yield cluster


def test_an_adaptive_cluster_grows_to_its_limit_and_keeps_nothing_of_ours(empty_cluster):
    empty_cluster.adapt(minimum=0, maximum=6, interval="100ms")
    results = run_calls(time.sleep, [(0.2,)] * 400, "testing", str)
    assert any(len(empty_cluster.scheduler.workers) == 6 for _ in results)
    results.close()
    wait_until(lambda: not empty_cluster.scheduler.tasks)


def test_workers_on_their_way_are_waited_for_in_every_pass(empty_cluster, caplog):
    wait_until(lambda: empty_cluster.scheduler.get_metadata(["cluster-manager-info"], None))
    with dask.config.set({"velflow.worker-timeout": "0s", "velflow.worker-loss-timeout": "0s"}):
        for _ in range(2):
            caplog.clear()
            late = threading.Thread(
                target=lambda: (
                    wait_until(lambda: "no workers yet" in caplog.text) and empty_cluster.scale(1)
                )
            )
            late.start()
            assert list(run_calls(abs, [(-1,)], "testing", str)) == [(0, 1)]
            late.join()
            empty_cluster.scale(0)
            wait_until(lambda: not empty_cluster.scheduler.workers)
    with (
        dask.config.set({"velflow.queue-timeout": "0.3s"}),
        pytest.raises(velflow.VelflowError, match="DASK_VELFLOW__QUEUE_TIMEOUT"),
    ):
        list(run_calls(abs, [(-1,)], "testing", str))


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    """The folder in which the stand-in for Slurm keeps each job's script, under its number."""
    if sys.platform != "linux":
        pytest.skip("needs Linux's /proc")
    for folder in ("bin", "jobs"):
        (tmp_path / folder).mkdir()
    for name, script in QUEUE_COMMANDS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("JOBS", str(tmp_path / "jobs"))
    for name in ("_TURN_SECONDS", "_SQUEUE_SECONDS", "_RESTART_SECONDS"):
        monkeypatch.setattr(managed, name, 0.2)
    yield tmp_path / "jobs"
    for job in running(tmp_path / "jobs"):
        os.killpg(job, signal.SIGKILL)


def running(jobs):
    numbers = []
    for job in jobs.iterdir():
        with suppress(psutil.NoSuchProcess):
            numbers += [int(job.name)] * is_alive(psutil.Process(int(job.name)))
    return numbers


def example(folder, *replacements):
    text = EXAMPLE.read_text()
    small = [("128", "1"), ("cores: 32", "cores: 1"), ("ib0", "lo")]
    for old, new in [*replacements, *small]:
        text = text.replace(old, new)
    (folder / "slurm.yaml").write_text(text)
    return str(folder / "slurm.yaml")


def test_a_job_that_runs_out_of_time_is_replaced_and_none_is_left(jobs, tmp_path):
    def first_job_is_killed():
        if len(list(jobs.iterdir())) == 1:
            os.killpg(0, signal.SIGKILL)
        sockets = psutil.Process().net_connections() + psutil.Process().parent().net_connections()
        return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}

    with use_cluster(*chosen_cluster(None, None, example(tmp_path))):
        assert list(run_calls(first_job_is_killed, [()], "testing", str)) == [(0, {"127.0.0.1"})]
        assert len(running(jobs)) == 1
    wait_until(lambda: not running(jobs), 10)
    scripts = [job.read_text() for job in jobs.iterdir()]
    assert len(scripts) == 2
    for directive in ("-p compute", "-A seismic", "-t 04:00:00", f"-e {tmp_path}/slurm-logs/"):
        assert f"#SBATCH {directive}" in scripts[0]


def test_ctrl_c_cancels_the_jobs_and_is_no_success(jobs, tmp_path):
    velflow.write(noise_gathers([2]), tmp_path / "gathers.zarr")
    slow = example(tmp_path, ("account: seismic", "job_script_prologue: [sleep 600]"))
    with Processes(tmp_path) as processes:
        driver = processes.velflow("verify", tmp_path / "gathers.zarr", "--cluster", slow)
        wait_until(lambda: running(jobs))
        driver.send_signal(signal.SIGINT)
        assert driver.wait() == 130
    wait_until(lambda: not running(jobs), 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("compute", "missing"), "Cannot start workers.*invalid partition"),
        (("account: seismic", "python: /no/python"), "3 Slurm jobs ended before their workers"),
        (("interface: ib0", ""), "must say where the workers reach this machine"),
        (("account", "acount"), "unexpected keyword argument 'acount'"),
        (("cores: 32", "cores: 8"), "`max_workers` is 1, but one job has 8"),
    ],
)
def test_jobs_that_cannot_start_end_the_run_with_the_reason(jobs, tmp_path, change, message):
    with (
        pytest.raises(velflow.VelflowError, match=message),
        use_cluster(*chosen_cluster(None, None, example(tmp_path, change))),
    ):
        list(run_calls(int, [()], "testing", str))
    assert not running(jobs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type: os.system\nmax_workers: 1", "line 1: `type` os.system: choose from SLURMCluster"),
        ("type: SLURMCluster", "give `max_workers`"),
        ("max_workers: 4", "`max_workers` needs a `type`"),
        ("type: PBSCluster\nworkers: 4", "not `workers`"),
        ("type: PBSCluster\nmin_workers: 4\nmax_workers: 2", "more than `max_workers`"),
        ("type: LocalCluster\nmax_workers: 1\narguments: {worker_class: os.system}", "not hold"),
        ("maximum: 4", "There is no key `maximum`"),
        ("", "names no cluster"),
    ],
)
def test_a_wrong_description_is_refused(tmp_path, text, message):
    (tmp_path / "cluster.yaml").write_text(text)
    with pytest.raises(velflow.VelflowError, match=message):
        chosen_cluster(None, None, str(tmp_path / "cluster.yaml"))


def test_arguments_keep_their_meaning(tmp_path):
    changes = ("04:00:00", "12:00:00"), ("seismic", "007\n  nanny: false")
    arguments = chosen_cluster(None, None, example(tmp_path, *changes)).recipe.arguments
    meant = {"walltime": "12:00:00", "account": "007", "cores": 1, "nanny": False}
    assert {name: arguments[name] for name in meant} == meant


def test_a_command_takes_the_cluster_of_a_job_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gathers = velflow.write(noise_gathers([4] * 40), "gathers.zarr")
    velflow.write(velflow.scan(gathers), "expected.zarr")
    Path("job.yaml").write_text("cluster:\n  type: LocalCluster\n  max_workers: 2\n")
    command = ["scan", "gathers.zarr", "-o", "cube.zarr", "--cluster", "job.yaml"]
    assert run([*command, "--workers", "1"]) == 2
    assert run(command) == 0
    assert store_bytes(tmp_path / "cube.zarr") == store_bytes(tmp_path / "expected.zarr")
