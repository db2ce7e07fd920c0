"""The sort on the workers: its result, its scratch storage, and its requests to remote files."""

import pickle
import uuid
from collections import Counter
from contextlib import nullcontext
from functools import partial

import fsspec
import numpy as np
import pytest

import velflow
from benchmarks.land3d import Land3D
from tests.counted_storage import counting, web_folder
from tests.formats.segy_files import line
from velflow.cli.main import run
from velflow.engine.progress import listening
from velflow.formats.segy import survey, survey_sample, trace_table
from velflow.steps.ingest import passes, sorted_traces, sorting, tables
from velflow.steps.ingest.inspection import describe_segy
from velflow.steps.ingest.step import IngestParameters

SURVEY = Land3D(bins=6, samples=8, files=3, swap=True)


@pytest.fixture
def files(tmp_path):
    return SURVEY.write(tmp_path / "raw")


@pytest.fixture
def small_shares(monkeypatch):
    """A few thousand traces then make many pieces, batches, ranges of keys and pages."""
    monkeypatch.setattr(trace_table, "_PIECE_TRACES", 250)
    monkeypatch.setattr(sorted_traces, "_PAGE_TRACES", 170)
    for module in (tables, sorting):
        monkeypatch.setattr(module, "batch_traces", lambda _: 700)


@pytest.fixture
def calls(monkeypatch):
    """How often the work of each pass is done."""
    counts = Counter()

    def count(module, name):
        work = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x: counts.update([name]) or work(*x))

    count(tables, "scan_piece")
    count(sorting, "split_by_range")
    count(sorting, "sort_into_gathers")
    return counts


def assert_sorted(gathers, files):
    """Against the files' own bytes: every trace once, in its bin, by offset, with its samples."""
    width = 60 + gathers.sizes["time"]
    words = [np.frombuffer(x.read_bytes()[3600:], ">i4").reshape(-1, width) for x in files]
    rows = np.cumsum([0, *map(len, words)])[gathers.file.values] + gathers.file_trace.values
    traces = np.concatenate(words).astype(">i4")[rows]
    assert np.array_equal(np.sort(rows.ravel()), np.arange(sum(map(len, words))))
    assert (gathers.inline.values == traces[..., 47].T).all()
    assert (gathers.crossline.values == traces[..., 48].T).all()
    assert (np.diff(1000 * gathers.inline + gathers.crossline) > 0).all()
    assert (np.diff(gathers.offset) >= 0).all()
    np.testing.assert_allclose(gathers.offset, traces[..., 9], atol=0.5)
    np.testing.assert_array_equal(gathers.amplitude, traces[..., 60:].view(">f4"))


def interrupted(at, *arguments):
    def stop(activity, *_):
        if activity == at:
            raise KeyboardInterrupt

    with listening(stop), pytest.raises(KeyboardInterrupt):
        velflow.ingest(*arguments)


def test_the_store_does_not_depend_on_how_the_sort_is_shared_out(files, tmp_path, calls, request):
    whole = velflow.ingest(files, tmp_path / "whole.zarr")
    request.getfixturevalue("small_shares")
    calls.clear()
    shared = velflow.ingest(files, tmp_path / "shared.zarr")
    assert min(calls.values()) >= 5
    assert_sorted(shared, files)
    assert shared.attrs["velflow_digest"] == whole.attrs["velflow_digest"]
    assert not list(tmp_path.glob("*.partial"))


def test_nor_does_the_sample(files, monkeypatch, request):
    samples, choose = [], sorting.keys.choose_key
    monkeypatch.setattr(survey_sample, "SAMPLE_TRACES", 400)
    monkeypatch.setattr(sorting.keys, "choose_key", lambda *x: samples.append(x[0]) or choose(*x))
    whole = describe_segy(files, IngestParameters())
    request.getfixturevalue("small_shares")
    assert describe_segy(files, IngestParameters()) == whole
    np.testing.assert_equal(samples[0].columns, samples[1].columns)
    # All traces have the same CDP number, and only as many as the limit are taken.
    assert samples[1].columns["cdp"].sum() == 800
    assert len(samples[1].columns["cdp"]) < 2000


def test_what_reaches_the_driver_does_not_grow_with_the_fold(tmp_path, monkeypatch):
    monkeypatch.setattr(survey_sample, "SAMPLE_TRACES", 20)
    received = Counter()

    def measured(runner, *arguments):
        for result in runner(*arguments):
            received[fold] += len(pickle.dumps(result))
            yield result

    monkeypatch.setattr(tables, "run_calls", partial(measured, tables.run_calls))
    monkeypatch.setattr(passes, "run_blocks", partial(measured, passes.run_blocks))
    for fold in (50, 550):
        path = line(cmps=4, fold=fold, samples=4).write(tmp_path / f"{fold}.sgy")
        velflow.ingest(path, tmp_path / f"{fold}.zarr")
    assert 0 < received[550] < received[50] + 4 * 500


@pytest.mark.usefixtures("small_shares")
def test_an_interrupted_sort_is_resumed(files, tmp_path, calls):
    output = tmp_path / "gathers.zarr"
    interrupted("sorting", files, output)
    assert calls.keys() == {"scan_piece", "split_by_range"}
    calls.clear()
    assert_sorted(velflow.ingest(files, output), files)
    assert calls.keys() == {"sort_into_gathers"}
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.usefixtures("small_shares")
def test_damaged_scratch_files_are_made_again_and_foreign_ones_kept(files, tmp_path):
    output, scratch = tmp_path / "gathers.zarr", tmp_path / "gathers.zarr.partial/sorting"
    interrupted("writing", files, output)
    for path in [*scratch.glob("*-table-0"), *scratch.glob("*-s*ing-1-*")]:
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    (scratch / "notes.txt").write_text("mine")
    assert_sorted(velflow.ingest(files, output), files)
    assert [path.name for path in scratch.iterdir()] == ["notes.txt"]


def test_scratch_files_of_other_input_go_at_the_next_run(files, tmp_path):
    output, scratch = tmp_path / "gathers.zarr", tmp_path / "gathers.zarr.partial/sorting"
    interrupted("writing", files, output)
    before = set(scratch.glob("*-*"))
    interrupted("writing", line().write(tmp_path / "line.sgy"), output)
    assert before and not before & set(scratch.iterdir())
    velflow.write(velflow.ingest(files, tmp_path / "other.zarr"), output)
    assert not list(tmp_path.glob("*.partial"))


def test_a_file_that_goes_during_the_sort_is_named(tmp_path):
    path = line().write(tmp_path / "line.sgy")

    def remove(activity, *_):
        if activity == "sorting":
            path.unlink(missing_ok=True)

    with listening(remove), pytest.raises(velflow.VelflowError, match=r"line\.sgy has gone"):
        velflow.ingest(path, tmp_path / "gathers.zarr")


def test_a_gather_too_large_to_sort_is_refused_and_leaves_nothing(tmp_path, monkeypatch, calls):
    monkeypatch.setattr(sorting, "batch_traces", lambda _: 2)
    monkeypatch.setattr(sorting, "_MOST_SORTED", 10)
    monkeypatch.setattr(survey, "MAX_FOLD", 12)
    path = line().but(cdp=[3, 3] + [7] * 20 + [9, 9]).write(tmp_path / "line.sgy")
    with pytest.raises(velflow.VelflowError, match="Many CDP numbers are 7, which puts 20 traces"):
        velflow.ingest(path, tmp_path / "gathers.zarr")
    assert "sort_into_gathers" not in calls
    assert list(tmp_path.iterdir()) == [path]


def test_remote_files_in_shot_order_are_read_in_long_runs(tmp_path):
    files = Land3D(bins=8, files=2, swap=True).write(tmp_path / "raw")
    with counting(web_folder(tmp_path / "raw"), lambda _: "input") as (url, traffic):
        gathers = velflow.ingest([f"{url}/{x.name}" for x in files], tmp_path / "gathers.zarr")
    assert_sorted(gathers, files)
    assert traffic["input"].requests <= gathers.attrs["trace_counts"]["read"] / 100
    assert traffic["input"].bytes_read <= 2.3 * sum(x.stat().st_size for x in files)


def test_sorted_or_local_files_are_not_copied(files, tmp_path):
    line(cmps=40).write(tmp_path / "raw/line.sgy")
    seen = set()
    with counting(web_folder(tmp_path / "raw")) as (url, _), listening(lambda x, *_: seen.add(x)):
        velflow.ingest(f"{url}/line.sgy", tmp_path / "line.zarr")
        velflow.ingest(files, tmp_path / "local.zarr")
    assert "writing" in seen and "copying" not in seen


@pytest.mark.usefixtures("small_shares")
def test_copies_hold_no_credentials_and_a_damaged_one_yields_to_the_file(files, tmp_path):
    output, scratch = tmp_path / "gathers.zarr", tmp_path / "gathers.zarr.partial/sorting"
    served = web_folder(tmp_path / "raw")

    def signed(environ, respond):
        assert environ["QUERY_STRING"] == "signature=hunter2"
        return served(environ, respond)

    with counting(signed) as (url, _):
        urls = [f"{url}/{x.name}?signature=hunter2" for x in files]
        interrupted("writing", urls, output)
        assert not any(b"hunter2" in path.read_bytes() for path in scratch.iterdir())
        copy = next(scratch.glob("*-copy-*"))
        copy.write_bytes(bytes(copy.stat().st_size))
        assert_sorted(velflow.ingest(urls, output), files)


@pytest.mark.parametrize("is_apart", [False, True], ids=["beside its state", "elsewhere"])
def test_a_job_reads_and_copies_only_a_new_remote_file(files, tmp_path, monkeypatch, is_apart):
    monkeypatch.setattr("velflow.cli.run.use_cluster", lambda *_: nullcontext())
    monkeypatch.setattr("velflow.cli.run.warm_up", lambda *_: None)
    bucket, objects = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    output, job = f"{bucket if is_apart else tmp_path}/gathers.zarr", tmp_path / "job.yaml"
    job.write_text(f"inputs: {bucket}/*.sgy\nsteps:\n- ingest: {{output: '{output}'}}\n")
    for delivered in (files[1:], files[:1]):
        objects.pipe({f"{bucket}/{x.name}": x.read_bytes() for x in delivered})
        totals = {}
        with listening(lambda activity, _, total, into=totals: into.update({activity: total})):
            assert run(["run", str(job)]) == 0
        assert totals["reading"] == totals["copying"] == len(delivered)
    assert_sorted(velflow.open(output), files)
    objects.rm(bucket, recursive=True)
