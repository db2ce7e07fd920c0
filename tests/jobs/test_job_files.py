"""Reading job files: as people save them, and with the mistakes that people make."""

import codecs

import pytest

from tests.jobs.surveys import SCAN_JOB
from velflow._catalog import STEPS, STORE_STEPS, load_step
from velflow.jobs.job import read_job
from velflow.jobs.settings import with_settings
from velflow.jobs.step_graph import wire
from velflow.store.schema import KINDS

TRAPS = """\
name: Snøhvit, no. 1
inputs: raw/a.sgy
time_limit: 90 min
schedule: {cron: 30 2 * * *, timezone: Europe/Oslo, watch: no}
steps:
  - ingest:
      header: offset=37:i4
      salvage: yes
  - scan: &shared
      velocity: 1400:1450:25
      time-range: 0:1
      agc: 1e-1
      every: 010
  - scan:
      <<: *shared
      name: second
      velocity:
      slowness_squared: [1e-7, 2E-7]
"""


@pytest.mark.parametrize(
    "saved",
    [
        TRAPS.encode(),
        codecs.BOM_UTF8 + TRAPS.encode(),
        TRAPS.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TRAPS.encode("utf-16-be"),
        f"\n---\n{TRAPS}".rstrip().replace("\n", "  \r\n").encode(),
    ],
    ids=["plain", "bom", "utf16-crlf", "utf16-big-endian", "untidy"],
)
def test_values_mean_what_they_would_as_flags(tmp_path, saved):
    (tmp_path / "job.yaml").write_bytes(saved)
    job = read_job(tmp_path / "job.yaml")
    ingest, first, second = (step.recorded for step in wire(job))
    assert (job.name, job.settings.time_limit) == ("Snøhvit, no. 1", 5400)
    assert (job.schedule.cron, job.schedule.watch) == ("30 2 * * *", False)
    assert (ingest["header"], ingest["salvage"]) == ({"offset": "37:i4"}, True)
    assert first["velocity"] == [1400, 1425, 1450]
    assert (first["time_range"], first["agc"], first["every"]) == ([0, 1], 0.1, [10])
    assert (second["velocity"], second["slowness_squared"]) == (None, [1e-7, 2e-7])
    assert second["agc"] == 0.1


VELOCITY = "      velocity: 1400:2600:25\n"
MISTAKES = [
    ("inputs:", "input:", 1, "Did you mean `inputs`?"),
    ("workers", "wrokers", 3, "Did you mean `workers`?"),
    ("workers: 1", "workers: 0", 3, "`workers` 0: input should be greater"),
    ("workers: 1", "workers: 1\n  scheduler: cluster.json", 3, "not both"),
    ("workers: 1", "workers:1", 2, "a space after the colon"),
    ("- scan", "- scna", 6, "Did you mean `scan`?"),
    ("velocity", "velocty", 7, "Did you mean `velocity`?"),
    (VELOCITY, VELOCITY + "      ouput: x.zarr\n", 8, "Did you mean `output`?"),
    (VELOCITY, VELOCITY + "      method: semblence\n", 8, "'semblance'"),
    ("1400:2600:25", "2600:1400:25", 7, "`velocity` 2600:1400:25: the range is reversed"),
    (VELOCITY, VELOCITY + "      window: 0,04\n", 8, "valid number"),
    (VELOCITY, "      method: sum\n      window: 0.1\n", 8, "`window` does not apply"),
    (VELOCITY, VELOCITY * 2, 8, "`velocity` is given twice, first on line 7"),
    (VELOCITY, "      time-range: 0:1\n      time_range: 0:2\n", 8, "given twice"),
    ("      velocity", "    velocity", 7, "Indent `velocity` further"),
    ("      velocity", "\tvelocity", 7, "not tabs"),
    (VELOCITY, "      time_range: 0.5:\n", 7, "in quotes"),
    ("raw/*.sgy", "*.sgy", 1, "begins with * in quotes"),
    ("raw/*.sgy", '"raw/a.sgy', 1, "missing colon, quote or bracket"),
    ("raw/*.sgy", "!!python/name:os.getcwd", 1, "no tags"),
    ("raw/*.sgy", "&loop [*loop]", 1, "nested too deeply"),
    ("raw/*.sgy", "raw/\x1b.sgy", 1, "control character"),
    ("raw/*.sgy", "raw/*.segy", 1, "No file matches"),
    ("inputs: raw/*.sgy\n", "\n", 5, "give the job `inputs`"),
    (VELOCITY, VELOCITY + "  - scan\n", 8, "Two steps are called `scan`"),
    (VELOCITY, VELOCITY + "      name: ../up\n", 8, "one word"),
    (VELOCITY, VELOCITY + "      input: ingst\n", 8, "Did you mean the step `ingest`?"),
    (VELOCITY, VELOCITY + "      input: scan\n", 8, "is not above this step"),
    (VELOCITY, VELOCITY + "      input: raw/a.sgy\n", 8, "is a file, not a store"),
    (VELOCITY, VELOCITY + "  - scan: {name: b, input: scan}\n", 8, "reads gathers, but `scan`"),
    (VELOCITY, VELOCITY + "  - scan: {name: b}\n  - pick\n", 9, "`input: scan` or `input: b`"),
    ("- scan:\n" + VELOCITY, "- pick\n", 6, "which no step above it makes"),
    (VELOCITY, VELOCITY + "  - nmo\n", 8, "`picks` is required"),
    (VELOCITY, VELOCITY + "  - stack: {picks: picks.csv}\n", 8, "picks.csv does not exist"),
    (VELOCITY, VELOCITY + "  - report\n", 8, "needs an `output`"),
    (VELOCITY, VELOCITY + "      output: results/job/ingest.zarr/x\n", 8, "clashes"),
    (VELOCITY, VELOCITY + "      output: raw\n", 8, "would also be an input"),
    (VELOCITY, VELOCITY + "  - export: {input: scan, output: raw/b.sgy}\n", 8, "also be an input"),
    (VELOCITY, VELOCITY + "  - report: {output: job.yaml}\n", 8, "the job's own file"),
    (VELOCITY, VELOCITY + "schedule:\n  cron: 61 * * * *\n", 9, "minute"),
    (VELOCITY, VELOCITY + "schedule:\n  timezone: oslo\n", 9, "Europe/Oslo"),
    (VELOCITY, VELOCITY + "time_limit: soon\n", 8, "90s, 15min"),
]


@pytest.mark.parametrize(("old", "new", "line", "said"), MISTAKES, ids=[x[3] for x in MISTAKES])
def test_a_mistake_is_named_with_its_line_before_any_work(project, old, new, line, said):
    project.write(SCAN_JOB)
    project.edit(old, new)
    before = project.files()
    error = project.refusal()
    assert error.startswith(f"{project.path}, line {line}: ")
    assert said in error and error in project.err
    assert project.files() == before


@pytest.mark.parametrize("content", [b"", b"- ingest", b"inputs: x", bytes(range(256)), None])
def test_what_is_no_job_file_is_refused(project, content):
    if content is not None:
        project.path.write_bytes(content)
    assert "job.yaml" in project.refusal()


def test_set_overrides_values(project):
    project.write(SCAN_JOB)
    overrides = [
        "scan.velocity=[1500, 1600]",
        "scan.time-range=0.5:",
        "cluster.scheduler=cluster.json",
        "results=elsewhere",
        "inputs=[b.sgy, c.sgy]",
    ]
    job = read_job(project.path, overrides)
    ingest, scan = wire(job)
    assert (scan.recorded["velocity"], scan.recorded["time_range"]) == ([1500, 1600], [0.5, None])
    assert job.cluster.choice(job.folder) == (None, str(project.folder / "cluster.json"), None)
    assert scan.output == str(project.folder / "elsewhere" / "scan.zarr")
    assert [job.shorten(link.url) for link in ingest.links] == ["b.sgy", "c.sgy"]
    assert wire(read_job(project.path, ["scan.velocity="]))[1].recorded["velocity"] is None


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("scna.window=1", "Did you mean `scan`?"),
        ("scan.windw=1", "Did you mean `window`?"),
        ("scan.velocity=fast", "`velocity` fast"),
        ("scan=1", "STEP.PARAMETER=VALUE"),
        ("scan.window", "KEY=VALUE"),
    ],
)
def test_a_mistake_in_set_is_blamed_on_set(project, override, said):
    project.write(SCAN_JOB)
    error = project.refusal("--set", override)
    assert error.startswith(f"--set {override.partition('=')[0]}: ") and said in error


def test_every_step_can_stand_in_a_job():
    for name in STEPS:
        step = load_step(name)
        assert not {"name", "input", "output"} & set(step.parameters.model_fields)
        assert name not in STORE_STEPS or step.makes in KINDS, name


def test_a_warning_gives_flags_and_their_values_as_lines_of_the_job():
    said = "Give --grid X,Y,AZIMUTH; or --bin-size 12.5 --grid -6.9,38,80.6. If --dt is wrong,"
    assert with_settings(said, load_step("ingest").parameters) == (
        "Give `grid: X,Y,AZIMUTH`; or `bin_size: 12.5` and `grid: -6.9,38,80.6`. If `dt` is wrong,"
    )
    assert with_settings("Give `ingest` --bin-size 5.", load_step("ingest").parameters) == (
        "Give `ingest` `bin_size: 5`."
    )
