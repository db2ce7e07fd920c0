"""Clusters that someone else started: what is checked first, the caller's client, and TLS."""

import datetime
import gc
import shutil
import time
import tracemalloc
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import pytest
import xarray as xr
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Client

import velflow
from tests.datasets import noise_gathers, store_bytes
from tests.processes import Processes
from velflow.cli.main import run
from velflow.cluster.connect import use_cluster
from velflow.cluster.managed import ClusterRecipe
from velflow.engine.runner import run_calls


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        scheduler = processes.scheduler()
        processes.worker(scheduler)
        yield scheduler


@pytest.fixture
def gathers(tmp_path):
    velflow.write(noise_gathers([4] * 40), tmp_path / "gathers.zarr")
    return tmp_path / "gathers.zarr"


def scan(gathers, scheduler):
    cube = gathers.with_name("cube.zarr")
    return run(["scan", str(gathers), "-o", str(cube), "--scheduler", scheduler])


def assert_same_as_local(gathers):
    velflow.write(velflow.scan(gathers), gathers.with_name("local.zarr"))
    assert store_bytes(gathers.with_name("cube.zarr")) == store_bytes(
        gathers.with_name("local.zarr")
    )


def test_results_that_wait_are_fetched_together(scheduler):
    with Client(scheduler.address) as client, mock.patch.object(client, "gather") as gather:
        gather.side_effect = partial(Client.gather, client)
        found = {}
        for index, result in run_calls(abs, [(-n,) for n in range(12)], "testing", str):
            found[index] = result
            time.sleep(0.1)  # a busy driver
    assert found == {n: n for n in range(12)}
    assert gather.call_count < 12


@pytest.mark.parametrize("kind", ["scheduler", "workers", "recipe"])
def test_the_driver_does_not_keep_the_tasks_that_it_has_sent(scheduler, kind):
    given = {"scheduler": scheduler.address, "workers": 1}
    given["recipe"] = ClusterRecipe("LocalCluster", {}, 1, 1)
    with use_cluster(**{kind: given[kind]}):
        list(run_calls(abs, [(1,)], "starting", str))
        tracemalloc.start()
        try:
            list(run_calls(len, [(bytes(100_000),)] * 64, "testing", str))
            gc.collect()
            kept = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
    assert kept < 64 * 100_000


def test_the_callers_client_does_the_work_and_no_samples_come_back(scheduler, gathers):
    with Client(scheduler.address) as client:
        client.get_task_stream()
        velflow.write(velflow.scan(gathers), gathers.with_name("cube.zarr"))
        tasks = [task for task in client.get_task_stream() if "velflow" in task["key"]]
    assert len(tasks) == 3
    assert max(task["nbytes"] for task in tasks) < 5000
    assert_same_as_local(gathers)


def test_a_persisted_or_reshuffled_dataset_can_be_written(scheduler, gathers, tmp_path):
    expected = velflow.scan(gathers).compute()
    with Client(scheduler.address):
        persisted = velflow.open(gathers).persist()
        cube = velflow.write(velflow.scan(persisted), tmp_path / "persisted.zarr")
        xr.testing.assert_equal(cube, expected)
        assert persisted.amplitude.sum().compute()
        by_time = velflow.open(gathers).chunk(cmp=-1, time=10)
        cube = velflow.write(velflow.scan(by_time), tmp_path / "by_time.zarr")
        xr.testing.assert_equal(cube, expected)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize("role", ["input", "output"])
def test_workers_that_do_not_see_a_path_are_named(scheduler, gathers, monkeypatch, capsys, role):
    # This path leads each process to its own working directory, as a node's local disk would.
    monkeypatch.chdir(gathers.parent)
    monkeypatch.setattr(Path, "resolve", lambda path: path)
    source = "/proc/self/cwd/gathers.zarr" if role == "input" else str(gathers)
    output = "/proc/self/cwd/cube.zarr" if role == "output" else str(gathers.with_name("cube.zarr"))
    assert run(["scan", source, "-o", output, "--scheduler", scheduler.address]) == 2
    assert f"cannot see the {role}" in capsys.readouterr().err
    assert [entry.name for entry in gathers.parent.iterdir()] == ["gathers.zarr"]


def test_no_workers_and_then_the_wrong_velflow(processes, gathers, tmp_path, capsys, monkeypatch):
    scheduler = processes.scheduler()
    with dask.config.set({"velflow.worker-timeout": "0.2s"}):
        assert scan(gathers, scheduler.address) == 1
    assert "has no workers. Start some" in capsys.readouterr().err

    other = shutil.copytree(Path(velflow.__file__).parent, tmp_path / "other" / "velflow")
    (other / "_version.py").write_text('__version__ = "0.0.1"\n')
    monkeypatch.chdir(other.parent)
    processes.worker(scheduler)
    assert scan(gathers, scheduler.address) == 2
    assert "has velflow 0.0.1" in capsys.readouterr().err
    assert not list(tmp_path.glob("cube*"))


OTHER_PYTHON = """
import os
import distributed.versions, distributed.worker
info = distributed.versions.get_system_info()
distributed.versions.get_system_info = lambda: info | {"python": "3.99.1.final.0"}
distributed.worker.run = lambda *_, **__: os._exit(139)  # as foreign bytecode would end it
"""


def test_another_python_is_named_before_any_code_is_sent(processes, gathers, tmp_path, capsys):
    (tmp_path / "other_python.py").write_text(OTHER_PYTHON)
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler, "--preload", tmp_path / "other_python.py")
    assert scan(gathers, scheduler.address) == 2
    assert "has Python 3.99.\nDask needs the same minor version" in capsys.readouterr().err
    assert worker.poll() is None


def certificate(path):
    """A self-signed certificate with its key, in one file."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, path.stem)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    signed = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - day, now + day
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(signed.public_bytes(pem) + private)
    return str(path)


def test_a_scan_over_tls_and_a_stranger_turned_away(processes, gathers, tmp_path, capsys):
    ours, strangers = certificate(tmp_path / "ours.pem"), certificate(tmp_path / "stranger.pem")
    names = ("CA_FILE", "SCHEDULER__CERT", "WORKER__CERT")
    env = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": ours for name in names}
    env["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    scheduler = processes.scheduler("--protocol", "tls", env=env)
    processes.worker(scheduler, env=env)
    assert scheduler.address.startswith("tls://")

    trusting = {"distributed.comm.tls.ca-file": ours, "velflow.connect-timeout": "1s"}
    for settings in (
        {"velflow.connect-timeout": "1s"},
        trusting | {"distributed.comm.tls.client.cert": strangers},
    ):
        with dask.config.set(settings):
            assert scan(gathers, scheduler.address) == 1
        assert "Cannot reach the Dask scheduler" in capsys.readouterr().err
        assert not list(tmp_path.glob("cube*"))
    with dask.config.set(
        {"distributed.comm.tls.ca-file": ours, "distributed.comm.tls.client.cert": ours}
    ):
        assert scan(gathers, str(scheduler.file)) == 0
    assert_same_as_local(gathers)
