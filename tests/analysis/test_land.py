"""`analyze` on land: statics, the floating datum, and the user's own table."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import velflow
from tests.land_lines import LEVEL, ORIGIN, REPLACEMENT, STATION, TIMES, LandLine, velocity_errors
from tests.viewer.test_routes import client_of, picture, unpacked
from velflow import VelflowError, VelflowWarning
from velflow._catalog import load_step
from velflow.analysis import near_surface
from velflow.analysis.request import AnalyzeParameters
from velflow.cli.main import run
from velflow.figures.chosen_chapter import chosen_chapter
from velflow.figures.report_text import warnings_behind
from velflow.figures.reported_stores import ReportedStores
from velflow.jobs.job import read_job
from velflow.jobs.run_job import Observer, dry_run_job, run_job
from velflow.jobs.summary import Summary
from velflow.operators.statics.replacement_velocity import ReplacementVelocity
from velflow.steps.statics.solve import Solver

LINE = LandLine(statics=0.009, hills=12, reversed_stations=(50,))
DATUM = 500


@pytest.fixture(scope="module")
def analyzed(tmp_path_factory):
    home = tmp_path_factory.mktemp("land")
    (home / "out").mkdir()
    velflow.analyze(LINE.write(home / "out" / "line.sgy"), home / "out", datum=DATUM)
    return home / "out"


@pytest.fixture
def folder(analyzed, tmp_path):
    return shutil.copytree(analyzed, tmp_path / "out")


def ran(folder, how=run_job):
    summary = Summary(str(folder / "job.yaml"))
    how(read_job(folder / "job.yaml"), summary, Observer())
    return {step.name: step for step in summary.steps}


def test_statics_and_elevations_are_undone_before_picking(analyzed):
    field, section = (velflow.open(analyzed / f"{name}.zarr") for name in ("picks", "stack"))
    assert velocity_errors(field).max() < 0.02
    assert field.confidence.interp(time=TIMES[:3]).where(field.fold == 12).mean() > 0.5
    event = section.amplitude.where(section.fold == 12, drop=True).sel(time=slice(0.65, 0.8))
    expected = TIMES[2] + 2 * (DATUM - LEVEL) / field.datum.attrs["replacement_velocity"]
    assert np.abs(event.idxmax("time") - expected).mean() < 0.005
    assert field.datum.attrs["replacement_velocity"] == pytest.approx(REPLACEMENT, rel=0.2)
    page = (analyzed / "report.html").read_text()
    for said in ("first breaks in red", "before and after", "over: 1 receiver", "flat at 500 m"):
        assert said in page
    assert "ms RMS a station" in page and "judged on withheld traces" in page


def test_the_viewer_draws_the_stack_at_the_times_of_the_picks(analyzed):
    window = {"variable": "stack", "ranges": [[100, 130]], "across": 0}
    drawn = unpacked(client_of(analyzed).post("/api/overview", json=window))
    assert abs(picture(drawn)[60:100, 125:175].mean(axis=0).argmax() - 25) <= 3


def test_an_edited_table_is_kept_and_used_until_it_is_deleted(folder):
    table, found = folder / "statics.csv", pd.read_csv(folder / "statics.csv")
    pd.read_csv(table).eval("static_ms = static_ms + 4").to_csv(table, index=False)
    edited, before = table.read_text(), velflow.open(folder / "stack.zarr").amplitude.values
    steps = ran(folder)
    assert "is yours, and is kept" in steps["statics"].notes[0] and table.read_text() == edited
    after = velflow.open(folder / "stack.zarr").amplitude.values
    assert np.corrcoef(before[:, :-2].ravel(), after[:, 2:].ravel())[0, 1] > 0.95
    assert {step.state for step in ran(folder).values()} == {"up_to_date"}

    replace(LINE, shots=37).write(folder / "line.sgy")
    with pytest.warns(VelflowWarning, match="kept as you edited it, but it was not made"):
        ran(folder, dry_run_job)
    LINE.write(folder / "line.sgy")
    table.unlink()
    assert ran(folder, dry_run_job)["stack"].reason and not table.exists()
    assert ran(folder)["statics"].state == "done"
    assert pd.read_csv(table).equals(found)


def test_an_edit_saved_while_statics_are_found_is_kept(folder, monkeypatch):
    table, solve = folder / "statics.csv", Solver.solve
    edited = table.read_text() + "\n"
    table.unlink()
    monkeypatch.setattr(Solver, "solve", lambda self: table.write_text(edited) and solve(self))
    with pytest.raises(VelflowError, match="edited meanwhile, and is kept"):
        ran(folder)
    assert table.read_text() == edited


def test_a_change_at_one_end_keeps_the_blocks_of_the_other(tmp_path):
    (tmp_path / "job.yaml").write_text(
        "inputs: line.sgy\nresults: .\nsteps:\n  - ingest: {}\n  - statics: {output: statics.csv}\n"
        "  - condition: {statics: statics}\n"
    )
    LandLine(shots=130).write(tmp_path / "line.sgy")
    ran(tmp_path)
    line = LandLine(shots=132)
    line.write(tmp_path / "line.sgy")
    step = ran(tmp_path)["condition"]
    assert step.blocks_reused > 2 * step.blocks_computed > 0
    assert line.left_by(tmp_path / "statics.csv").std() < 1.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"statics": "none"}, "finds the statics from the data, unlike `statics` none"),
        ({"statics": "header"}, "finds the statics from the data, unlike `statics` header"),
        ({"datum": 600}, "it has `datum: 500`"),
        ({"replacement_velocity": 3000}, "it has `replacement_velocity"),
        ({"statics_sign": "subtract"}, "only to given"),
    ],
)
def test_flags_that_the_job_does_not_have_are_named(analyzed, flags, message):
    with pytest.raises(VelflowError, match=message):
        velflow.analyze(analyzed / "line.sgy", analyzed, **flags)
    velflow.analyze(analyzed / "line.sgy", analyzed, statics="auto", datum=DATUM)


def test_the_statics_mend_a_replacement_velocity_that_was_well_off(tmp_path, monkeypatch):
    wrong = ReplacementVelocity(3200, "relief")
    monkeypatch.setattr(near_surface, "estimate_replacement_velocity", lambda *_: wrong)
    field = velflow.analyze(replace(LINE, statics=0.002).write(tmp_path / "a.sgy"), tmp_path)
    assert field.datum.attrs["replacement_velocity"] == pytest.approx(REPLACEMENT, rel=0.1)


def test_an_edited_table_keeps_its_replacement_velocity(folder):
    table = folder / "statics.csv"
    pd.read_csv(table).assign(replacement_velocity=1650).to_csv(table, index=False)
    with pytest.warns(VelflowWarning, match="kept as you edited it"):
        field = velflow.analyze(folder / "line.sgy", folder, overwrite=True)
    assert field.datum.attrs["replacement_velocity"] == 1650


def test_statics_that_a_new_job_leaves_unused_are_named_and_kept(folder):
    with pytest.warns(VelflowWarning, match=r"what an earlier one made: statics\.csv\. Delete"):
        velflow.analyze(folder / "line.sgy", folder, statics="none", overwrite=True)
    assert (folder / "statics.csv").exists()


def test_a_table_that_was_there_first_is_taken_as_given(tmp_path):
    line = LandLine(shots=16, hills=12)
    late = line.delays + (sum(map(line.ground, line.stations)) - 2 * LEVEL) / REPLACEMENT
    rows = pd.DataFrame({"shot": line.stations[0], "static_ms": -1e3 * late}).groupby("shot").mean()
    rows.to_csv(tmp_path / "statics.csv")
    with pytest.warns(VelflowWarning, match="applied as your own statics"):
        velflow.analyze(line.write(tmp_path / "line.sgy"), tmp_path, velocity_range="1500:3500")
    steps = {entry.step: entry.values for entry in read_job(tmp_path / "job.yaml").entries}
    assert "statics" not in steps and steps["condition"]["statics"] == "./statics.csv"


def test_field_statics_in_place_of_the_found_ones_bring_no_datum(tmp_path):
    rows = [
        (end, ORIGIN + STATION * station, 1e3 * (LEVEL - LINE.ground(station)) / REPLACEMENT)
        for end, stations in zip(("source", "receiver"), LINE.stations, strict=True)
        for station in np.unique(stations)
    ]
    pd.DataFrame(rows, columns=["type", "x", "static_ms"]).to_csv(tmp_path / "own.csv", index=False)
    path = replace(LINE, statics=0, reversed_stations=()).write(tmp_path / "a.sgy")
    surveys = {None: velflow.ingest(path, tmp_path / "a.zarr")}
    for kept, is_floating in (({}, True), ({None: str(tmp_path / "own.csv")}, False)):
        assert (
            near_surface.choose_datum(surveys, AnalyzeParameters(), kept).is_floating == is_floating
        )


def test_lines_share_one_replacement_velocity_even_beneath_sea_level(tmp_path):
    surveys = {}
    for seed in (1, 2):
        line = LandLine(shots=16, statics=0.003, hills=14, seed=seed)
        words = {
            f"{end}_elevation": np.rint(10 * (line.ground(station) - 500))
            for end, station in zip(("source", "receiver"), line.stations, strict=True)
        }
        path = replace(line, words=words).write(tmp_path / f"{seed}.sgy")
        surveys[str(seed)] = velflow.ingest(path, tmp_path / f"{seed}.zarr")
    datum = near_surface.choose_datum(surveys, AnalyzeParameters(), {})
    assert datum.values["replacement_velocity"] == pytest.approx(REPLACEMENT, rel=0.15)


def test_given_statics_take_the_place_of_found_ones(analyzed, tmp_path):
    """These were found after the floating datum, which the data then still show a need for."""
    field = velflow.analyze(analyzed / "line.sgy", tmp_path, statics=analyzed / "statics.csv")
    assert velocity_errors(field).max() < 0.02 and not (tmp_path / "statics.csv").exists()


@pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")
def test_without_statics_the_picks_are_lost(analyzed, tmp_path):
    field = velflow.analyze(analyzed / "line.sgy", tmp_path, statics="none")
    assert velocity_errors(field).max() > 0.04 and "datum" not in field.coords


@pytest.mark.parametrize(
    ("changes", "saying"),
    [
        ({"feels_hills": False}, "stack better without"),
        ({"words": {"total_static": 9}}, "headers say"),
    ],
)
def test_elevations_that_were_corrected_for_are_left_alone(changes, saying, tmp_path, capsys):
    path = LandLine(shots=16, statics=0, hills=12, **changes).write(tmp_path / "line.sgy")
    assert run(["analyze", str(path), "-o", str(tmp_path / "out"), "--workers", "1"]) == 0
    assert saying in capsys.readouterr().out
    assert "datum" not in velflow.open(tmp_path / "out" / "picks.zarr").coords


def test_field_statics_are_told_of_until_they_are_applied(tmp_path, capsys, monkeypatch):
    path = LandLine(shots=8, statics=0, words={"source_static": 8}).write(tmp_path / "line.sgy")
    with pytest.warns(VelflowWarning, match="are filled in 384 traces"):
        raw = velflow.ingest(path, tmp_path / "raw.zarr")
    table, step = str(tmp_path / "found.csv"), load_step("statics")
    printed = " ".join(step.run([raw], table, step.parameters(), False).notes)

    def reported(statics, table):
        stores = [raw, velflow.condition(raw, statics=statics)]
        chosen = chosen_chapter(ReportedStores(stores, None, True), None, table)
        return str([chosen.table, warnings_behind(stores)])

    for text in (printed, page := reported(table, table)):
        assert "No short-wavelength statics" in text and "not applied: give `--statics h" in text
    assert "static words" in page and "static words" not in (page := reported("header", None))
    assert "As given: the field statics" in page

    def stop(*_):
        raise VelflowError("The rest is a job like any other.")

    monkeypatch.setattr("velflow.analysis.analyze.measure", stop)
    run(["analyze", str(path), "-o", str(tmp_path), "--workers", "1", "--statics", "header"])
    assert "like any other" in (said := capsys.readouterr().err) and "static words" not in said


@pytest.mark.parametrize(
    ("name", "flags"), [("reversed_cable", {}), ("datum_above_surface", {"datum": 800})]
)
def test_public_records(name, flags, public_data, tmp_path):
    field = velflow.analyze(public_data / "records" / f"{name}.sgy", tmp_path, **flags)
    found = field.stacking_velocity.interp(time=[0.4, 0.7, 1.0, 1.3])
    assert np.abs(found / [1700, 1950, 2200, 2450] - 1).max() < 0.03
    assert not any("Dips of" in text for text in warnings_behind([field]))
