"""Retry, resume and the shape of the work, on this process's threads."""

import errno
import json
import os
import pathlib
import threading
import time
from collections import Counter
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import velflow
from tests.datasets import noise_gathers, store_bytes
from tests.jobs.surveys import write_survey
from velflow.engine import executors, runner
from velflow.engine.progress import listening
from velflow.engine.write import write_store

GATHERS = noise_gathers([3] * 128)  # eight blocks of 16 CMPs, numbered from 101


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(runner, "RETRY_DELAYS", (0.01, 0.02, 0.04))


@pytest.fixture
def failing_writes(monkeypatch):
    """`failing_writes(block, times, code)` fails that block's writes, and notes when."""
    write_bytes = pathlib.Path.write_bytes

    def arrange(block, times, code=errno.EIO):
        attempts = []

        def write(path, data):
            if path.name.startswith(f"{block}-") and len(attempts) < times:
                attempts.append(time.monotonic())
                write_bytes(path, data[:10])
                raise OSError(code, "injected")
            return write_bytes(path, data)

        monkeypatch.setattr(pathlib.Path, "write_bytes", write)
        return attempts

    return arrange


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    velflow.write(GATHERS, path)
    return store_bytes(path)


def test_a_passing_error_is_retried_after_growing_pauses(tmp_path, failing_writes, undisturbed):
    attempts = failing_writes(block=2, times=3)
    velflow.write(GATHERS, tmp_path / "out.zarr")
    assert np.all(np.diff(attempts) >= [0.01, 0.02])
    assert store_bytes(tmp_path / "out.zarr") == undisturbed


@pytest.mark.parametrize(
    ("code", "tries", "message"),
    [
        (errno.EIO, 4, "CMPs 213 to 228 failed 4 times.*injected"),
        (errno.ENOSPC, 1, "disk is full, at CMPs 213 to 228"),
    ],
)
def test_a_failed_run_keeps_its_blocks(tmp_path, failing_writes, undisturbed, code, tries, message):
    path = tmp_path / "out.zarr"
    attempts = failing_writes(block=7, times=tries, code=code)
    with dask.config.set(num_workers=1), pytest.raises(velflow.VelflowError, match=message):
        velflow.write(GATHERS, path)
    assert len(attempts) == tries
    with pytest.raises(velflow.VelflowError, match="unfinished"):
        velflow.open(path)
    for folder in (path, *tmp_path.glob("*.partial/*/store"), *tmp_path.glob("*.partial")):
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(folder)

    # One finished block is damaged meanwhile, and must not be trusted.
    next(tmp_path.glob("*.partial/*/store/amplitude/c/3/0/0")).write_bytes(b"torn")
    written = write_store(GATHERS, path, overwrite=False)
    assert (written.blocks_reused, written.blocks_computed) == (6, 2)
    assert store_bytes(path) == undisturbed


def scan_of(path, **parameters):
    return velflow.scan(path, velocity="1500:1600:50", **parameters)


@pytest.mark.parametrize("change", ["parameter", "input", "arithmetic"])
def test_other_work_is_never_mixed_in(tmp_path, failing_writes, change):
    gathers = tmp_path / "gathers.zarr"
    velflow.write(GATHERS, gathers)
    failing_writes(block=7, times=4)
    with pytest.raises(velflow.VelflowError):
        velflow.write(scan_of(gathers), tmp_path / "out.zarr")

    if change == "input":
        velflow.write(noise_gathers([3] * 128, seed=5), gathers, overwrite=True)
    cube = {
        "parameter": lambda: scan_of(gathers, window=0.02),
        "input": lambda: scan_of(gathers),
        "arithmetic": lambda: scan_of(velflow.open(gathers) + 1),
    }[change]()
    with pytest.warns(velflow.VelflowWarning, match="starting afresh"):
        assert write_store(cube, tmp_path / "out.zarr", overwrite=False).blocks_reused == 0
    np.testing.assert_array_equal(velflow.open(tmp_path / "out.zarr").spectrum, cube.spectrum)


def test_what_all_blocks_need_is_computed_once(tmp_path):
    calls, lock = Counter(), threading.Lock()

    def counted(values, block_id=None):
        with lock:
            calls[block_id] += 1
        return values

    lazy = GATHERS.chunk(cmp=16)
    data = lazy.amplitude.data.map_blocks(counted, meta=lazy.amplitude.data._meta, name="counted")
    lazy["amplitude"] = lazy.amplitude.copy(data=data)
    stored = velflow.write(lazy / lazy.amplitude.max(), tmp_path / "out.zarr")
    assert list(calls.values()) == [1] * 8
    np.testing.assert_array_equal(stored.amplitude, GATHERS.amplitude / GATHERS.amplitude.max())


def test_only_a_few_blocks_are_in_flight():
    started, reports = [], []
    with dask.config.set(num_workers=2), listening(lambda *report: reports.append(report)):
        results = runner.run_calls(started.append, [(n,) for n in range(100)], "testing", str)
        next(results)
        time.sleep(0.1)
        assert len(started) <= 6
        assert len(list(results)) == 99
    assert reports == [("testing", done, 100) for done in range(101)]


def test_a_late_worker_with_another_python_unpickles_nothing(monkeypatch):
    drivers = executors.installed_velflow()
    monkeypatch.setattr("velflow.cluster.preflight._PYTHON", "3.99")
    with pytest.raises(velflow.VelflowError, match=r"joined runs .* on Python 3\.99"):
        executors._compute_on_worker(drivers, b"not a pickle")


@pytest.fixture
def interrupt(monkeypatch):
    """`interrupt(function, ...)` calls it, and fails just before the store would be published."""

    def call(function, *arguments):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr("velflow.store.publish.Staging.publish", lambda _: 1 / 0)
            function(*arguments)

    return call


@pytest.mark.parametrize("opened", ["by xarray", "by velflow"])
def test_a_run_does_not_resume_on_a_store_that_changed(tmp_path, interrupt, opened):
    source, output = tmp_path / "in.zarr", tmp_path / "out.zarr"
    if opened == "by xarray":
        GATHERS.chunk(cmp=16).to_zarr(source, consolidated=False)
        read = partial(xr.open_zarr, source, consolidated=False)
    else:
        read = partial(velflow.open, source)
        velflow.write(GATHERS, source)
    interrupt(velflow.write, read(), output)
    assert write_store(read(), output, overwrite=False).blocks_resumed == 8

    interrupt(velflow.write, read(), tmp_path / "again.zarr")
    if opened == "by xarray":
        zarr.open_array(source / "amplitude")[:] = 7  # in place: no metadata changes
    else:
        velflow.write(GATHERS.assign(amplitude=GATHERS.amplitude * 0 + 7), source, overwrite=True)
    with pytest.warns(velflow.VelflowWarning, match="starting afresh"):
        result = velflow.write(read(), tmp_path / "again.zarr")
    np.testing.assert_array_equal(result.amplitude, 7)


def test_an_ingest_does_not_resume_on_a_file_that_changed(tmp_path, interrupt):
    line = write_survey(tmp_path / "line.sgy", cmps=40)
    before = line.stat()
    interrupt(velflow.ingest, line, tmp_path / "out.zarr")
    write_survey(line, cmps=40, noise=1)
    os.utime(line, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.warns(velflow.VelflowWarning, match="starting afresh"):
        velflow.ingest(line, tmp_path / "out.zarr")
    velflow.ingest(line, tmp_path / "fresh.zarr")
    assert store_bytes(tmp_path / "out.zarr") == store_bytes(tmp_path / "fresh.zarr")


def test_a_run_resumes_whatever_its_warnings_say_and_dask_names_its_arrays(
    tmp_path, interrupt, monkeypatch
):
    def gathers(warning):
        record = {"step": "mine", "warnings": [warning]}
        return velflow.open(tmp_path / "in.zarr").assign_attrs(provenance=json.dumps(record))

    velflow.write(GATHERS, tmp_path / "in.zarr")
    interrupt(velflow.write, gathers("Old words."), tmp_path / "out.zarr")
    monkeypatch.setattr("velflow.store.open_store.tokenize", lambda *_: "as-in-another-python")
    written = write_store(gathers("New words."), tmp_path / "out.zarr", overwrite=False)
    assert written.blocks_resumed == 8
    assert "New words." in velflow.open(tmp_path / "out.zarr").provenance
