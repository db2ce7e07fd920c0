"""What a job takes when a little is added to a large survey, against a run from nothing."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import surveys
from benchmarks.commands import WORKERS, measure, run_parts, verdict
from velflow.store.folder import Folder
from velflow.store.manifest import store_digest

JOB = """\
inputs: raw/*.sgy
steps:
  - ingest
  - scan:
      velocity: 1400:4575:25
  - pick
  - stack:
      picks: pick
"""
FILE_HEADER_BYTES = 3600
CDP, SOURCE_X, RECEIVER_X, CDP_X = 5, 18, 20, 45  # as words of four bytes, from 0


def extend(survey, path: Path, *, at_front: bool) -> None:
    """Write 1% more CMPs: those at one end of the line, moved to lie beyond it."""
    count, source = survey.cmps // 100, surveys.segy(survey)
    words = np.memmap(source, ">i4", "r", FILE_HEADER_BYTES).reshape(survey.cmps, survey.fold, -1)
    new = np.array(words[:count] if at_front else words[-count:])
    steps = (words[count, 0] - words[0, 0]) * (-1 if at_front else 1)
    new[..., CDP] += steps[CDP]
    new[..., [SOURCE_X, RECEIVER_X, CDP_X]] += steps[CDP_X]
    header = np.fromfile(source, np.uint8, FILE_HEADER_BYTES)
    header[3512:3520] = 0  # the number of traces, where the file states it
    path.write_bytes(header.tobytes() + new.tobytes())


def run_job(job: Path) -> dict[str, float]:
    """Bring the job up to date, say what each step did, and give their seconds and "in all"."""
    command = [sys.executable, "-m", "velflow", "run", job, "--json", "--workers", str(WORKERS)]
    started = time.perf_counter()
    summary = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    seconds = {"in all": time.perf_counter() - started}
    for step in (step for step in summary["steps"] if step["reason"]):
        seconds[step["name"]] = step["seconds"]
        total = step["blocks_computed"] + step["blocks_reused"]
        blocks = f", {step['blocks_computed']} of {total}" if total else ""
        print(f"  {step['name']:13}{step['seconds']:7.2f} s{blocks}")
    print(f"  {'in all':13}{seconds['in all']:7.2f} s", flush=True)
    return seconds


def share_of_full_run(scratch: Path, options, *, at_front: bool) -> float:
    """The time to take in 1% more CMPs, over that of the survey without them from nothing."""
    survey = surveys.reference(cmps=int(options.cmps or 20_000), irregular=True)
    job, raw, results = scratch / "job.yaml", scratch / "raw", scratch / "results"
    job.write_text(JOB)
    raw.mkdir()
    (raw / "old.sgy").symlink_to(surveys.segy(survey))
    full = run_job(job)
    extend(survey, raw / "tonight.sgy", at_front=at_front)
    added = run_job(job)
    if options.check:
        digests = digests_in(results)
        shutil.rmtree(results)
        run_job(job)
        assert digests == digests_in(results), "the results differ from those of a full run"
    return added["in all"] / full["in all"]


def digests_in(results: Path) -> dict[str, str | None]:
    return {store.name: store_digest(Folder(str(store))) for store in results.glob("*/*.zarr")}


def end(scratch, options):
    """1% more CMPs at the end of ten times the reference survey: the rest is linked."""
    share = share_of_full_run(scratch, options, at_front=False)
    return verdict("share of a full run, at most 0.1", share, share <= 0.1)


def front(scratch, options):
    """1% more CMPs at its front: all the others move, so they are copied."""
    share = share_of_full_run(scratch, options, at_front=True)
    return verdict("share of a full run, at most 1", share, share <= 1)


def edit(scratch, options):
    """One edit in a folder from `analyze`: the exports and report, against the processing."""
    survey, folder = surveys.reference(cmps=int(options.cmps or 20_000)), scratch / "line"
    flags = ["-o", folder, "--workers", WORKERS]
    measure([sys.executable, "-m", "velflow", "analyze", surveys.segy(survey), *flags])
    with (folder / "edits.csv").open("a") as edits:
        edits.write(f"{survey.cmps // 2},2.0,2200\n")
    seconds = run_job(folder / "job.yaml")
    processing = seconds["revise"] + seconds["stack"]
    exports = (seconds["export_picks"] + seconds["export_stack"]) / processing
    files = exports + seconds["report"] / processing
    print(f"  the exports alone: {exports:.2f}")
    return verdict("times the processing, at most 1", files, files <= 1)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [end, front, edit],
        cmps="the survey's size; by default 20000",
        check="any value: also run it all from nothing, and compare the digests",
    )
