"""The service with nobody watching: retries, messages, a full disk, and what the page then says."""

import logging
import os
import resource
import signal
from contextlib import closing

import psutil

from tests.jobs.receiver import receiving
from tests.jobs.surveys import write_survey
from tests.processes import wait_until
from tests.service.serving import Service, put, run_here
from tests.service.test_page import MARKUP, photograph
from tests.service.test_supervisor import Clock, supervised, tick_until
from velflow.jobs.job import read_job
from velflow.service.history import History
from velflow.service.runs import notify_of_run

INGEST_JOB = "inputs: raw/*.sgy\nsteps: [ingest]\n"


def test_a_dead_run_is_tried_again_ever_later_and_told_of_first_and_last(tmp_path, caplog):
    caplog.set_level(logging.INFO, "velflow.service")
    write_survey(tmp_path / "raw/a.sgy")
    clock = Clock("2026-01-01T12:00Z")

    def next_run(supervisor, kill):
        history = supervisor.history
        run = tick_until(supervisor, lambda: next((x for x in history.active() if x.pid), None))
        if kill:
            os.killpg(run.pid, signal.SIGKILL)
        tick_until(supervisor, lambda: not history.run(run.id).is_active)
        return history.run(run.id)

    with receiving() as receiver:
        schedule = "schedule: {cron: '@daily', settle: 0, retries: 2}\n"
        put(tmp_path / "job.yaml", f"{INGEST_JOB}{schedule}notify: {receiver.url}\n")
        with supervised(tmp_path, clock) as supervisor:
            supervisor.tick()
            clock.set("2026-01-02T00:00Z")
            for pause in (60, 300):
                assert next_run(supervisor, kill=True).retry_at == clock.now + pause
                wait_until(lambda: receiver.messages)
                clock.now += pause - 1
                supervisor.tick()
                assert not supervisor.history.active()
                clock.now += 1
            last = next_run(supervisor, kill=True)
            assert (last.trigger, last.retry_at) == ("retry", None)
            wait_until(lambda: len(receiver.messages) == 2)

            (tmp_path / "raw").rename(tmp_path / "away")
            clock.set("2026-01-03T00:00Z")
            assert next_run(supervisor, kill=False).retry_at is None  # the input is at fault
            wait_until(lambda: len(receiver.messages) == 3)
            (tmp_path / "away").rename(tmp_path / "raw")
            supervisor.request_run(supervisor.jobs["job"])
            assert next_run(supervisor, kill=False).state == "succeeded"
            wait_until(lambda: len(receiver.messages) == 4)
    first, last, _, recovery = receiver.messages
    assert "signal 9" in first["message"] and "tried again at 00:01 UTC" in first["message"]
    assert "not tried again" in last["message"] and recovery["type"] == "success"
    assert "job: run 1 failed. The run's process was ended by signal 9" in caplog.text


def test_a_survey_that_vanishes_after_failing_is_no_recovery(tmp_path):
    history = History(tmp_path)
    with receiving() as receiver, closing(history):
        put(tmp_path / "job.yaml", f"for_each: '*.sgy'\nnotify: {receiver.url}\nsteps: [ingest]")
        for names, error in (("ab", "b is cut off"), ("", "Nothing matches"), ("a", None)):
            run = history.queue("job", "request", 0)
            state, surveys = "failed" if error else "succeeded", [{"name": x} for x in names]
            history.update(run, state=state, error=error, surveys=surveys)
        notify_of_run(read_job(tmp_path / "job.yaml"), history.run(run), history)
        wait_until(lambda: receiver.messages)
    assert receiver.messages[0]["title"] == "velflow: job no longer finds b"


def test_a_run_that_dies_on_a_full_disk_is_known_to_have_failed_and_is_tried_again(tmp_path):
    write_survey(tmp_path / "raw/a.sgy")
    with Service(tmp_path) as service:
        put(tmp_path / "job.yaml", INGEST_JOB + "schedule: {watch: on, settle: 0, retry_after: 0}")
        service.until("/api/jobs/job", lambda job: job["last_run"])
        assert 'last_run_succeeded{job_id="job"} 1' in service.http.get("/metrics").text
        os.utime(tmp_path / "raw/a.sgy")
        service.until("/api/runs/2", lambda run: run["state"] == "running")
        # As on a full disk, from now on every write of theirs to a file fails.
        run, process = psutil.Process(service.pid_of(2)), psutil.Process(service.process.pid)
        limits = process.rlimit(resource.RLIMIT_FSIZE)
        for each in (process, run):
            each.rlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        assert service.ended(2)["state"] == "failed"
        metrics = service.http.get("/metrics").text
        assert 'last_run_succeeded{job_id="job"} 0' in metrics
        assert 'job_running{job_id="job"} 0' in metrics
        assert "disk full" in service.http.post("/api/jobs/job/runs").json()["detail"]
        process.rlimit(resource.RLIMIT_FSIZE, limits)
        service.ended(3)
        assert service.history("job")[1:] == [("new_input", "failed"), ("retry", "succeeded")]


def test_the_page_shows_warnings_stale_results_and_each_line(service, browser_page):
    page, folder = browser_page, service.folder
    for path in ("few/a.sgy", "lines/a.sgy", f"lines/{MARKUP}.sgy", "lines/cut.sgy"):
        write_survey(folder / path)
    write_survey(folder / "few/b.sgy", seed=1)
    os.truncate(folder / "lines/cut.sgy", 5000)
    few = "inputs: few/*.sgy\nschedule: {cron: 30 2 1 29 2 *, settle: 0}\nsteps:\n- ingest"
    put(folder / "few.yaml", few)
    run_here(folder / "few.yaml")
    (folder / "few/b.sgy").unlink()
    put(
        folder / "lines.yaml",
        "for_each: lines/*.sgy\nschedule: {settle: 0}\nsteps:\n- ingest\n"
        "- report: {output: report.html, cmp: 1}",
    )
    run_here(folder / "lines.yaml", status=2)
    runs = [service.start(job) for job in ("few", "lines")]

    page.goto(f"{service.url}/#job=few")
    page.locator("#run .heading .warnings").wait_for()
    card = page.locator('[data-job="few"]')
    assert "only 1 of the 2 files" in page.inner_text("#run .cautions")
    page.locator("#tally").get_by_text("with warnings").wait_for()
    assert "taken for seconds" in card.inner_text() and "with 2 warnings" in card.inner_text()
    assert page.locator("#run .steps .warnings").count() == 1
    assert "only 1 of the 2 files" in service.ended(runs[0])["steps"][0]["warnings"][0]
    service.until("/api/jobs/few", lambda job: job["stale"] == [])
    put(folder / "few.yaml", few + ": {dt: 0.002}")
    card.locator(".out_of_date").wait_for()
    assert "Out of date: ingest: `dt` changed" in card.inner_text()
    assert 'velflow_job_stale{job_id="few"} 1' in service.http.get("/metrics").text
    photograph(page, "warnings")

    page.goto(f"{service.url}/#job=lines")
    page.locator("#run .heading .failed").wait_for()
    assert page.locator(".surveys th").all_inner_texts() == ["cut", MARKUP, "a"]
    assert "cut.sgy" in page.inner_text('[data-survey="cut"] .problem')
    page.get_by_role("link", name=MARKUP).click()
    page.get_by_text(f"Steps of {MARKUP}").wait_for()
    assert page.locator("main img, main b").count() == 0
    photograph(page, "surveys")
    with page.expect_popup() as opened:
        page.locator(".surveys tr[aria-current]").get_by_role("link", name="Open report").click()
    assert MARKUP in opened.value.text_content("#provenance")
