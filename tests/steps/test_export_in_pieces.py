"""Exports that workers write: on any storage, and whatever becomes of a worker."""

import logging
import os
import threading
import uuid

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from hypothesis import given
from hypothesis import strategies as st

import velflow
from tests.datasets import noise_gathers
from tests.processes import Processes
from velflow.files.assembly import LEAST_PART_BYTES, MOST_PARTS, _S3Assembly, new_assembly
from velflow.formats.picks.columns import as_bytes, beside, decimals


def rough_field(cmps=40, samples=300):
    steps = np.random.default_rng(0).random((cmps, samples), np.float32)
    return xr.Dataset(
        {"stacking_velocity": (("cmp", "time"), 1500 + 9 * steps.cumsum(axis=1))},
        {"cmp": np.arange(cmps) + 1, "time": np.arange(samples) * 0.004},
    )


def use_blocks_of(monkeypatch, size):
    for module in ("segy", "picks"):
        monkeypatch.setattr(f"velflow.steps.export.{module}.BLOCK_BYTES", size)


@given(
    st.lists(
        st.floats(width=32) | st.floats(-1e4, 1e4) | st.integers(0, 9999).map(lambda n: n / 200)
    ),
    st.sampled_from([0, 1, 2, 4, 9]),
)
def test_numbers_are_rounded_as_python_rounds_them(values, places):
    texts = (f"{value:.{places}f}" for value in values)
    expected = "".join((x.rstrip("0").rstrip(".") if places else x) + "," for x in texts)
    assert as_bytes(beside(decimals(np.array(values, float), places), ",")).decode() == expected


def test_the_corners_are_those_of_a_plain_recursion(tmp_path):
    field = rough_field(cmps=5)
    field["stacking_velocity"][1, 50:90] = field["stacking_velocity"][2, :7] = np.nan
    eta = 0.1 + 0.05 * np.sin(9 * field.time + field.cmp).transpose()
    field["eta"] = eta.where((field.time > 0.1) & (abs(field.time - 0.6) > 0.1) & (field.cmp != 4))
    velflow.export(field, tmp_path / "picks.csv")
    written = np.loadtxt(tmp_path / "picks.csv", delimiter=",", skiprows=1)

    def corners(time, curves):
        lines = [np.interp(time, time[[0, -1]], curve[[0, -1]]) for curve in curves]
        error = np.abs(lines / curves - 1).max(axis=0)
        if error[worst := error.argmax()] <= 0.0005:
            return [time[0]]
        return corners(time[: worst + 1], curves[:, : worst + 1]) + corners(
            time[worst:], curves[:, worst:]
        )

    for number in field.cmp.values:
        one = field.sel(cmp=number).astype(float)
        stated = one.eta.dropna("time") if number != 4 else one.time * 0
        one["eta"] = ("time", np.interp(one.time, stated.time, stated))
        one = one.dropna("time")
        time, curves = one.time.values, np.array([one.stacking_velocity, 1 + one.eta])
        picks = written[written[:, 0] == number]
        np.testing.assert_allclose(picks[:, 1], [*corners(time, curves), time[-1]])
        np.testing.assert_allclose(picks[:, 3], np.interp(picks[:, 1], time, one.eta), atol=5.1e-5)


@pytest.mark.parametrize("suffix", ["csv", "par", "vfunc", "sgy", "su"])
def test_neither_the_blocks_nor_the_storage_show_in_the_file(suffix, tmp_path, monkeypatch):
    field = rough_field() * 4  # so fast that the file must end by naming its unit
    velflow.export(field, tmp_path / f"whole.{suffix}")
    whole = (tmp_path / f"whole.{suffix}").read_bytes()
    assert whole.endswith(b"velocities in m/s\n") == (suffix in ("par", "vfunc"))
    use_blocks_of(monkeypatch, 2**13)
    monkeypatch.setattr("velflow.steps.export.pieces._JOINED_BYTES", 9000)
    for folder in (f"file://{tmp_path}/new", f"memory://{uuid.uuid4().hex}"):
        velflow.export(field, f"{folder}/parts.{suffix}")
        filesystem, path = fsspec.url_to_fs(folder)
        assert list(filesystem.cat(filesystem.find(path)).values()) == [whole]
        filesystem.rm(path, recursive=True)


@pytest.mark.parametrize("name", ["line[1]/picks.csv", "picks*.csv"])
def test_a_url_is_not_taken_for_a_pattern(name, tmp_path):
    velflow.export(field := rough_field(cmps=2), tmp_path / "picks.csv")
    filesystem, folder = fsspec.url_to_fs(f"memory://{uuid.uuid4().hex}")
    velflow.export(field, f"memory:/{folder}/{name}")
    assert filesystem.find(folder) == [f"{folder}/{name}"]
    assert filesystem.cat_file(f"{folder}/{name}") == (tmp_path / "picks.csv").read_bytes()
    filesystem.rm_file(f"{folder}/{name}")


def test_the_first_fault_is_named_and_the_old_file_stays(tmp_path, monkeypatch):
    use_blocks_of(monkeypatch, 2**13)
    field, later_has_run = rough_field().chunk(cmp=2), threading.Event()

    def spoil(chunk, block_id=None):
        if block_id[0] == 1:
            assert later_has_run.wait(30)
        if block_id[0] == 4:
            later_has_run.set()
        return chunk * (block_id[0] not in (1, 2))

    velocity = field["stacking_velocity"]
    velocity.data = velocity.data.map_blocks(spoil, meta=velocity.data._meta)
    (path := tmp_path / "picks.csv").write_text("earlier")
    with dask.config.set(num_workers=2), pytest.raises(velflow.VelflowError, match="CMP 3 has no"):
        velflow.export(field, path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


def test_a_worker_that_wakes_with_the_file_open_cannot_reach_the_published_one(tmp_path):
    is_frozen, is_woken = threading.Event(), threading.Event()

    def late_piece():
        is_frozen.set()
        is_woken.wait(30)
        yield b"LATE"

    with new_assembly(tmp_path / "out") as assembly:
        frozen = threading.Thread(target=assembly.write, args=(1, 4, late_piece()))
        frozen.start()
        assert is_frozen.wait(30)
        assembly.receipts = [assembly.write(0, 0, [b"good"]), assembly.write(1, 4, [b" one"])]
    is_woken.set()
    frozen.join()
    with pytest.raises(FileNotFoundError):
        assembly.write(0, 0, [b"LATE"])
    with pytest.raises(velflow.VelflowError, match="was removed"):
        assembly.set_aside(b"LATE")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"out": b"good one"}


@pytest.mark.parametrize(("count", "size"), [(3, 10), (400, 2**16), (30_001, 2**26)])
def test_parts_are_within_the_limits_of_s3(count, size):
    parts = _S3Assembly("s3://bucket/file").parts([size] * count)
    assert [piece for part in parts for piece in part] == list(range(count))
    assert len(parts) <= MOST_PARTS
    assert all(len(part) * size >= LEAST_PART_BYTES for part in parts[:-1])


def test_workers_write_the_file_unless_they_cannot_see_it(tmp_path, caplog):
    gathers = velflow.write(noise_gathers([3, 0, 9] * 4), tmp_path / "gathers.zarr")
    velflow.export(gathers, tmp_path / "alone.sgy")
    # Through /proc/self, this process sees its own open folder, and a worker does not.
    descriptor = os.dup2(opened := os.open(tmp_path, os.O_RDONLY), 700, inheritable=False)
    os.close(opened)
    with Processes(tmp_path) as processes, caplog.at_level(logging.WARNING, "velflow"):
        processes.worker(scheduler := processes.scheduler())
        with Client(scheduler.address) as client:
            client.wait_for_workers(1)
            with get_task_stream(client) as stream:
                velflow.export(gathers, tmp_path / "shared.sgy")
            assert stream.data and "without the cluster" not in caplog.text
            velflow.export(gathers, f"/proc/self/fd/{descriptor}/private.sgy")
            assert "without the cluster" in caplog.text
    os.close(descriptor)
    assert len({path.read_bytes() for path in tmp_path.glob("*.sgy")}) == 1
    assert (tmp_path / "private.sgy").exists()
