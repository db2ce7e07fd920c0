"""Runs that are stopped in the middle: by a user, by a restart, or with the whole machine."""

import os
import signal
from contextlib import ExitStack, suppress

import psutil
import pytest

from tests.datasets import store_bytes
from tests.jobs.surveys import write_survey
from tests.processes import is_alive, wait_until
from tests.service.serving import Service, group_of, put, run_here

# Many velocities make it slow, and a short range of time keeps it small.
SLOW_JOB = """\
inputs: {survey}
cluster: {{workers: 1}}
schedule: {{settle: 0}}
steps:
  - ingest
  - scan: {{velocity: "1400:4400:1", time_range: "0.5:0.52"}}
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The text of a slow job, and the files of the cube that it gives."""
    folder = tmp_path_factory.mktemp("undisturbed")
    survey = write_survey(folder / "line.sgy", cmps=200, fold=24, irregular=True)
    put(folder / "slow.yaml", SLOW_JOB.format(survey=survey))
    run_here(folder / "slow.yaml")
    return (folder / "slow.yaml").read_text(), store_bytes(folder / "results/slow/scan.zarr")


@pytest.fixture
def frozen():
    """Waits for a run to finish a block of its scan, then halts it there and gives its pid."""
    with ExitStack() as cleanup:

        def freeze(service, run):
            def is_under_way(found):
                assert found["state"] in ("queued", "running"), service.log(run)
                return found["steps"] and (found["steps"][1]["progress"] or {}).get("done")

            pid = service.pid_of(run)
            service.until(f"/api/runs/{run}", is_under_way)
            os.killpg(pid, signal.SIGSTOP)
            for process in group_of(pid):
                cleanup.callback(end, process)
            return pid

        yield freeze


def end(process):
    with suppress(psutil.NoSuchProcess):
        process.kill()


def test_a_run_survives_each_way_of_losing_the_service(tmp_path, undisturbed, frozen):
    job, cube = undisturbed
    put(tmp_path / "slow.yaml", job)

    with Service(tmp_path) as service:
        pid = frozen(service, service.start("slow"))
        service.kill()

    # The run outlived the service. The next one follows it, and starts no second.
    with Service(tmp_path) as service:
        assert service.http.post("/api/jobs/slow/runs").status_code == 409
        assert service.history("slow") == [("request", "running")]
        assert service.get("/api/runs/1")["steps"][1]["progress"]["done"] > 0
        service.kill()
        os.killpg(pid, signal.SIGKILL)
        wait_until(lambda: not group_of(pid))

    # This time the run died too, as in a power cut. It is resumed, and then stopped in good order.
    with Service(tmp_path) as service:
        pid = service.pid_of(2)
        service.until("/api/runs/2", lambda run: run["steps"])
        service.process.terminate()
        assert service.process.wait(60) == 0
        assert group_of(pid) == []

    # The last attempt ends while no service is there to see it.
    with Service(tmp_path) as service:
        pid = service.pid_of(3)
        service.kill()
        wait_until(lambda: not group_of(pid))

    with Service(tmp_path) as service:
        assert service.history("slow") == [
            ("request", "interrupted"),
            ("resume", "interrupted"),
            ("resume", "succeeded"),
        ]
        last, _, first = service.get("/api/runs")
    assert [step["state"] for step in first["steps"]] == ["done", "stopped"]
    assert [step["state"] for step in last["steps"]] == ["up_to_date", "done"]
    assert last["steps"][1]["blocks_reused"] >= first["steps"][1]["progress"]["done"]
    assert first["started"] < first["finished"] < last["started"] < last["finished"]
    # The root's provenance names the gathers, which lie elsewhere.
    apart = {"zarr.json": None}
    assert store_bytes(tmp_path / "results/slow/scan.zarr") | apart == cube | apart


def test_cancel_leaves_no_process(service, undisturbed, frozen):
    put(service.folder / "cancelled.yaml", undisturbed[0])
    run = service.start("cancelled")
    pid = frozen(service, run)
    processes = psutil.Process(pid).children(recursive=True)
    assert len(processes) >= 2
    assert service.http.post(f"/api/runs/{run}/cancel").json()["stopping"]
    os.kill(pid, signal.SIGCONT)  # its worker stays stuck
    assert service.ended(run)["state"] == "cancelled"
    assert group_of(pid) == [] and not any(map(is_alive, processes))
    assert not (service.folder / "results/cancelled/scan.zarr").exists()
    assert service.history("cancelled") == [("request", "cancelled")]
