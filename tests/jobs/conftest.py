import json
from contextlib import nullcontext

import pytest

from tests.jobs.surveys import write_survey
from velflow.cli.main import run


class Project:
    """A folder with a small survey and a job file, which runs in this process, on threads."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys
        self.path = folder / "job.yaml"
        self.results = folder / "results" / "job"
        write_survey(folder / "raw" / "a.sgy")

    def write(self, text):
        self.path.write_text(text, encoding="utf-8")

    def edit(self, old, new):
        assert old in self.path.read_text()
        self.write(self.path.read_text().replace(old, new))

    def command(self, *options):
        """The exit status, with what was printed in `out` and `err`."""
        status = run(["run", str(self.path), *options])
        self.out, self.err = self._capsys.readouterr()
        return status

    def summary(self, *options, status=0):
        assert self.command("--json", *options) == status, self.err
        return json.loads(self.out)

    def run(self, *options):
        """The steps that ran, and why."""
        steps = self.summary(*options)["steps"]
        assert {step["state"] for step in steps} <= {"done", "up_to_date"}
        return {step["name"]: step["reason"] for step in steps if step["state"] == "done"}

    def refusal(self, *options):
        return self.summary(*options, status=2)["error"]

    def files(self):
        """When each file was last written."""
        return {path: path.stat().st_mtime_ns for path in self.folder.rglob("*") if path.is_file()}


@pytest.fixture
def on_threads(monkeypatch):
    monkeypatch.setattr("velflow.cli.run.use_cluster", lambda *_: nullcontext())
    monkeypatch.setattr("velflow.cli.run.warm_up", lambda *_: None)


@pytest.fixture
def project(tmp_path, capsys, on_threads):
    return Project(tmp_path, capsys)
