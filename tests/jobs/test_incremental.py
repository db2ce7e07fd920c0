"""A step runs when it must, only then, and never over what is not its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import velflow
from tests.jobs.surveys import SCAN_JOB, WHOLE_JOB, add_file, write_survey
from velflow.jobs.job import read_job
from velflow.jobs.state import State

EVERY_STEP = ["ingest", "scan", "pick", "stack", "report"]


@pytest.fixture
def scanned(project):
    project.write(SCAN_JOB)
    assert list(project.run()) == ["ingest", "scan"]
    return project


def test_only_what_changed_runs_again(project):
    project.write(WHOLE_JOB)
    assert list(project.run()) == EVERY_STEP
    gathers = velflow.ingest(project.folder / "raw/a.sgy", project.folder / "by_hand.zarr")
    by_hand = velflow.pick(velflow.scan(gathers, velocity="1400:2600:25"))
    xr.testing.assert_equal(velflow.open(project.results / "pick.zarr"), by_hand)

    before = project.files()
    assert project.run() == {}
    assert project.files() == before

    project.edit("- pick", "- pick: {smooth_cmps: 3}")
    assert project.run() == {
        "pick": "`smooth_cmps` changed",
        "stack": "it reads the new result of `pick`",
        "report": "it reads the new result of `pick`, `stack`",
    }
    after = project.files()
    assert all(after[path] == before[path] for path in before if "scan.zarr" in path.parts)

    add_file(project.folder / "raw/b.sgy")
    reasons = project.run()
    assert (list(reasons), reasons["ingest"]) == (EVERY_STEP, "raw/b.sgy is new")
    assert velflow.open(project.results / "stack.zarr").sizes["cmp"] == 12


def test_a_changed_file_reruns_everything_even_with_its_old_size_and_date(scanned):
    path = scanned.folder / "raw/a.sgy"
    status, cube = path.stat(), velflow.open(scanned.results / "scan.zarr").load()
    write_survey(path, noise=1)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    assert scanned.run() == {
        "ingest": "raw/a.sgy changed",
        "scan": "it reads the new result of `ingest`",
    }
    assert not cube.spectrum.equals(velflow.open(scanned.results / "scan.zarr").spectrum)


def test_another_spelling_of_the_same_job_does_nothing(scanned):
    scanned.edit("1400:2600:25", "'1.4e3:2610:25.0'  # the same\n      method: semblance")
    scanned.edit("raw/*.sgy", "[./raw/a.sgy]")
    assert scanned.run("--set", "cluster.workers=2") == {}


def test_set_counts_as_a_change_and_so_does_leaving_it_out(scanned):
    assert scanned.run("--set", "scan.window=0.06") == {"scan": "`window` changed"}
    assert scanned.run("--set", "scan.window=0.06") == {}
    assert scanned.run() == {"scan": "`window` changed"}


def test_a_lost_output_is_made_again_with_what_follows(scanned):
    shutil.rmtree(scanned.results / "scan.zarr")
    assert scanned.run() == {"scan": "its output is gone"}
    shutil.rmtree(scanned.results / "ingest.zarr")
    assert list(scanned.run()) == ["ingest", "scan"]


def test_a_pick_file_is_an_input_beside_the_job_file(project):
    project.write("inputs: raw/a.sgy\nsteps:\n- ingest\n- stack: {picks: raw/a.velocities.csv}")
    assert list(project.run()) == ["ingest", "stack"]
    write_survey(project.folder / "other.sgy", seed=5)
    (project.folder / "other.velocities.csv").replace(project.folder / "raw/a.velocities.csv")
    assert project.run() == {"stack": "raw/a.velocities.csv changed"}


def test_a_store_from_outside_is_an_input(project):
    survey, gathers = project.folder / "raw/a.sgy", project.folder / "gathers.zarr"
    velflow.ingest(survey, gathers)
    project.write("inputs: gathers.zarr\nsteps:\n- scan")
    assert (list(project.run()), project.run()) == (["scan"], {})
    velflow.ingest(write_survey(survey, seed=2), gathers, overwrite=True)
    assert project.run() == {"scan": "gathers.zarr changed"}


def test_a_moved_project_stays_up_to_date_whatever_its_folder_is_called(scanned):
    moved = scanned.folder / "line [2024] *"
    moved.mkdir()
    for name in ("job.yaml", "raw", "results"):
        (scanned.folder / name).rename(moved / name)
    scanned.path = moved / "job.yaml"
    assert scanned.run() == {}


def test_a_job_with_nothing_to_do_imports_no_step_and_starts_no_process(scanned):
    script = (
        "import sys, psutil; from velflow.cli.main import run; status = run(sys.argv[1:]); "
        "print(status, psutil.Process().children(), "
        "{'xarray', 'dask.array', 'distributed', 'numba', 'zarr'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, "run", scanned.path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.endswith("Nothing to do.\n0 [] set()\n")


def test_an_output_replaced_behind_its_back_is_neither_trusted_nor_lost(scanned):
    cube = scanned.results / "scan.zarr"
    velflow.write(velflow.open(cube).isel(cmp=[0]).load(), cube, overwrite=True)
    assert "has changed since this job made it" in scanned.refusal()
    assert velflow.open(cube).sizes["cmp"] == 1
    assert scanned.run("--overwrite") == {"scan": "its output was changed"}
    assert velflow.open(cube).sizes["cmp"] == 6


def test_an_edited_file_is_neither_trusted_nor_lost(scanned):
    scanned.write(SCAN_JOB + "  - export: {input: scan, output: cube.sgy}\n")
    exported = scanned.folder / "cube.sgy"
    exported.write_text("mine")
    assert "cube.sgy was not made by this job" in scanned.refusal()
    assert list(scanned.run("--overwrite")) == ["export"]
    exported.write_text("mine again")
    assert "has changed since" in scanned.refusal()
    assert exported.read_text() == "mine again"


def test_the_output_of_another_job_is_not_replaced(scanned):
    scanned.path = scanned.folder / "other.yaml"
    scanned.write(SCAN_JOB + "results: results/job\n")
    assert "was not made by this job" in scanned.refusal()


def test_a_directory_that_is_no_store_is_never_replaced(scanned):
    cube = scanned.results / "scan.zarr"
    shutil.rmtree(cube)
    cube.mkdir()
    (cube / "thesis.tex").write_text("years of work")
    assert "not even --overwrite" in scanned.refusal("--overwrite")
    assert (cube / "thesis.tex").read_text() == "years of work"


class Killed(BaseException):
    pass


def crash_before_recording(project, monkeypatch, *options):
    def die(*_):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(State, "finish", die)
        project.command(*options)
    project._capsys.readouterr()


def test_a_crash_between_publishing_and_recording_does_not_wedge_the_job(scanned, monkeypatch):
    crash_before_recording(scanned, monkeypatch, "--set", "scan.window=0.06")
    crash_before_recording(scanned, monkeypatch, "--set", "scan.window=0.08")
    assert scanned.run() == {"scan": "its last run did not finish"}
    scanned.write(SCAN_JOB + "  - export: {input: scan, output: cube.sgy}\n")
    crash_before_recording(scanned, monkeypatch)
    assert list(scanned.run()) == ["export"]


def test_a_crash_gives_no_claim_on_a_store_put_there_later(scanned, monkeypatch):
    crash_before_recording(scanned, monkeypatch, "--set", "scan.window=0.06")
    mine = velflow.scan(scanned.results / "ingest.zarr", velocity="1400:2000:25")
    velflow.write(mine, scanned.results / "scan.zarr", overwrite=True)
    assert "--overwrite" in scanned.refusal()


def test_a_failed_step_keeps_the_work_before_it_and_is_run_next_time(scanned):
    write_survey(scanned.folder / "raw/a.sgy", seed=3)
    scanned.write(SCAN_JOB + "      agc: 500\n")
    summary = scanned.summary(status=2)
    assert [step["state"] for step in summary["steps"]] == ["done", "failed"]
    assert summary["state"] == "failed" and "line 8, step `scan`: `agc` 500" in summary["error"]
    scanned.write(SCAN_JOB)
    assert scanned.run() == {"scan": "ingest.zarr changed"}


def test_a_job_does_not_overlap_itself(scanned):
    with State(read_job(scanned.path)).locked():
        assert "Another run" in scanned.summary("--set", "scan.agc=0.5", status=1)["error"]


def test_a_dry_run_says_what_why_and_how_large_and_writes_nothing(project):
    project.write(WHOLE_JOB.replace("  - report:\n      output: report.html\n", ""))
    before = project.files()
    assert project.command("--dry-run") == 0
    assert "scan    to run: it has no earlier result" in project.out
    assert "a velocity cube of 6 cmp x 49 velocity x 250 time, up to 0.3 MB" in project.out
    assert "`agc` 500" in project.refusal("--dry-run", "--set", "scan.agc=500")
    planned = project.summary("--dry-run")
    assert planned["state"] == "planned" and project.files() == before
    for plan, done in zip(planned["steps"], project.summary()["steps"], strict=True):
        assert (plan["state"], plan["result"]) == ("pending", done["result"])
        # Silence compresses, and how much there is cannot be foreseen.
        assert done["bytes_written"] < 1.02 * plan["estimated_bytes"]
        stored = velflow.open(done["output"])
        held = sum(array.nbytes for array in stored.variables.values() if array.ndim > 1)
        assert plan["estimated_bytes"] == pytest.approx(held, rel=0.02)
    later = project.summary("--dry-run", "--set", "pick.smooth_cmps=3")["steps"]
    assert [step["name"] for step in later if step["estimated_bytes"]] == ["pick", "stack"]


def test_state_of_format_version_1_is_read(project):
    project.write(SCAN_JOB)
    path = project.results / ".velflow/job/state.json"
    path.parent.mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("state_version_1.json"), path)
    state = State(read_job(project.path))
    gathers, cube = (str(project.results / name) for name in ("ingest.zarr", "scan.zarr"))
    assert state.made(cube).recipe.inputs == [["input", "ingest.zarr", state.made(gathers).edition]]
    assert state.begun(cube).recipe.parameters["window"] == 0.06
    assert project.run()["ingest"] == "its output is gone"


def test_results_of_a_release_that_numbered_its_algorithms_are_made_again_once(scanned):
    path = scanned.results / ".velflow/job/state.json"
    saved = json.loads(path.read_text())
    for record in saved["made"].values():
        record["recipe"]["algorithm"] = 1
    path.write_text(json.dumps(saved))
    reason = "velflow's code changed since its last run"
    assert scanned.run() == {"ingest": reason, "scan": reason}
    assert scanned.run() == {}


def test_unreadable_state_is_refused(scanned):
    path = scanned.results / ".velflow/job/state.json"
    path.write_text('{"format_version": 2}')
    assert "Upgrade velflow" in scanned.refusal()
    path.write_text("{")
    assert "is damaged" in scanned.refusal()
    path.unlink()
    assert list(scanned.run("--overwrite")) == ["ingest", "scan"]
