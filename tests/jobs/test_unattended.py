"""What a job keeps, warns of and tells, when nobody is looking."""

import json
import shutil
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qs, urlsplit

import pytest
import xarray as xr

import velflow
from tests.jobs.receiver import receiving
from tests.jobs.surveys import add_file, write_survey

FIELD_JOB = """\
inputs: raw/*.sgy
steps:
  - ingest
  - import_picks: {picks: picks.csv}
"""


def write_picks(project, velocity):
    (project.folder / "picks.csv").write_text(f"cdp,time_s,velocity_m_s\n1,0.5,{velocity}\n")


def kept(project, name):
    return sorted((project.results / f"{name}.zarr.earlier").glob("*"))


@pytest.fixture
def job(project):
    project.write(FIELD_JOB)
    write_picks(project, 2000)
    return project


def test_the_chosen_results_keep_so_many_earlier_versions(job):
    job.edit("picks.csv}", "picks.csv, keep: 2}\n  - export: {input: import_picks, output: v.csv}")
    for velocity in (2000, 2100, 2200, 2300):
        write_picks(job, velocity)
        job.run()
    job.run()
    versions = [velflow.open(path) for path in kept(job, "import_picks")]
    assert sorted(float(x.stacking_velocity.max()) for x in versions) == [2100, 2200]
    assert not kept(job, "ingest") and not (job.folder / "v.csv.earlier").exists()

    (job.results / "import_picks.zarr.earlier/mine.txt").touch()
    write_picks(job, 2400)
    job.run("--set", "keep=1", "--set", "import_picks.keep=")
    assert [path.suffix for path in kept(job, "import_picks")] == [".zarr", ".txt"]
    assert "2300" in next((job.folder / "v.csv.earlier").iterdir()).read_text()


def test_a_run_that_fails_costs_no_earlier_version(job):
    job.edit("picks.csv}", "picks.csv, keep: 1}")
    for velocity in (2000, 2100, "fast", "faster"):
        write_picks(job, velocity)
        job.command()
    versions = [velflow.open(path) for path in kept(job, "import_picks")]
    assert sorted(float(x.stacking_velocity.max()) for x in versions) == [2000, 2100]


def test_a_job_warns_when_the_velocities_have_moved(job):
    job.write(FIELD_JOB + "  - compare: {output: moved.json, warn_above: 2%}\n")
    assert list(job.run()) == ["ingest", "import_picks"] and job.run() == {}
    write_picks(job, 2020)
    assert job.summary()["warnings"] == []
    assert json.loads((job.folder / "moved.json").read_text())["mean_change"] == 0.01
    write_picks(job, 2121)
    for _ in ("tonight", "and for as long as it stands"):
        (warning,) = job.summary()["warnings"]
        assert warning.startswith("compare: The velocities have moved by more than 2% at 6 of 6")
        assert "5.0%" in warning and "by more than 2%" in job.err and "1 warning" in job.err


def damage(store):
    chunk = next(path for path in store.glob("stacking_velocity/c/**/*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-5] + b"wrong")


@pytest.mark.parametrize("is_large", [False, True])
def test_a_damaged_store_displaces_no_good_version(job, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("velflow.engine.verify.LARGEST_STORE_READ_WHOLE", 0)
    job.edit("picks.csv}", "picks.csv, keep: 1}")
    for velocity in (2000, 2100):
        write_picks(job, velocity)
        job.run()
    (good,) = kept(job, "import_picks")
    damage(job.results / "import_picks.zarr")
    write_picks(job, 2200)
    (warning,) = job.summary()["warnings"]
    assert "is damaged" in warning and len(kept(job, "import_picks")) == 2
    assert velflow.open(good).stacking_velocity.max() == 2000
    assert job.summary()["warnings"] == []


def test_a_version_that_was_damaged_later_displaces_no_good_one(job):
    job.edit("picks.csv}", "picks.csv, keep: 2}")
    for velocity in (2000, 2100, 2200):
        write_picks(job, velocity)
        job.run()
    oldest, newer = kept(job, "import_picks")
    damage(newer)
    write_picks(job, 2300)
    assert "is damaged" in job.summary()["warnings"][0]
    assert velflow.open(oldest).stacking_velocity.max() == 2000


def test_a_comparison_that_cannot_be_renewed_says_that_it_is_old(job):
    job.write(FIELD_JOB + "  - compare: {output: moved.json, warn_above: 2%}\n")
    for velocity in (2000, 2500):
        write_picks(job, velocity)
        job.run()
    for store in (*kept(job, "import_picks"), job.results / "import_picks.zarr"):
        damage(store)
    write_picks(job, 2200)
    job.run()
    (warning,) = job.summary()["warnings"]
    assert "moved.json is of earlier results" in warning


def test_compare_takes_the_last_good_version_or_waits_for_one(job):
    job.write(FIELD_JOB + "  - compare: {output: moved.json}\n")
    moved = job.folder / "moved.json"
    for velocity in (2000, 2100):
        write_picks(job, velocity)
        job.run()
    damage(job.results / "import_picks.zarr")
    write_picks(job, 2200)
    job.run()
    assert json.loads(moved.read_text())["mean_change"] == pytest.approx(2200 / 2000 - 1)

    damage(kept(job, "import_picks")[0])
    moved.unlink()
    summary = job.summary()
    assert "is damaged" in summary["warnings"][0] and not moved.exists()
    assert "no earlier version" in summary["steps"][-1]["notes"][0] and job.run() == {}
    write_picks(job, 2420)
    job.run()
    assert json.loads(moved.read_text())["mean_change"] == pytest.approx(2420 / 2200 - 1)


def test_a_run_on_fewer_inputs_warns_and_keeps_all_that_it_replaces(job):
    for number in (1, 2, 3):
        add_file(job.folder / f"raw/more{number}.sgy", 100 * number)
    job.run("--set", "keep=1")
    whole = velflow.open(job.results / "import_picks.zarr").load()
    for path in job.folder.glob("raw/more*.sgy"):
        path.unlink()
    assert "only 1 of the 4 files" in job.summary("--dry-run")["warnings"][0]
    write_picks(job, "unreadable")  # so that the field is replaced only by a later run
    (warning,) = job.summary(status=2)["warnings"]
    assert "only 1 of the 4 files" in warning and "raw/more3.sgy" in warning
    for velocity in (2100, 2200, 2300):
        write_picks(job, velocity)
        assert job.summary("--set", "keep=1")["warnings"] == [warning]
    assert [velflow.open(path).sizes["cmp"] for path in kept(job, "ingest")] == [24]
    fields = {x.sizes["cmp"]: x for x in map(velflow.open, kept(job, "import_picks"))}
    xr.testing.assert_equal(fields[24], whole)


def test_a_step_s_warning_reaches_the_summary_and_the_report(project):
    write_survey(project.folder / "raw/a.sgy", fold=1)
    project.write(
        "inputs: raw/a.sgy\nsteps:\n- ingest\n- scan: {velocity: '1400:2600:400'}\n"
        "- pick\n- report: {input: pick, output: report.html}"
    )
    steps = project.summary()["steps"]
    warnings = [text for step in steps[:2] for text in step["warnings"]]
    report = (project.folder / "report.html").read_text()
    assert warnings and all(text[:25] in report for text in warnings)


def test_six_fields_of_cron_are_warned_of(job):
    (warning,) = job.summary("--dry-run", "--set", "schedule.cron=30 2 * * * *")["warnings"]
    assert "taken for seconds" in warning and '"30 2 * * *"' in warning


def test_steps_may_still_be_called_by_the_names_of_later_keys(project):
    project.write("inputs: raw/a.sgy\nsteps:\n- ingest: {name: keep}")
    assert list(project.run("--set", "keep.dt=0.004")) == ["keep"]


def test_only_failures_recoveries_and_new_warnings_are_told(job, monkeypatch):
    job.write(FIELD_JOB + "  - compare: {output: moved.json, warn_above: 2%}\nnotify: $HOOK\n")
    told, printed = [], ""
    with receiving() as receiver:
        monkeypatch.setenv("HOOK", f"{receiver.url}/hush-hush?sig=hush%2Bmore&v=1")
        for velocity in (2000, "fast", 2000, 2500, None, "fast"):
            if velocity:
                write_picks(job, velocity)
            job.command("--json", *["--no-notify"] * (len(told) == 5))
            told.append([message["title"] for message in receiver.messages])
            printed += job.out + job.err
            receiver.messages.clear()
    titles = [[f"velflow: job {x}"] for x in ("failed", "succeeded again", "has warnings")]
    assert told == [[], *titles, [], []]
    assert set(receiver.paths) == {"/hush-hush?sig=hush%2Bmore&v=1"}
    assert "hush" not in printed
    assert not any(b"hush" in path.read_bytes() for path in job.files())


def test_a_receiver_that_is_dead_refuses_or_is_unknown_fails_no_run(job, monkeypatch):
    monkeypatch.setenv("WORD", "hush-hush")
    with receiving() as receiver, socket.socket() as dead:
        receiver.status = 500
        dead.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{dead.getsockname()[1]}"
        job.write(
            f"{FIELD_JOB}schedule: {{cron: '0 0 0 * * *'}}\nnotify:\n  on: warnings\n  to:\n"
            f"  - {receiver.url}/$WORD\n  - http://me:$WORD@{address}\n  - nonsense://$WORD\n"
            "  - $NOT_SET\n"
        )
        summary = job.summary()
    assert summary["state"] == "succeeded" and len(receiver.messages) == 1
    assert sum("Cannot notify" in text for text in summary["warnings"]) == 4
    assert "NOT_SET is not set" in job.err and "hush" not in job.out + job.err
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert "its notify extra" in job.summary("--dry-run")["warnings"][1]


@pytest.mark.parametrize(
    ("scheme", "status", "is_delivered"),
    [
        *(("http", status, status > 303) for status in (301, 302, 303, 307, 308)),
        ("json", 301, False),
        ("json", 308, True),
    ],
)
def test_a_redirect_that_drops_the_message_is_no_delivery(job, scheme, status, is_delivered):
    shutil.rmtree(job.folder / "raw")
    with receiving() as receiver:
        receiver.status = status
        to = receiver.url.replace("http", scheme)
        warnings = job.summary("--set", f"notify={to}/hook", status=2)["warnings"]
    assert ("/moved" in receiver.paths) == is_delivered
    assert ["redirect" in text for text in warnings] == ([] if is_delivered else [True])


@pytest.mark.parametrize(
    "address",
    ["$BASE/hook/?key=$KEY&v=1", "$WITH_QUERY&key=${KEY}", "$BASE/hook/?$PAIR&key=$KEY"],
)
def test_a_variable_in_a_query_arrives_as_it_is(job, monkeypatch, address):
    shutil.rmtree(job.folder / "raw")
    key = "a&b=c+d;e#f g%41/é"
    with receiving() as receiver:
        values = {"BASE": receiver.url, "WITH_QUERY": f"{receiver.url}/hook/?v=1", "PAIR": "v=1"}
        for name, value in (values | {"KEY": key}).items():
            monkeypatch.setenv(name, value)
        job.refusal("--set", f"notify={address}")
    (url,) = map(urlsplit, receiver.paths)
    assert (url.path, parse_qs(url.query)) == ("/hook/", {"key": [key], "v": ["1"]})


def test_a_variable_that_is_escaped_already_is_not_escaped_again(job, monkeypatch):
    shutil.rmtree(job.folder / "raw")
    with receiving() as receiver:
        monkeypatch.setenv("SIG", "ab%2Fcd%3D")
        job.refusal("--set", f"notify={receiver.url}/hook?sig=$SIG")
    assert receiver.paths == ["/hook?sig=ab%2Fcd%3D"]


def test_a_recovery_on_fewer_files_says_that_it_has_warnings(job):
    add_file(job.folder / "raw/b.sgy")
    job.run()
    with receiving() as receiver:
        (job.folder / "raw/b.sgy").write_bytes(b"cut off")
        job.refusal("--set", f"notify={receiver.url}")
        (job.folder / "raw/b.sgy").unlink()
        job.run("--set", f"notify={receiver.url}")
    assert receiver.messages[-1]["title"] == "velflow: job ran again, with new warnings"


def test_mail_is_sent(job):
    def take_mail(server):
        lines = []
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            connection.sendall(b"220 ready\r\n")
            for line in stream:
                lines.append(line.strip().lower())
                if lines[-1] == b"data":
                    connection.sendall(b"354 go on\r\n")
                elif b"data" not in lines or b"." in lines:
                    connection.sendall(b"250 ok\r\n")
        return lines

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        server.settimeout(120)
        mail, port = pool.submit(take_mail, server), server.getsockname()[1]
        shutil.rmtree(job.folder / "raw")
        to = f"mailto://127.0.0.1:{port}?from=velflow@example.org&to=night@example.org"
        job.refusal("--set", f"notify={to}")
    assert {b"rcpt to:<night@example.org>", b"subject: velflow: job failed"} <= set(mail.result())


@pytest.mark.parametrize(
    ("notify", "complaint"),
    [
        ("mailtos://me:hush@127.0.0.1", "A password does not belong"),
        ("hush@example.org", "Each of `to` is a URL"),
        ("{on: failure}", "Say whom"),
        ("{to: $HOOK, on: sundays}", "'failure', 'warnings' or 'recovery'"),
    ],
)
def test_a_mistake_in_notify_is_refused_without_repeating_it(job, notify, complaint):
    job.write(f"{FIELD_JOB}notify: {notify}\n")
    assert complaint in job.refusal() and "hush" not in job.out + job.err
