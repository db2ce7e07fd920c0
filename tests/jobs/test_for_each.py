"""One job file for many surveys."""

import shutil

import pytest
import xarray as xr

import velflow
from tests.jobs.receiver import receiving
from tests.jobs.surveys import write_survey

STEPS = "steps:\n- ingest\n"


def states(summary):
    return {survey["name"]: survey["state"] for survey in summary["surveys"]}


def test_twenty_lines_with_one_cut_off_give_nineteen_results_and_one_message(project):
    for number in range(20):
        write_survey(project.folder / f"lines/line{number:02}.sgy", cmps=2, seed=number)
    cut = project.folder / "lines/line07.sgy"
    whole = cut.read_bytes()
    cut.write_bytes(whole[:-500])
    with receiving() as receiver:
        project.write(
            f"for_each: lines/*.sgy\nnotify: {receiver.url}/hook\n{STEPS}"
            "- stack: {picks: 'lines/{name}.velocities.csv'}\n"
        )
        summary = project.summary(status=2)
        (failed,) = [survey for survey in summary["surveys"] if survey["state"] != "succeeded"]
        assert (failed["name"], failed["state"]) == ("line07", "failed")
        assert "line07.sgy" in failed["error"] and "cut" in failed["error"]
        assert summary["error"] == f"1 of 20 surveys failed.\nline07: {failed['error']}"
        assert len(list(project.results.glob("*/stack.zarr"))) == 19
        (message,) = receiver.messages
        assert message["type"] == "failure" and summary["error"] in message["message"]

        cut.write_bytes(whole)
        steps = project.summary()["steps"]
        assert {step["survey"] for step in steps if step["state"] == "done"} == {"line07"}
        assert [message["type"] for message in receiver.messages] == ["failure", "success"]
    gathers = velflow.ingest(project.folder / "lines/line12.sgy", project.folder / "alone.zarr")
    alone = velflow.stack(gathers, picks=project.folder / "lines/line12.velocities.csv")
    xr.testing.assert_equal(velflow.open(project.results / "line12/stack.zarr"), alone)


def test_folders_are_surveys_and_outputs_go_with_each(project):
    write_survey(project.folder / "areas/north [2]/a.SGY", cmps=3)
    write_survey(project.folder / "areas/south.1/b.segy", cmps=4)
    (project.folder / "areas/empty").mkdir()
    (project.folder / "areas/notes.txt").touch()
    project.write(
        f"for_each: areas/*/\n{STEPS}- export: {{output: copy.sgy}}\n"
        "- export: {name: shared, output: 'all/{name}.sgy'}\n"
    )
    summary = project.summary(status=2)
    assert states(summary) == {"empty": "failed", "north [2]": "succeeded", "south.1": "succeeded"}
    assert "areas/empty holds no file that ends in .sgy" in summary["error"]
    assert velflow.open(project.results / "south.1/ingest.zarr").sizes["cmp"] == 4
    assert (project.results / "north [2]/copy.sgy").exists()
    assert (project.folder / "all/south.1.sgy").exists()
    planned = project.summary("--dry-run", "--set", "inputs=*.SGY", status=2)
    assert states(planned) == {"empty": "failed", "north [2]": "planned", "south.1": "failed"}


def test_a_name_is_what_the_wildcards_stood_for_and_namesakes_are_not_mixed(project):
    for path in ("2024/a/raw.sgy", "2025/a/raw.sgy", "more/b.sgy", "more/B.segy"):
        write_survey(project.folder / path, cmps=1)
    project.write(f"for_each: [20*/*/raw.sgy, more/*gy, raw/a.sgy]\n{STEPS}")
    summary = project.summary("--dry-run", status=2)
    assert states(summary) == dict.fromkeys(("2024-a", "2025-a", "a"), "planned") | {"B": "failed"}
    assert "more/B.segy and more/b.sgy would both" in summary["error"]


def test_a_line_that_vanished_keeps_its_results_and_is_warned_of(project):
    shutil.copy(project.folder / "raw/a.sgy", project.folder / "raw/b.sgy")
    project.write(f"for_each: raw/*.sgy\n{STEPS}")
    project.run()
    (project.folder / "raw/b.sgy").unlink()
    (warning,) = project.summary()["warnings"]
    assert "no longer finds b." in warning and (project.results / "b/ingest.zarr").exists()


@pytest.mark.parametrize("events", ["[failure, warnings, recovery]", "[failure, recovery]"])
@pytest.mark.parametrize("fault", ["is cut off", "has no files", "vanished with the rest"])
def test_a_failure_that_ends_because_a_line_vanished_is_no_recovery(project, fault, events):
    lines = project.folder / "lines"
    write_survey(lines / "a/raw.sgy", cmps=1)
    write_survey(lines / "b/raw.sgy", cmps=1)
    with receiving() as receiver:
        project.write(f"for_each: lines/*/\nnotify:\n to: {receiver.url}\n on: {events}\n{STEPS}")
        if fault == "is cut off":
            (lines / "b/raw.sgy").write_bytes(b"cut")
        elif fault == "has no files":
            (lines / "b/raw.sgy").unlink()
        else:
            project.run()
            shutil.rmtree(lines)
        project.refusal()
        shutil.rmtree(lines / "b", ignore_errors=True)
        write_survey(lines / "a/raw.sgy", cmps=1)
        project.run()
        project.run()
    assert [message["type"] for message in receiver.messages] == ["failure", "warning"]
    assert receiver.messages[1]["title"] == "velflow: job no longer finds b"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (f"for_each: none/*.sgy\n{STEPS}", "line 1: Nothing matches none/*.sgy"),
        (f"for_each: raw/*.sgy\n{STEPS}- scan: {{windw: 1}}", "line 4: There is no key `windw`"),
        (f"for_each: raw/*.sgy\n{STEPS}- plot: {{output: ../a.png}}", "line 4: Every survey would"),
        (f"for_each: '**/*.sgy'\n{STEPS}- export: {{output: a.sgy}}", "line 4: `for_each` would"),
        (f"for_each: raw/*.sgy\n{STEPS}- plot:\n    output: {{name}}.png", "line 5: This is not"),
    ],
)
def test_a_mistake_in_the_file_is_said_once(project, text, complaint):
    project.write(text)
    assert project.refusal().startswith(f"{project.path}, {complaint}")
