"""Real workers that freeze, stick or pause, and a scheduler that freezes."""

import hashlib
import os
import signal
import time
from contextlib import suppress

import dask
import pytest
from distributed import Client

import velflow
from tests.datasets import noise_gathers, store_bytes
from tests.processes import Processes, wait_until
from velflow.cluster.connect import use_cluster
from velflow.engine.runner import run_calls

GATHERS = noise_gathers([3] * 128).chunk(cmp=16)


@pytest.fixture(autouse=True)
def impatience():
    with dask.config.set({"velflow.straggler-timeout": "2s"}):
        yield


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="module")
def scheduler(processes):
    return processes.scheduler()


@pytest.fixture(scope="module")
def workers(processes, scheduler):
    return [processes.worker(scheduler) for _ in range(2)]


@pytest.fixture
def client(scheduler, workers):
    with Client(scheduler.address) as client:
        client.wait_for_workers(2)
        client.run(lambda: bool(__import__("velflow.engine.write")))
        yield client
        for worker in workers:
            worker.send_signal(signal.SIGCONT)


def once(flag, mishap):
    """A function that passes its argument on. Its first call, anywhere, meets the `mishap`."""

    def passed_on(values):
        with suppress(FileExistsError), flag.open("x") as file:
            print(os.getpid(), file=file, flush=True)
            mishap()
        return values

    return passed_on


def freezing(flag):
    return once(flag, lambda: os.kill(os.getpid(), signal.SIGSTOP))


def scaled(last_step=lambda values: values):
    """Each block needs results that lie on both workers: the others' peaks."""
    amplitude = GATHERS.amplitude / abs(GATHERS.amplitude).max()
    data = amplitude.data.map_blocks(last_step, meta=amplitude.data._meta)
    return GATHERS.assign(amplitude=amplitude.copy(data=data))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    velflow.write(scaled(), path)
    return store_bytes(path)


def tasks_on(client):
    return client.run(lambda dask_worker: len(dask_worker.state.tasks))


def test_a_frozen_worker_is_worked_around_and_harms_nothing_when_it_wakes(
    client, tmp_path, undisturbed, caplog
):
    velflow.write(scaled(freezing(tmp_path / "pid")), tmp_path / "out.zarr")
    assert store_bytes(tmp_path / "out.zarr") == undisturbed
    assert "has not answered for over" in caplog.text
    assert "starting again on another worker" in caplog.text

    velflow.write(scaled() * 2, tmp_path / "out.zarr", overwrite=True)  # the check does not hang
    doubled = store_bytes(tmp_path / "out.zarr")
    os.kill(int((tmp_path / "pid").read_text()), signal.SIGCONT)
    wait_until(lambda: list(tasks_on(client).values()) == [0, 0])  # and both are still there
    assert store_bytes(tmp_path / "out.zarr") == doubled != undisturbed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.zarr", "pid"]


def test_a_block_that_waits_for_ever_is_started_again(client, tmp_path, undisturbed, caplog):
    os.mkfifo(dead_server := tmp_path / "pipe")
    velflow.write(scaled(once(tmp_path / "pid", dead_server.read_bytes)), tmp_path / "out.zarr")
    dead_server.write_bytes(b"")
    assert store_bytes(tmp_path / "out.zarr") == undisturbed
    assert "has been waiting for a file or the network" in caplog.text


def test_an_overtaken_block_that_ends_first_still_counts(client, tmp_path):
    def each_waits_for_the_next():
        attempts = len(list(tmp_path.glob("attempt-*")))
        (tmp_path / f"attempt-{attempts}").touch()
        while not (tmp_path / f"attempt-{attempts + 1}").exists():
            time.sleep(0.1)
        return attempts

    try:
        assert list(run_calls(each_waits_for_the_next, [()], "testing", str)) == [(0, 0)]
    finally:
        (tmp_path / "attempt-2").touch()


def test_a_block_that_computes_for_long_is_left_alone(client, tmp_path):
    def compute(seconds):
        with (tmp_path / f"{seconds}").open("a") as file:
            file.write("started")
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            hashlib.sha256(bytes(2**20))
            time.sleep(0.01)

    assert len(list(run_calls(compute, [(0,), (6,)], "testing", str))) == 2
    assert (tmp_path / "6").read_text() == "started"


def test_a_frozen_scheduler_ends_the_run(client, scheduler, caplog):
    scheduler.send_signal(signal.SIGSTOP)
    try:
        with (
            dask.config.set({"velflow.scheduler-timeout": "1.2s"}),
            pytest.raises(velflow.VelflowError, match=r"scheduler has not answered for 1\.2 s"),
        ):
            list(run_calls(int, [()], "testing", str))
    finally:
        scheduler.send_signal(signal.SIGCONT)
    assert "for the Dask scheduler to answer" in caplog.text


def test_workers_paused_for_memory_end_the_run_with_the_reason(processes, caplog):
    scheduler = processes.scheduler()
    processes.worker(scheduler, "--memory-limit", "20MB")
    with Client(scheduler.address) as client:
        wait_until(lambda: "'paused'" in str(client.scheduler_info()["workers"]))
        with (
            dask.config.set({"velflow.worker-loss-timeout": "0.5s"}),
            pytest.raises(velflow.VelflowError, match=r"lack of memory\. Allow 1 GB"),
        ):
            list(run_calls(int, [()], "testing", str))
    assert "No worker is fit for work" in caplog.text


def test_our_own_frozen_worker_is_restarted(tmp_path, caplog):
    with use_cluster(workers=1):
        results = list(run_calls(freezing(tmp_path / "pid"), [(7,)], "testing", str))
    assert results == [(0, 7)]
    assert "Restarting it" in caplog.text
