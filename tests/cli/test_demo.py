import hashlib
import json
import re
import subprocess
import sys

import numpy as np
import pytest

import velflow
from velflow.cli.demo import SURVEY
from velflow.cli.main import run
from velflow.operators.demo_line import DemoLine


def test_the_demo_runs_and_a_second_run_keeps_what_is_there(tmp_path, capsys, monkeypatch):
    command = [sys.executable, "-m", "velflow", "demo", "--cmps", "40", "--workers", "1"]
    said = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    folder = tmp_path / "velflow-demo"
    assert "warning" not in said.stderr
    assert "Open velflow-demo/report.html" in said.stdout
    assert float(re.search(r"([\d.]+)% of the true stacking", said.stdout)[1]) < 1
    assert velflow.open(folder / "veltran.zarr").spectrum.attrs["method"] == "veltran"
    for name in ("gathers", "semblance", "picks", "stack"):
        assert velflow.open(folder / f"{name}.zarr").sizes["cmp"] == 40
    pictures = sorted(path.stem for path in folder.glob("*.png"))
    assert pictures == ["semblance", "stack", "velocities", "veltran"]

    monkeypatch.chdir(tmp_path)
    (folder / "stack.png").unlink()
    assert run(["demo", "--cmps", "40"]) == 0
    assert re.findall(r"Wrote (\S+):", capsys.readouterr().out) == ["velflow-demo/stack.png"]
    assert run(["demo", "--cmps", "41"]) == 2
    assert "--overwrite" in capsys.readouterr().err

    with (folder / "survey.velocities.csv").open("a") as file:
        file.write("my notes")
    assert run(["demo", "--cmps", "40", "--overwrite"]) == 2
    assert (folder / "survey.velocities.csv").read_text().endswith("my notes")


@pytest.mark.parametrize("name", ["survey.sgy", "survey.velocities.csv", "report.html"])
def test_the_demo_never_replaces_a_file_of_the_users(tmp_path, capsys, name):
    (tmp_path / name).write_text("a year at sea")
    assert run(["demo", str(tmp_path), "--cmps", "2", "--overwrite", "--scheduler", "unused"]) == 2
    assert name in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "a year at sea"


def test_the_lines_reflections_are_at_their_true_times_and_its_multiples_at_the_waters():
    line = DemoLine(**SURVEY | {"thin_beds": 0, "fold": 10})
    truth, offset = line.truth(7), line.offset(7)
    for traces, time, velocity in (
        (line.primary_events(7), truth.time[3], truth.stacking_velocity[3]),
        (line.multiple_events(7), 2 * truth.time[0], 1500),
    ):
        arrival = np.hypot(time, offset / velocity)
        is_near = np.abs(line.time - arrival[:, None]) < 0.05
        peak = line.time[np.abs(traces * is_near).argmax(axis=1)]
        np.testing.assert_allclose(peak, arrival, atol=0.6 * line.dt)


def test_overwrite_clears_what_the_first_releases_demo_made_and_nothing_else(tmp_path, capsys):
    (tmp_path / "picks.zarr").mkdir()
    for name in ("picks.zarr/zarr.json", "report.html", "survey.sgy"):
        (tmp_path / name).write_text("old")
    entry = {"digest": hashlib.sha256(b"old").hexdigest()}
    listing = dict.fromkeys(["picks.zarr", "report.html", "survey.sgy"], entry)
    (tmp_path / ".velflow-demo.json").write_text(json.dumps(listing))
    (tmp_path / "survey.sgy").write_text("mine")
    assert run(["demo", str(tmp_path), "--overwrite"]) == 2
    assert "survey.sgy is not as this demo writes it" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["survey.sgy"]
