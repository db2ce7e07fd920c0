"""What a real `serve` process does by itself, and what its API answers."""

import os
import signal
import time

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import velflow
from tests.jobs.surveys import SCAN_JOB, write_survey
from tests.service.serving import group_of, put, run_here
from velflow.cli.main import run as command


def test_a_schedule_fires_in_a_file_that_was_broken_and_is_mended(service):
    path = service.folder / "timed.yaml"
    put(path, SCAN_JOB.replace("velocity", "velocty"))
    broken = service.until("/api/jobs/timed", lambda job: job["state"] == "broken")
    assert "line 7" in broken["error"] and "Did you mean `velocity`?" in broken["error"]
    assert service.http.post("/api/jobs/timed/runs").status_code == 409
    assert service.ended(service.start("ready"))["state"] == "succeeded"

    put(path, SCAN_JOB)
    run_here(path)
    put(path, SCAN_JOB + "schedule: {cron: '*/3 * * * * *', settle: 0}\n")
    first = service.until("/api/jobs/timed", lambda job: job["last_run"])["last_run"]
    path.unlink()
    assert (first["trigger"], first["state"]) == ("schedule", "succeeded")
    assert "Nothing to do." in service.log(first["id"])
    service.until("/api/jobs", lambda jobs: "timed" not in [job["id"] for job in jobs])


def test_a_file_still_being_copied_is_not_ingested(service, tmp_path):
    whole = write_survey(tmp_path / "whole.sgy", cmps=8).read_bytes()
    trace = 240 + 4 * 250
    (service.folder / "arrivals").mkdir()
    job = "inputs: arrivals/*.sgy\ncluster: {workers: 1}\nsteps: [ingest]\n"
    put(service.folder / "watched.yaml", job + "schedule: {watch: true, settle: 3s}\n")
    service.until("/api/jobs/watched", lambda job: "No file matches" in (job["waiting"] or ""))

    # The copy lasts longer than the settling time, and is a valid, shorter survey at every pause.
    with (service.folder / "arrivals/line.sgy").open("wb", buffering=0) as copy:
        copy.write(whole[:3600])
        for start in range(3600, len(whole), 2 * trace):
            copy.write(whole[start : start + 2 * trace])
            time.sleep(0.1)
    assert service.history("watched") == []

    run = service.until("/api/jobs/watched", lambda job: job["last_run"])["last_run"]
    assert service.history("watched") == [("new_input", "succeeded")], service.log(run["id"])
    gathers = velflow.open(service.folder / "results/watched/ingest.zarr")
    assert gathers.fold.values.tolist() == [12] * 8


def test_a_run_that_crashes_harms_nothing_else(service):
    put(service.folder / "crash.yaml", SCAN_JOB)
    run = service.start("crash")
    pid = service.pid_of(run)
    service.until(f"/api/runs/{run}", lambda found: found["steps"])
    assert len(group_of(pid)) > 1
    os.kill(pid, signal.SIGKILL)
    ended = service.ended(run)
    assert ended["state"] == "failed" and "signal 9" in ended["error"]
    assert group_of(pid) == []
    assert service.get("/health") == {"status": "ok"}


def test_a_failed_run_tells_why_without_credentials(service):
    url = service.url.replace("//", "//me:hunter2@")
    put(service.folder / "secret.yaml", f"inputs: {url}/absent.sgy\nsteps: [ingest]")
    ended = service.ended(service.start("secret"))
    assert ended["state"] == "failed" and "line 1" in ended["error"]
    assert ended["error"] in service.log(ended["id"])
    kept = [path for path in (service.folder / ".velflow-service").rglob("*") if path.is_file()]
    assert not any(b"hunter2" in path.read_bytes() for path in [*kept, service.output])
    assert "hunter2" not in service.http.get("/api/jobs").text


def test_runs_their_logs_and_the_metrics_can_be_read(service):
    run = service.start("ready")
    ended = service.ended(run)
    assert [step["state"] for step in ended["steps"]] == ["up_to_date"] * 2
    assert ended["queued"] <= ended["started"] <= ended["finished"]
    assert service.get("/api/runs", job="ready", limit=1) == [ended]
    assert run not in [each["id"] for each in service.get("/api/runs", before=run)]
    assert service.http.post(f"/api/runs/{run}/cancel").status_code == 409

    whole = service.http.get(f"/api/runs/{run}/log")
    assert int(whole.headers["Next-Offset"]) == len(whole.content) > 0
    assert service.http.get(f"/api/runs/{run}/log?offset={len(whole.content)}").text == ""
    assert service.http.get(f"/api/runs/{run}/log?offset=-15").text == "Nothing to do.\n"

    figures = {
        (sample.name, sample.labels.get("state")): sample.value
        for family in text_string_to_metric_families(service.http.get("/metrics").text)
        for sample in family.samples
        if sample.labels["job_id"] == "ready"
    }
    assert figures["velflow_runs_total", "succeeded"] == len(service.history("ready"))
    assert figures["velflow_job_running", None] == figures["velflow_job_broken", None] == 0
    assert 0 < time.time() - figures["velflow_job_last_success_timestamp_seconds", None] < 120


def test_the_api_describes_itself_and_serves_nothing_from_elsewhere(service):
    assert {"/api/jobs/{job}/runs", "/api/runs/{run}/cancel", "/health", "/metrics"} <= set(
        service.get("/openapi.json")["paths"]
    )
    run = service.ended(service.start("ready"))["id"]
    (service.folder / "raw/nested.yaml").write_text(SCAN_JOB)
    for job in ("raw%2Fnested", "..%2Fready", "ready.yaml", "absent"):
        assert service.http.post(f"/api/jobs/{job}/runs").status_code == 404
    for path in (
        "/docs",
        "/redoc",
        "/page/%2E%2E/api.py",
        "/api/runs/999999/log",
        f"/api/runs/{run}/reports/log.txt",
        f"/api/runs/{run}/reports/..%2F..%2Fhistory.sqlite",
    ):
        assert service.http.get(path).status_code == 404, path
    assert service.http.get(f"/api/runs/{2**70}").status_code == 422


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
    ],
)
def test_a_foreign_page_can_neither_start_nor_cancel(service, headers):
    before = service.history("ready")
    for path in ("/api/jobs/ready/runs", "/api/runs/1/cancel"):
        assert service.http.post(path, headers=headers).status_code == 403
    assert service.history("ready") == before


def test_without_a_token_only_loopback_is_served(service, capsys, monkeypatch, tmp_path):
    sockets = psutil.Process(service.process.pid).net_connections()
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    for host, status in (("localhost:9", 200), ("[::1]:9", 200), ("localhost.example", 403)):
        assert service.http.get("/api/jobs", headers={"Host": host}).status_code == status

    # Should the guard fail, the missing directory ends the command before it listens.
    monkeypatch.delenv("VELFLOW_TOKEN", raising=False)
    assert command(["serve", str(tmp_path / "absent"), "--host", "0.0.0.0", "--port", "0"]) == 2
    assert "needs a token" in capsys.readouterr().err
    (tmp_path / "token").write_text("short\n")
    assert command(["serve", str(tmp_path / "absent"), f"--token-file={tmp_path}/token"]) == 2
    assert "at least 16" in capsys.readouterr().err


def test_a_second_service_on_the_same_directory_is_refused(service, capsys):
    assert command(["serve", str(service.folder), "--port", "0"]) == 1
    assert f"process {service.process.pid}" in capsys.readouterr().err
