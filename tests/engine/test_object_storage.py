"""SEG-Y and stores on S3, served by moto."""

import hashlib
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr

import velflow
from tests.datasets import noise_gathers
from tests.processes import Processes
from velflow._errors import RunError
from velflow.cli.main import run
from velflow.cluster.connect import use_cluster
from velflow.engine import copy_on_workers, runner
from velflow.engine.progress import listening
from velflow.engine.write import write_store
from velflow.files.assembly import _S3Assembly, new_assembly
from velflow.files.locations import display, redact
from velflow.formats.segy.source import Source
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey
from velflow.store import locks
from velflow.store.folder import Folder
from velflow.store.publish import claim
from velflow.viewer.rows import Rows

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
        for bucket in ("survey", "minio", "aws"):
            filesystem.mkdir(bucket)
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
    assert "Unclosed" not in said
    assert os.environ["AWS_SECRET_ACCESS_KEY"] not in said


def test_a_few_cmps_are_fetched_without_their_chunks(s3):
    amplitude = np.random.default_rng(0).standard_normal((4096, 200), np.float32)
    section = xr.Dataset({"amplitude": (("cmp", "time"), amplitude)}, {"time": np.arange(200.0)})
    rows = Rows("s3://survey/stack", velflow.write(section, "s3://survey/stack"), "amplitude")
    rows[np.array([0])]  # which fetches the checksums
    counter = f"{os.environ['AWS_ENDPOINT_URL']}/_sent"
    before, wanted = int(urlopen(counter).read()), np.r_[5:4096:512, 3000:3020:2]
    np.testing.assert_array_equal(rows[wanted], amplitude[wanted])
    assert int(urlopen(counter).read()) - before < 2 * amplitude[wanted].nbytes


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


def test_the_workers_publish_a_large_store_and_a_late_one_leaves_it_alone(s3, monkeypatch):
    url, reports = "s3://survey/large", []
    monkeypatch.setattr(copy_on_workers, "CHUNKS_AT_ONCE", 4)
    monkeypatch.setattr("velflow.store.folder._FEWEST_DELETED_AT_ONCE", 4)
    with listening(lambda *report: reports.append(report)):
        stored = velflow.write(GATHERS, url)
    assert ("publishing", 4, 4) in reports
    xr.testing.assert_equal(stored.drop_vars(["fold", "max_offset"]), GATHERS)
    assert Folder(f"{url}.partial").files() == []

    with claim(url, "0" * 32, overwrite=True) as staging:
        staging.workspace.store.write("amplitude/c/0/0/0", b"of a run that is under way")
        with pytest.raises(RunError, match="removed during the run"):
            copy_on_workers._copy(staging.workspace, Folder(url), ["amplitude/c/0/0/0"])
    np.testing.assert_array_equal(velflow.open(url).amplitude, GATHERS.amplitude)


def test_many_objects_are_deleted_in_few_requests(s3, monkeypatch):
    folder, names = Folder("s3://survey/many [1]"), [f"c/{n}" for n in range(12)]
    for name in [*names, "kept"]:
        folder.write(name, b"x")
    monkeypatch.setattr("velflow.store.folder._FEWEST_DELETED_AT_ONCE", 4)
    monkeypatch.setattr("velflow.store.folder._DELETED_AT_ONCE", 5)
    requests = []
    folder.delete(*names, guard=lambda: requests.append(1))
    assert folder.files() == ["kept"] and len(requests) == 3


@pytest.mark.parametrize("bucket", ["survey", "minio"])
def test_a_living_writer_keeps_the_lock_and_a_dead_one_does_not(s3, monkeypatch, bucket):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.3)
    url = f"s3://{bucket}/contested"
    with claim(url, "0" * 32, False), pytest.raises(velflow.VelflowError, match="Another run"):
        velflow.write(GATHERS, url)
    holder = {"host": "elsewhere", "pid": 1, "id": "gone", "machine": "elsewhere", "beat": 3}
    s3.pipe_file(f"{bucket}/contested.partial/lock", json.dumps(holder).encode())
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.05)
    assert velflow.write(GATHERS, url).sizes["cmp"] == 48


def dead_writer(name):
    """The record of a process of this machine that has ended."""
    return json.dumps(
        {"host": "here", "pid": 2**30, "id": name, "machine": locks._machine()}
    ).encode()


def test_fifty_races_for_a_dead_lock_have_one_winner_each(s3):
    start, end = threading.Barrier(3), threading.Barrier(3)

    def wins(folder):
        start.wait()
        try:
            with locks.exclusive(folder, folder) as lock:
                end.wait()
                lock.check()
                return True
        except RunError:
            end.wait()
            return False

    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(3) as pool:
        # A rival in this process would otherwise be watched until its first heartbeat.
        patch.setattr(locks, "_process_status", lambda pid: "zombie" if pid == 2**30 else "stopped")
        for race in range(50):
            folder = Folder(f"s3://{('survey', 'minio', 'aws')[race % 3]}/race-{race}")
            folder.write(locks.LOCK, dead_writer(str(race)))
            assert sum(pool.map(wins, [folder] * 3)) == 1
            assert not folder.files()


def test_a_writer_that_died_while_taking_over_blocks_nobody(s3):
    folder = Folder("s3://minio/twice.partial")
    folder.write(locks.LOCK, dead_writer("first"))
    claim_name = f"lock-{hashlib.sha256(dead_writer('first')).hexdigest()[:16]}"
    folder.write(claim_name, dead_writer("second"))
    assert velflow.write(noise_gathers([2]), "s3://minio/twice").sizes["cmp"] == 1
    assert not folder.files()


def test_a_writer_that_has_lost_its_lock_leaves_the_output_alone(s3, monkeypatch):
    url, write = "s3://survey/ousted", Folder.write
    velflow.write(noise_gathers([2] * 5), url)

    def stand_still_once_sealed(folder, name, *arguments, **options):
        write(folder, name, *arguments, **options)
        if name == "sealed":
            s3.pipe_file("survey/ousted.partial/lock", dead_writer("successor"))
            monkeypatch.setattr(locks, "_MISSED_BEATS", 0)

    monkeypatch.setattr(Folder, "write", stand_still_once_sealed)
    with pytest.raises(velflow.VelflowError, match="Another run"):
        velflow.write(GATHERS, url, overwrite=True)
    assert velflow.open(url).compute().sizes["cmp"] == 5


def bytes_sent():
    with urlopen(f"{os.environ['AWS_ENDPOINT_URL']}/_sent") as reply:
        return int(reply.read())


def test_steps_on_a_cluster_fetch_little_more_than_they_need(s3, processes, tmp_path):
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    survey = SyntheticSurvey(cmps=48, fold=48, samples=1000, reflectors=1, noise=1)
    write_synthetic(tmp_path / "line.sgy", survey)
    s3.put_file(tmp_path / "line.sgy", "survey/counted.sgy")
    with use_cluster(scheduler=scheduler.address):
        before = bytes_sent()
        gathers = velflow.ingest("s3://survey/counted.sgy", "s3://survey/counted")
        # One pass screens and sorts the traces, and another gathers them.
        assert 1 <= (bytes_sent() - before) / (2 * s3.size("survey/counted.sgy")) <= 1.2
        before = bytes_sent()
        velflow.write(velflow.scan(gathers, velocity="1500:1520:20"), tmp_path / "cube.zarr")
        assert 1 <= (bytes_sent() - before) / s3.du("survey/counted/amplitude") <= 1.2


def test_a_block_takes_only_its_own_traces_from_each_shot(s3):
    traces = np.random.default_rng(0).integers(0, 256, (20, 100, 1000), np.uint8)
    s3.pipe_file("survey/shots", traces.tobytes())
    rows = np.arange(2000).reshape(20, 100)[:, 30:50].ravel()
    source, before = Source.find("s3://survey/shots"), bytes_sent()
    read = source.read_rows(0, 1000, rows, 1000)
    np.testing.assert_array_equal(read, traces.reshape(-1, 1000)[rows])
    assert bytes_sent() - before <= 1.2 * read.size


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


def uploads_under_way(s3):
    return s3.call_s3("list_multipart_uploads", Bucket="survey").get("Uploads", [])


@pytest.mark.parametrize(
    ("name", "block_bytes", "requests"),
    [
        ("a.sgy", 2**23, ["upload_part"] * 2),  # each block is a part
        ("b.sgy", 2**21, ["upload_part"] * 2),  # several blocks are joined in each
        ("c.csv", 2**26, ["upload_part_copy"]),
    ],
)
def test_an_export_is_joined_by_the_server(s3, name, block_bytes, requests, tmp_path, monkeypatch):
    velocity = np.linspace(1500, 3000, 1024, dtype=np.float32) + np.arange(2500)[:, None] % 97
    field = xr.Dataset(
        {"stacking_velocity": (("cmp", "time"), velocity.astype(np.float32))},
        {"cmp": np.arange(2500), "time": np.arange(1024) * 0.004},
    )
    velflow.export(field, tmp_path / name)
    monkeypatch.setattr("velflow.steps.export.segy.BLOCK_BYTES", block_bytes)
    monkeypatch.setattr("velflow.steps.export.pieces._JOINED_BYTES", 0)
    made, call = [], _S3Assembly._call
    monkeypatch.setattr(_S3Assembly, "_call", lambda *x, **y: made.append(x[1]) or call(*x, **y))
    velflow.export(field, f"s3://survey/{name[0]}/{name}")
    assert made[1:-1] == requests
    files = s3.cat(s3.find(f"survey/{name[0]}"))
    assert files == {f"survey/{name[0]}/{name}": (tmp_path / name).read_bytes()}
    with pytest.raises(velflow.VelflowError, match="already exists"):
        velflow.export(field, f"s3://survey/{name[0]}/{name}")


def test_a_failed_export_and_its_late_worker_leave_nothing(s3):
    s3.pipe_file("survey/kept/out", b"earlier")
    with (
        pytest.raises(KeyboardInterrupt),
        new_assembly("s3://survey/kept/out", overwrite=True) as file,
    ):
        file.join(0, 0, [file.set_aside(b"new")])
        assert uploads_under_way(s3)
        raise KeyboardInterrupt
    with pytest.raises(RunError, match="was removed"):
        file.set_aside(b"late")
    assert s3.cat(s3.find("survey/kept")) == {"survey/kept/out": b"earlier"}
    assert not uploads_under_way(s3)


def test_the_folder_of_analyze_may_be_in_s3(s3, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("velflow.figures.report.chapters", lambda *_: [])  # slow to draw
    line = SyntheticSurvey(cmps=6, fold=24, samples=300, offset_step=80, reflectors=3, noise=0.3)
    write_synthetic(tmp_path / "line.sgy", line)
    s3.put_file(tmp_path / "line.sgy", "survey/north/line.sgy")
    folder = "s3://survey/north"
    picks = velflow.analyze(f"{folder}/line.sgy", folder).compute()
    assert b"- ./line.sgy" in s3.cat_file(f"{folder}/job.yaml")
    assert b"Velocity analysis of line.sgy" in s3.cat_file(f"{folder}/report.html")
    assert run(["analyze", f"{folder}/line.sgy", "-o", f"{folder}/"]) == 0
    assert "All is up to date" in capsys.readouterr().out

    edited = round(1.1 * picks.stacking_velocity.sel(cmp=3, time=0.6, method="nearest").item())
    edits = s3.cat_file(f"{folder}/edits.csv") + f"3,0.6,{edited}\n".encode()
    s3.pipe_file(f"{folder}/edits.csv", edits)
    before = s3.cat_file(f"{folder}/picks.csv")
    assert run(["run", f"{folder}/job.yaml", "--json", "--set", "export_picks.keep=1"]) == 0
    steps = json.loads(capsys.readouterr().out)["steps"]
    ran = [step["name"] for step in steps if step["reason"]]
    assert ran == ["revise", "stack", "export_picks", "export_stack", "report"]
    assert f"\n3,0.6,{edited}\n".encode() in s3.cat_file(f"{folder}/picks.csv")
    assert list(s3.cat(s3.find(f"{folder}/picks.csv.earlier")).values()) == [before]
    assert not [name for name in s3.find(folder) if "partial" in name]

    for command, advice in (("view", f"{folder}/autopick.zarr"), ("serve", "local folder")):
        assert run([command, folder]) == 2
        assert advice in capsys.readouterr().err
