"""The example job files, as they stand, on small surveys."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import velflow
from tests.processes import Processes
from velflow.cli.main import run
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey

CONFIGS = Path(__file__).parents[2] / "configs"
SMALL = {"fold": 24, "samples": 400, "reflectors": 3, "noise": 0.5}
SURVEYS = {
    "line": ("line.sgy", SyntheticSurvey(cmps=12, **SMALL)),
    "lines": ("lines/a.sgy", SyntheticSurvey(cmps=3, **SMALL)),
    "nightly": ("incoming/a.sgy", SyntheticSurvey(cmps=3, multiples=True, **SMALL)),
    "survey-3d": ("raw/a.sgy", SyntheticSurvey(cmps=9, lines=5, **SMALL)),
}


def check(name, folder, capsys):
    file, survey = SURVEYS[name]
    write_synthetic(folder / file, survey)
    assert run(["run", shutil.copy(CONFIGS / f"{name}.yaml", folder), "--json"]) == 0
    steps = json.loads(capsys.readouterr().out)["steps"]
    ran = [step for step in steps if step["step"] != "compare"]  # it has no earlier version yet
    assert all(step["state"] == "done" and Path(step["output"] or ".").exists() for step in ran)
    truth, results = survey.truth(0), folder / "results" / name / (steps[0]["survey"] or "")
    picked = velflow.open(results / "pick.zarr").stacking_velocity[0].interp(time=truth.time)
    np.testing.assert_allclose(picked, truth.stacking_velocity, rtol=0.02)
    assert velflow.open(results / "stack.zarr").sizes["cmp"] == survey.cmp_count


def test_every_example_is_tested():
    assert {path.stem for path in CONFIGS.iterdir() if path.is_file()} == set(SURVEYS)


@pytest.mark.parametrize("name", ["line", "lines", "nightly"])
def test_the_local_examples(name, tmp_path, capsys, on_threads, monkeypatch):
    monkeypatch.delenv("VELFLOW_NOTIFY", raising=False)
    check(name, tmp_path, capsys)


def test_the_3d_example_on_a_cluster(tmp_path, capsys):
    with Processes(tmp_path) as processes:
        scheduler = processes.scheduler()
        processes.worker(scheduler)
        shutil.copy(scheduler.file, tmp_path / "scheduler.json")
        check("survey-3d", tmp_path, capsys)
