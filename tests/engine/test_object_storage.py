"""SEG-Y and stores on S3, served by moto."""

import json
import os

import fsspec
import pytest
import s3fs
import xarray as xr

import velflow
from tests.datasets import noise_gathers
from tests.processes import Processes
from velflow.engine import runner
from velflow.engine.writing import write_store
from velflow.files.locations import display, redact
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey
from velflow.store import locks
from velflow.store.folder import Folder
from velflow.store.publishing import claim

GATHERS = noise_gathers([3] * 48)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("s3")) as started:
        yield started


@pytest.fixture(scope="module", autouse=True)
def s3(processes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", processes.s3())
        s3fs.S3FileSystem.clear_instance_cache()
        filesystem = fsspec.filesystem("s3", use_listings_cache=False)
        filesystem.mkdir("survey")
        yield filesystem
        s3fs.S3FileSystem.clear_instance_cache()


def test_segy_to_gathers_to_cube_equals_the_local_result(s3, processes, tmp_path):
    write_synthetic(tmp_path / "line.sgy", SyntheticSurvey(cmps=20, fold=6, samples=200, noise=1))
    s3.put_file(tmp_path / "line.sgy", "survey/line.sgy")
    said = ""
    for step, source, output in [("ingest", "line.sgy", "gathers"), ("scan", "gathers", "cube")]:
        command = processes.velflow(step, f"s3://survey/{source}", "-o", f"s3://survey/{output}")
        said += "".join(command.communicate())
        assert command.returncode == 0, said

    local = velflow.scan(velflow.ingest(tmp_path / "line.sgy", tmp_path / "gathers.zarr"))
    xr.testing.assert_equal(velflow.open("s3://survey/cube"), local)
    xr.testing.assert_equal(xr.open_zarr("s3://survey/cube"), local)
    assert not s3.glob("survey/*.partial")
    said += s3.cat_file("survey/cube/zarr.json").decode()
    assert "s3://survey/line.sgy" in said
    assert os.environ["AWS_SECRET_ACCESS_KEY"] not in said


def test_a_lost_object_is_found(s3):
    velflow.write(GATHERS, "s3://survey/damaged")
    s3.rm_file("survey/damaged/amplitude/c/1/0/0")
    with pytest.raises(velflow.VelflowError, match=r"missing \(CMPs 117 to 132\)"):
        velflow.verify("s3://survey/damaged")


def test_other_peoples_objects_are_never_replaced(s3):
    s3.pipe_file("survey/theirs/notes.txt", b"keep me")
    with pytest.raises(velflow.VelflowError, match="not a velflow store"):
        velflow.write(GATHERS, "s3://survey/theirs", overwrite=True)


def test_a_failure_keeps_the_old_store_and_a_cut_off_copy_is_finished(s3, monkeypatch):
    url, write, copy = "s3://survey/replaced", Folder.write, Folder.copy
    velflow.write(noise_gathers([2] * 70), url)
    monkeypatch.setattr(runner, "RETRY_DELAYS", (0.5,))

    def failing_write(folder, name, *arguments, **options):
        if name == "amplitude/c/2/0/0":
            raise OSError("injected")
        write(folder, name, *arguments, **options)

    def failing_copy(folder, names, target, guard):
        copy(folder, sorted(names)[:2], target)
        raise OSError("injected")

    with monkeypatch.context() as patch, pytest.raises(velflow.VelflowError, match="133 to 148"):
        patch.setattr(Folder, "write", failing_write)
        velflow.write(GATHERS, url, overwrite=True)
    assert velflow.open(url).compute().sizes["cmp"] == 70

    with monkeypatch.context() as patch, pytest.raises(velflow.VelflowError, match="injected"):
        patch.setattr(Folder, "copy", failing_copy)
        velflow.write(GATHERS, url, overwrite=True)
    with pytest.raises(velflow.VelflowError, match="unfinished"):
        velflow.open(url)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(url)

    assert write_store(GATHERS, url, overwrite=True).blocks_computed == 0
    xr.testing.assert_equal(velflow.open(url).drop_vars(["fold", "max_offset"]), GATHERS)
    assert len(s3.find("survey/replaced/amplitude/c")) == 3


def test_a_living_writer_keeps_the_lock_and_a_dead_one_does_not(s3, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.3)
    url = "s3://survey/contested"
    with claim(url, "0" * 32, False), pytest.raises(velflow.VelflowError, match="Another run"):
        velflow.write(GATHERS, url)
    holder = {"host": "elsewhere", "pid": 1, "id": "gone", "machine": "elsewhere", "beat": 3}
    s3.pipe_file("survey/contested.partial/lock", json.dumps(holder).encode())
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.05)
    assert velflow.write(GATHERS, url).sizes["cmp"] == 48


@pytest.mark.parametrize("url", ["s3://key:hunter2@survey/x", "s3://key:hun/ter2@survey/x"])
def test_credentials_in_a_url_are_refused_without_being_shown(url):
    with pytest.raises(velflow.VelflowError, match=r"^s3://survey/x: credentials do not belong"):
        velflow.open(url)


def test_secrets_are_taken_out_of_text():
    assert display("https://me:pw@host/a.sgy?X-Amz-Signature=abc") == "https://host/a.sgy"
    assert redact(f"bad key {os.environ['AWS_SECRET_ACCESS_KEY']}") == "bad key ***"
    assert display("/data/me@home/what?a=b.sgy") == "/data/me@home/what?a=b.sgy"


def test_a_missing_bucket_is_a_clear_error():
    with pytest.raises(velflow.VelflowError, match="Cannot write s3://no-such-bucket/x"):
        velflow.write(GATHERS, "s3://no-such-bucket/x")
