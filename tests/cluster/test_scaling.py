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
import yaml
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
# Slurm's three commands, which print what Slurm 22.05 prints. A job starts at once, and its number
# is its process group's. Each cluster of a site knows only its own jobs.
ON_CLUSTER = """
    cluster=$(echo "$@" | grep -oP -- '--clusters=\\K\\S+')
    is_here() { [ "$(grep -oP -- '--clusters=\\K\\S+' "$JOBS/$1")" = "$cluster" ]; }
"""
QUEUE_COMMANDS = {
    "sbatch": """
        if grep -q -e '-p missing' "$1"; then echo 'invalid partition' >&2; exit 1; fi
        SLURM_ARRAY_TASK_ID=0 setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &
        cp "$1" "$JOBS/$!"; cluster=$(grep -oP -- '--clusters=\\K\\S+' "$1")
        if grep -q -e --parsable "$1"; then echo "$!${cluster:+;$cluster}"
        else echo "Submitted batch job $!${cluster:+ on cluster $cluster}"; fi
    """,
    "scancel": ON_CLUSTER + 'is_here "${!#}" && kill -KILL -- "-${!#}"',
    "squeue": ON_CLUSTER
    + """
        for job in $(ls "$JOBS"); do
            is_here $job && grep -qs 'State:.[^Z]' "/proc/$job/status" || continue
            [ -n "$SQUEUE_STATES" ] && continue
            if grep -q -e --array "$JOBS/$job" && [[ "$*" = *%i* ]]; then job=${job}_[0-1]; fi
            echo "$job Priority"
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
    for name in ("_ADJUST_SECONDS", "_SQUEUE_SECONDS", "_RESTART_SECONDS"):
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


@pytest.mark.parametrize(
    ("directives", "environment"),
    [
        ("[--clusters=far]", {}),
        ("[--clusters=far, --parsable]", {}),
        ("[--array=0-1]", {}),
        ("[]", {"SQUEUE_STATES": "running"}),
    ],
)
def test_a_waiting_job_is_found_in_the_queue_and_cancelled_at_the_end(
    jobs, tmp_path, monkeypatch, directives, environment
):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    waits = f"job_script_prologue: [sleep 600]\n  job_extra_directives: {directives}"
    choice = chosen_cluster(None, None, example(tmp_path, ("account: seismic", waits)))
    with managed.managed_client(choice.recipe) as (_, supply):
        supply.show_work("testing", 1, 0, 0)
        wait_until(lambda: "Slurm says: Priority" in supply.describe_pending(None), 10)
        assert len(list(jobs.iterdir())) == len(running(jobs)) == 1
    wait_until(lambda: not running(jobs), 10)


def test_the_workers_of_a_job_array_are_known_by_their_names(jobs, tmp_path):
    array = "job_extra_directives: [--array=0-1]\n  name: w${SLURM_ARRAY_TASK_ID}"
    choice = chosen_cluster(None, None, example(tmp_path, ("account: seismic", array)))
    with managed.managed_client(choice.recipe) as (client, supply):
        supply.show_work("testing", 1, 0, 0)
        wait_until(lambda: "Slurm says" in supply.describe_pending(None))
        client.wait_for_workers(1, timeout=60)
        wait_until(lambda: "Slurm says" not in supply.describe_pending(None), 10)


def test_a_named_section_of_dasks_configuration_describes_the_job(jobs):
    import dask_jobqueue  # noqa: F401 - adds its defaults to the configuration

    site = {"cores": 4, "memory": "8GB", "interface": "lo", "worker-extra-args": ["--lifetime 1h"]}
    recipe = managed.ClusterRecipe("SLURMCluster", {"config_name": "site", "cores": None}, 0, 4)
    with (
        dask.config.set({"jobqueue.site": dask.config.get("jobqueue.slurm") | site}),
        managed.managed_client(recipe) as (client, _),
    ):
        script = client.cluster.job_script()
    for words in ("--nthreads 1 ", "--nworkers 4 ", "--lifetime 1h", "--interface lo"):
        assert words in script
    with (
        dask.config.set({"jobqueue.site": site}),
        pytest.raises(velflow.VelflowError, match=r"no key '.*' under jobqueue\.site"),
        managed.managed_client(recipe),
    ):
        pass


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
        (("cores: 32", ""), "must give the size of one job"),
        (("cores: 32", "cores: many"), "must give the size of one job"),
        (("memory: 64GB", ""), "must give the size of one job"),
        (("account: seismic", "processes: 2"), "`processes` must be a whole number from 1 to"),
        (("account: seismic", "config_name: site"), "no section jobqueue.site"),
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


def arguments_of(folder, text, kind):
    (folder / "cluster.yaml").write_text(f"type: {kind}\nmax_workers: 1\narguments: {text}")
    return chosen_cluster(None, None, str(folder / "cluster.yaml")).recipe.arguments


MANIFEST = """
  name: "2024"
  env: {OMP_NUM_THREADS: "1", DEBUG: "true", PADDED: " a "}
  resources: {limits: {ephemeral-storage: 10Gi, cpu: "1", nvidia.com/gpu: 1}}
  custom_cluster_spec:
    metadata: {labels: {app.kubernetes.io/part-of: "7", a-b: x, a_b: y}}
    spec:
      replicas: 2
      securityContext: {supplementalGroups: [1000]}
      volumes:
        - secret: {defaultMode: 0644}
        - csi: {readOnly: true, volumeAttributes: {max-size: "5"}}
      containers:
        - ports: [{containerPort: 8786}]
          args: [dask-worker, --nthreads, "1"]
          env: [{name: A, value: "1"}, {name: B, valueFrom: {secretKeyRef: {optional: true}}}]
"""


def test_kubernetes_gets_what_a_yaml_reader_would_give_it(tmp_path):
    arguments = arguments_of(tmp_path, MANIFEST, "KubeCluster")
    # The safe dumper refuses subclasses of str, and tells 1 from True.
    assert yaml.safe_dump(arguments) == yaml.safe_dump(yaml.safe_load(MANIFEST))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("{job_extra: --qos=x}", {"job_extra": ["--qos=x"]}),
        ('{cores: "8", nanny: "false", job-cpu: 4}', {"cores": 8, "nanny": False, "job_cpu": 4}),
        ("{nanny: no, queue: no, name: 12}", {"nanny": False, "queue": "no", "name": "12"}),
        (
            '{scheduler-options: {dashboard-address: ":1", port: "8786"}}',
            {"scheduler_options": {"dashboard_address": ":1", "port": 8786}},
        ),
        ("{worker_extra_args: [--lifetime, 60]}", {"worker_extra_args": ["--lifetime", "60"]}),
        ("{job_extra_directives: --exclusive}", {"job_extra_directives": ["--exclusive"]}),
        (
            "{job_extra_directives: {a: YES, b: 1}}",
            {"job_extra_directives": {"a": "YES", "b": "1"}},
        ),
        ("{memory_limit: 0.5}", {"memory_limit": 0.5}),
        ("{env: {THREADS: 1}}", {"env": {"THREADS": "1"}}),
        ("{env: [{name: A, value: 1}]}", {"env": [{"name": "A", "value": "1"}]}),
        ("{spec: [{args: [-n, 1]}]}", {"spec": [{"args": ["-n", "1"]}]}),
        ('{resources: {big-disk: "1"}}', {"resources": {"big-disk": 1}}),
    ],
)
def test_arguments_get_the_types_that_dask_needs(tmp_path, text, meant):
    assert repr(arguments_of(tmp_path, text, "LocalCluster")) == repr(meant)


def test_a_command_takes_the_cluster_of_a_job_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gathers = velflow.write(noise_gathers([4] * 40), "gathers.zarr")
    velflow.write(velflow.scan(gathers), "expected.zarr")
    Path("job.yaml").write_text("cluster:\n  type: LocalCluster\n  max_workers: 2\n")
    command = ["scan", "gathers.zarr", "-o", "cube.zarr", "--cluster", "job.yaml"]
    assert run([*command, "--workers", "1"]) == 2
    assert run(command) == 0
    assert store_bytes(tmp_path / "cube.zarr") == store_bytes(tmp_path / "expected.zarr")
