"""Steps with `store: false`, which the steps that read them compute."""

import shutil
from unittest import mock

import pytest
import xarray as xr

import velflow
from tests.jobs.surveys import write_survey
from velflow.jobs import memory

CHAIN = """\
inputs: raw/a.sgy
steps:
  - ingest
  - import_picks: {picks: raw/a.velocities.csv, store: false}
  - nmo: {picks: import_picks, store: false}
  - export: {input: nmo, output: flat.sgy}
  - scan: {input: ingest, velocity: "1400:2600:50", store: false}
  - pick
"""


def test_a_chain_stores_only_its_ends_and_they_are_as_if_all_were_stored(project):
    project.write(CHAIN + "  - report: {input: [ingest, nmo], output: report.html, cmp: 3}\n")
    steps = {step["name"]: step for step in project.summary()["steps"]}
    assert (steps["nmo"]["state"], steps["nmo"]["output"]) == ("done", None)
    assert {path.name for path in project.results.glob("[!.]*")} == {"ingest.zarr", "pick.zarr"}
    assert "<b>nmo</b>" in (project.folder / "report.html").read_text()
    field = velflow.open(project.results / "pick.zarr").load()
    flat = (project.folder / "flat.sgy").read_bytes()

    project.write(CHAIN.replace(", store: false", ""))
    assert list(project.run()) == ["import_picks", "nmo", "export", "scan", "pick"]
    xr.testing.assert_equal(velflow.open(project.results / "pick.zarr"), field)
    assert (project.folder / "flat.sgy").read_bytes()[3200:] == flat[3200:]


def test_a_change_reaches_through_the_steps_that_are_not_stored(project):
    project.write(CHAIN)
    project.run()
    assert project.run() == {}
    assert project.run("--set", "nmo.stretch=3") == {
        "nmo": "`stretch` changed",
        "export": "it reads the new result of `nmo`",
    }
    write_survey(project.folder / "other.sgy", seed=5)
    (project.folder / "other.velocities.csv").replace(project.folder / "raw/a.velocities.csv")
    assert list(project.run()) == ["import_picks", "nmo", "export"]
    shutil.rmtree(project.results / "pick.zarr")
    assert project.run() == {"pick": "its output is gone"}


def test_a_reader_that_failed_still_knows_of_the_change(project):
    project.write(CHAIN)
    project.run()
    project.refusal("--set", "nmo.stretch=3", "--set", "export.variable=none")
    assert project.run("--set", "nmo.stretch=3") == {"export": "nmo (not stored) changed"}


def test_a_dry_run_counts_no_room_for_it_and_blames_its_own_line(project):
    project.write(CHAIN)
    sizes = {x["name"]: x["estimated_bytes"] for x in project.summary("--dry-run")["steps"]}
    assert sizes["scan"] == 0 < sizes["pick"]
    project.edit("velocity:", "agc: 500, velocity:")
    for options in (["--dry-run"], []):
        assert project.refusal(*options).startswith(f"{project.path}, line 7, step `scan`: `agc`")


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        ("scan: {store: false}", "no step reads it"),
        ("scan: {store: false, output: a.zarr}", "nothing is written"),
        ("plot: {store: false, output: a.png}", "writes a file"),
        ("scan: {store: perhaps}", "`store` perhaps"),
    ],
)
def test_store_false_is_refused_where_it_makes_no_sense(project, step, complaint):
    project.write(f"inputs: raw/a.sgy\nsteps:\n- ingest\n- {step}")
    assert complaint in project.refusal()


@pytest.mark.parametrize(("large", "released"), [(1, 6), (10**6, 0)])
def test_memory_is_given_back_after_each_step_of_a_large_survey(
    project, monkeypatch, large, released
):
    """The export, and the steps that are not stored, have no count of CMPs of their own."""
    monkeypatch.setattr(memory, "_CMPS_WORTH_THE_TIME", large)
    monkeypatch.setattr(memory, "gc", collector := mock.Mock())
    project.write(CHAIN)
    project.run()
    assert collector.collect.call_count == released
