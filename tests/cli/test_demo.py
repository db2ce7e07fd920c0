import re
import subprocess
import sys

import pytest

import velflow
from velflow._errors import InputError
from velflow.cli.demo_folder import DemoFolder
from velflow.cli.main import run


def test_the_demo_runs_and_a_second_run_keeps_what_is_there(tmp_path, capsys, monkeypatch):
    command = [sys.executable, "-m", "velflow", "demo", "--cmps", "40", "--workers", "1"]
    said = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    folder = tmp_path / "velflow-demo"
    assert "warning" not in said.stderr
    assert "Open velflow-demo/report.html" in said.stdout
    assert float(re.search(r"([\d.]+)% of the true stacking", said.stdout)[1]) < 1
    assert velflow.open(folder / "veltran.zarr").spectrum.attrs["method"] == "veltran"
    assert velflow.open(folder / "stack.zarr").sizes["cmp"] == 40
    assert len(list(folder.glob("*.png"))) == 4

    monkeypatch.chdir(tmp_path)
    (folder / "stack.png").unlink()
    assert run(["demo", "--cmps", "40"]) == 0
    assert re.findall(r"Wrote (\S+):", capsys.readouterr().out) == ["velflow-demo/stack.png"]
    assert run(["demo", "--cmps", "41"]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_demo_never_replaces_a_file_of_the_users(tmp_path, capsys):
    (tmp_path / "survey.sgy").write_text("a year at sea")
    assert run(["demo", str(tmp_path), "--overwrite"]) == 2
    assert "survey.sgy" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["a year at sea"]


def test_only_unchanged_outputs_are_the_demos_own(tmp_path):
    def reopened(overwrite):
        return DemoFolder(str(tmp_path), "recipe", ["report.html"], overwrite)

    with pytest.raises(KeyboardInterrupt), reopened(False).making("report.html"):
        (tmp_path / "report.html").write_text("stopped")
        raise KeyboardInterrupt
    assert not reopened(False).keeps("report.html")
    with reopened(False).making("report.html"):
        (tmp_path / "report.html").write_text("finished")
    assert reopened(False).keeps("report.html") and not reopened(True).keeps("report.html")
    (tmp_path / "report.html").write_text("with my notes")
    with pytest.raises(InputError, match="even with --overwrite"):
        reopened(True)
