"""A real `velflow serve` process, and a client for it."""

import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, nullcontext, suppress
from unittest import mock

import httpx
import psutil

from tests.processes import is_alive, wait_until
from velflow.cli.main import run

TOKEN = "a-token-for-the-tests"
ENDED = ("succeeded", "failed", "cancelled", "timed_out", "interrupted")


def run_here(path, status=0):
    """Bring a job up to date on threads, so that the service's runs of it cost little."""
    with (
        mock.patch("velflow.cli.run.use_cluster", lambda *_: nullcontext()),
        mock.patch("velflow.cli.run.warm_up"),
    ):
        assert run(["run", str(path)]) == status


def put(path, text):
    """Save a job file in one go, as an editor does."""
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def group_of(pid):
    """The living processes of the run that `pid` leads."""
    found = []
    for process in psutil.process_iter():
        with suppress(ProcessLookupError):
            if os.getsid(process.pid) == pid and is_alive(process):
                found.append(process)
    return found


class Client:
    """Speaks to the service at `url`."""

    def __init__(self, url, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.url = url
        self.http = httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False)

    def get(self, path, **parameters):
        return self.http.get(path, params=parameters).raise_for_status().json()

    def until(self, path, condition):
        """The first answer from `path` that meets the condition."""

        def answer():
            response = self.http.get(path)
            if response.is_success and condition(response.json()):
                return response.json()
            return time.sleep(0.1)

        return wait_until(answer)

    def start(self, job):
        self.until(f"/api/jobs/{job}", lambda found: found["state"] == "idle")
        return self.http.post(f"/api/jobs/{job}/runs").raise_for_status().json()["id"]

    def ended(self, run):
        return self.until(f"/api/runs/{run}", lambda found: found["state"] in ENDED)

    def history(self, job):
        return [(run["trigger"], run["state"]) for run in self.get("/api/runs", job=job)[::-1]]

    def log(self, run):
        return self.http.get(f"/api/runs/{run}/log").raise_for_status().text


class Service(Client):
    def __init__(self, folder, token=None):
        self.folder, self.output = folder, folder / "service.log"
        environment = {name: value for name, value in os.environ.items() if name != "VELFLOW_TOKEN"}
        with self.output.open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "velflow", "serve", folder, "--port", "0"],
                env=environment | ({"VELFLOW_TOKEN": token} if token else {}),
                stderr=output,
            )
        super().__init__(wait_until(self._address), token)

    def _address(self):
        assert self.process.poll() is None, self.output.read_text()
        found = re.search(r" at (http://\S+)/\n", self.output.read_text())
        return found and found[1]

    def pid_of(self, run):
        """The id of a run's process, which is also that of its group."""

        def recorded():
            with closing(sqlite3.connect(self.folder / ".velflow-service/history.sqlite")) as base:
                return base.execute("SELECT pid FROM runs WHERE id = ?", (run,)).fetchone()[0]

        return wait_until(recorded)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        if self.process.poll() is None:
            for child in psutil.Process(self.process.pid).children():
                with suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
            self.kill()
