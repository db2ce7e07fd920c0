"""The Compose file's own commands and health checks, run as local processes on loopback."""

import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import Client as Dask

import velflow
from tests.jobs.surveys import SCAN_JOB, write_survey
from tests.processes import wait_until
from tests.service.serving import TOKEN, Client

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(probe.getsockname()[1]) for probe in probes]


class Container:
    """A service of the Compose file, with this machine's addresses and paths for its own."""

    def __init__(self, name, stand_ins):
        self._service = SERVICES[name]
        self._stand_ins = stand_ins | {
            "0.0.0.0": "127.0.0.1",
            "//scheduler": "//127.0.0.1",
            "/opt/velflow": str(ROOT / "docker"),
        }
        variables = {k: v for k, v in self._service.get("environment", {}).items() if v}
        environment = {k: re.sub(r"\$\{VELFLOW_TOKEN:.*\}", TOKEN, v) for k, v in variables.items()}
        # A worker listens on all of its container's interfaces, and here it has no container.
        confined = ["--host", "127.0.0.1"] if name == "worker" else []
        self.process = subprocess.Popen(
            self._local([*shlex.split(self._service["command"]), *confined]),
            env=os.environ | environment,
            stderr=subprocess.DEVNULL,
        )

    def _local(self, words):
        known = "|".join(map(re.escape, self._stand_ins))
        program, *rest = (re.sub(known, lambda x: self._stand_ins[x[0]], word) for word in words)
        return [Path(sys.executable).with_name(program), *rest]

    def is_healthy(self):
        check = self._local(self._service["healthcheck"]["test"][1:])
        return subprocess.run(check, capture_output=True).returncode == 0

    def listens_on(self):
        assert self.process.poll() is None
        process = psutil.Process(self.process.pid)
        sockets = [x for each in (process, *process.children()) for x in each.net_connections()]
        return {each.laddr.ip for each in sockets if each.status == "LISTEN"}

    def close(self):
        self.process.terminate()
        self.process.wait(60)


def test_the_services_together_run_a_job(tmp_path):
    write_survey(tmp_path / "jobs/raw/a.sgy")
    (tmp_path / "jobs/line.yaml").write_text(SCAN_JOB.replace("cluster:\n  workers: 1\n", ""))
    *ports, first, second = free_ports(5)
    shared = dict(zip(("8750", "8786", "8787"), ports, strict=True)) | {"/data": str(tmp_path)}
    with ExitStack() as stack:
        containers = []
        for name, own in (
            ("scheduler", ""),
            ("worker", first),
            ("worker", second),
            ("service", ""),
        ):
            containers.append(Container(name, shared | {"8790": own}))
            stack.callback(containers[-1].close)
        for container in containers:
            wait_until(container.listens_on)
            wait_until(container.is_healthy)
            assert container.listens_on() == {"127.0.0.1"}

        service = Client(f"http://127.0.0.1:{shared['8750']}", TOKEN)
        stack.callback(service.http.close)
        run = service.ended(service.start("line"))
        assert run["state"] == "succeeded", run["error"]
        assert velflow.open(tmp_path / "jobs/results/line/scan.zarr").spectrum.max() > 0.9
        with Dask(f"tcp://127.0.0.1:{shared['8786']}", set_as_default=False) as dask:
            done = dask.run(lambda dask_worker: dask_worker.state.executed_count)
            assert all(worker["nanny"] for worker in dask.scheduler_info()["workers"].values())
        assert len(done) == 2 and sum(done.values()) > 0
    assert containers[-1].process.returncode == 0
    assert not any(container.is_healthy() for container in containers)


def test_only_the_service_is_published_and_all_share_one_image_and_volume():
    assert {name: each["ports"] for name, each in SERVICES.items() if "ports" in each} == {
        "service": ["127.0.0.1:8750:8750"]
    }
    assert len({(each["image"], *each["volumes"]) for each in SERVICES.values()}) == 1
    assert re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE) == ["10001:10001"]


def test_storage_settings_reach_those_who_read_and_write():
    passed_on = dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_ENDPOINT_URL"])
    for name in ("worker", "service"):
        assert SERVICES[name]["environment"].items() >= passed_on.items()


def test_the_variables_of_notify_reach_the_service_from_a_file_that_git_ignores():
    (file,) = SERVICES["service"]["env_file"]
    assert file == {"path": "service.env", "required": False}
    assert "/docker/service.env" in (ROOT / ".gitignore").read_text().splitlines()


@pytest.mark.parametrize("sources", re.findall(r"^COPY (?!--)(.*) \S+$", DOCKERFILE, re.MULTILINE))
def test_what_the_image_copies_is_in_its_context(sources):
    admitted = (ROOT / ".dockerignore").read_text().splitlines()
    for source in sources.split():
        assert (ROOT / source).exists() and f"!{source}" in admitted
