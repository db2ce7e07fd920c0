"""The supervisor's decisions, tick by tick, under a supplied clock."""

import os
import signal
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.jobs.surveys import SCAN_JOB, write_survey
from tests.processes import Processes, wait_until
from tests.service.serving import group_of, run_here
from velflow import VelflowError
from velflow.service.access import Access
from velflow.service.history import History
from velflow.service.supervisor import Options, supervising
from velflow.service.views import Views

NIGHTLY = "schedule: {cron: 30 2 * * *, timezone: Europe/Oslo, settle: 1h}\n"


class Clock:
    def __init__(self, text):
        self.set(text)

    def set(self, text):
        self.now = datetime.fromisoformat(text).timestamp()

    def __call__(self):
        return self.now


@pytest.fixture
def folder(tmp_path):
    """Its survey is new, so scheduled runs stay queued for the hour that it takes to settle."""
    write_survey(tmp_path / "raw/a.sgy")
    (tmp_path / "job.yaml").write_text(SCAN_JOB + NIGHTLY)
    return tmp_path


def supervised(folder, clock=time.time, **options):
    return supervising(folder, folder / "state", Options(**options), clock)


def fired(supervisor):
    """Whether a tick queues a run, which is then cancelled."""
    supervisor.tick()
    runs = supervisor.history.active()
    for run in runs:
        supervisor.cancel(run)
    return bool(runs)


def tick_until(supervisor, condition):
    return wait_until(lambda: supervisor.tick() or condition())


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("2026-03-27T12:00Z", ["03-28 01:30", "03-29 01:00", "03-30 00:30"]),
        ("2026-10-23T12:00Z", ["10-24 00:30", "10-25 00:30", "10-26 01:30"]),
    ],
    ids=["02:30 is skipped", "02:30 comes twice"],
)
def test_a_nightly_job_runs_once_a_night_when_the_clocks_change(folder, start, expected):
    clock, times = Clock(start), []
    with supervised(folder, clock) as supervisor:
        for _ in range(3 * 24 * 6):
            if fired(supervisor):
                times.append(f"{datetime.fromtimestamp(clock.now, UTC):%m-%d %H:%M}")
            clock.now += 600
    assert times == expected


def test_a_missed_schedule_runs_once(folder):
    clock = Clock("2026-01-01T12:00Z")
    with supervised(folder, clock) as supervisor:
        assert not fired(supervisor)
    clock.set("2026-01-09T12:00Z")
    with supervised(folder, clock) as supervisor:
        assert [fired(supervisor) for _ in range(3)] == [True, False, False]


def test_a_schedule_waits_for_the_job_s_last_run_and_for_its_inputs(folder):
    clock = Clock("2026-01-01T12:00Z")
    with supervised(folder, clock) as supervisor:
        for _ in range(4):
            supervisor.tick()
            clock.now += 86400
        (run,) = supervisor.history.runs()
        watch = supervisor.jobs["job"].inputs
        tick_until(supervisor, lambda: watch.latest and watch.latest.quiet)
        supervisor.tick()
        assert "stay unchanged for 3600 s" in supervisor.run_waits_for(run)
        supervisor.cancel(run)
        assert [fired(supervisor) for _ in range(2)] == [True, False]


def test_an_edited_schedule_has_missed_nothing(folder):
    clock = Clock("2026-01-01T06:00Z")
    with supervised(folder, clock) as supervisor:
        supervisor.tick()
        clock.set("2026-01-01T12:00Z")
        (folder / "job.yaml").write_text(SCAN_JOB + NIGHTLY.replace("30 2", "0 9"))
        supervisor.read_jobs()
        assert not fired(supervisor)
        clock.set("2026-01-02T09:00+01:00")
        assert fired(supervisor)


@pytest.mark.parametrize("key", ["inputs", "for_each"])
def test_a_watched_job_starts_once_for_new_inputs_and_not_for_a_loss(folder, key):
    job = SCAN_JOB.replace("inputs", key)
    (folder / "job.yaml").write_text(job + "schedule: {watch: yes, settle: 0}\n")

    def fires_after_fresh_looks(supervisor):
        watch, now = supervisor.jobs["job"].inputs, time.monotonic()

        def has_looked():
            watch.refresh(0)
            return watch.latest and watch.latest.seen > now and watch.latest.quiet is not None

        wait_until(has_looked)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(supervisor.runs, "start", lambda *_: None)
            return fired(supervisor)

    with supervised(folder) as supervisor:
        assert [fires_after_fresh_looks(supervisor) for _ in range(2)] == [True, False]
    with supervised(folder) as supervisor:
        assert not fires_after_fresh_looks(supervisor)
        for name in "bcd":
            write_survey(folder / f"raw/{name}.sgy")
        assert fires_after_fresh_looks(supervisor)
        # A history of version 1 has only one digest of them all.
        supervisor.history.mark("job", input_files=None)
        assert not fires_after_fresh_looks(supervisor)
        for name in "bcd":
            (folder / f"raw/{name}.sgy").unlink()
        assert not fires_after_fresh_looks(supervisor)
        assert "lost 3 inputs" in supervisor.watch_waits_for(supervisor.jobs["job"])
        write_survey(folder / "raw/e.sgy")
        assert fires_after_fresh_looks(supervisor)


def test_a_run_that_hangs_is_killed_at_its_time_limit_and_the_next_job_goes_on(folder, monkeypatch):
    monkeypatch.setattr("velflow.service.run_process.GRACE_SECONDS", 0.2)
    (folder / "job.yaml").write_text(SCAN_JOB + "time_limit: 1h\nschedule: {settle: 0}\n")
    (folder / "next.yaml").write_text(SCAN_JOB + "schedule: {settle: 0}\n")
    run_here(folder / "next.yaml")
    clock = Clock("2026-01-01T12:00Z")
    with supervised(folder, clock, parallel=1) as supervisor:
        history = supervisor.history
        hung = supervisor.request_run(supervisor.jobs["job"])
        pid = tick_until(supervisor, lambda: history.run(hung).pid)
        wait_until((history.folder_of(hung) / "status.json").exists)
        os.killpg(pid, signal.SIGSTOP)
        behind = supervisor.request_run(supervisor.jobs["next"])
        clock.now += 3599
        supervisor.tick()
        assert history.run(hung).stopping is None
        assert "at most 1 go at once" in supervisor.run_waits_for(history.run(behind))
        clock.now += 2
        tick_until(supervisor, lambda: not history.active())
        assert [run.state for run in history.runs()] == ["succeeded", "timed_out"]
        assert group_of(pid) == []


def test_a_process_id_that_has_gone_to_a_stranger_is_left_alone(folder, tmp_path):
    with Processes(tmp_path) as processes:
        stranger = processes.start("timeit", "-n1", "import time; time.sleep(120)")
        with supervised(folder) as supervisor:
            supervisor.history.queue("job", "schedule", 1)
            supervisor.history.update(1, state="running", started=2, pid=stranger.pid)
            supervisor.history.folder_of(1).mkdir(parents=True)
            (supervisor.history.folder_of(1) / "log.txt").touch()
            supervisor.runs.recover()
            assert [run.state for run in supervisor.history.runs()] == ["queued", "interrupted"]
        assert stranger.poll() is None


def test_a_run_that_keeps_dying_with_the_service_is_given_up(folder):
    for _ in range(8):
        with supervised(folder) as supervisor:
            if not supervisor.history.runs():
                supervisor.history.queue("job", "schedule", 1)
            for run in supervisor.history.active():
                supervisor.history.update(run.id, state="running", started=2)
            runs = supervisor.history.runs()
    assert [run.state for run in runs] == ["interrupted"] * 6
    assert "not resumed again" in runs[0].error


def test_only_the_newest_runs_are_kept(folder):
    with supervised(folder, keep=2) as supervisor:
        for _ in range(4):
            run = supervisor.request_run(supervisor.jobs["job"])
            supervisor.history.folder_of(run).mkdir(parents=True)
            supervisor.cancel(supervisor.history.run(run))
        assert [run.id for run in supervisor.history.runs()] == [4, 3]
    assert sorted(path.name for path in (folder / "state/runs").iterdir()) == ["3", "4"]


def test_no_odd_file_brings_the_other_jobs_down(folder):
    os.mkfifo(folder / "pipe.yaml")
    (folder / "dangling.yaml").symlink_to("nowhere")
    (folder / os.fsdecode(b"caf\xe9.yaml")).write_bytes(bytes(range(256)))
    for name in ("twin.yaml", "twin.yml", ".hidden.yaml", "job.yaml~"):
        (folder / name).write_text(SCAN_JOB)
    with supervised(folder) as supervisor:
        supervisor.tick()
        views = [Views(supervisor, Access(None)).job(file) for file in supervisor.jobs.values()]
    states = {view.id: view.state for view in views if view.model_dump_json()}
    assert states == dict.fromkeys(("pipe", "dangling", "caf?", "twin"), "broken") | {"job": "idle"}


@pytest.mark.parametrize("version", [1, 2])
def test_a_history_of_each_format_version_is_read(folder, version):
    (folder / "state").mkdir()
    with closing(sqlite3.connect(folder / "state/history.sqlite")) as database:
        database.executescript(
            Path(__file__).with_name(f"history_version_{version}.sql").read_text()
        )
    with supervised(folder, Clock("2026-01-02T12:00Z")) as supervisor:
        run = Views(supervisor, Access(None)).job(supervisor.jobs["job"]).last_run
        assert (run.state, run.finished.isoformat()) == ("succeeded", "2026-01-01T01:30:40+00:00")
        assert (run.steps[0].blocks_computed, run.reports[0].name) == (3, "report")
        assert run.warnings == ["scan: The axis is coarse."] * (version - 1)
        assert fired(supervisor)
        assert [run.id for run in supervisor.history.runs()] == [8, 7]


def test_a_later_or_damaged_history_is_refused_untouched(tmp_path):
    path = tmp_path / "history.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(VelflowError, match="Upgrade velflow"):
        History(tmp_path)
    path.write_text("not a database, but long enough to be looked at")
    with pytest.raises(VelflowError, match="Cannot open the run history"):
        History(tmp_path)
    assert path.read_text().startswith("not a database")
