"""What the report costs: within `analyze`, after one edit, and on a survey of 10⁶ CMPs.

    python -m benchmarks.report [reference] [large]

`large` needs 8 GB of disk.
"""

import re
import subprocess
import sys
import time

import psutil

import velflow
from benchmarks import large_stores, surveys
from benchmarks.commands import WORKERS, peak_memory, run_parts, verdict
from velflow.cluster.connect import use_cluster
from velflow.engine.cached_calls import updating
from velflow.store.folder import Folder


def step_seconds(*arguments):
    """Run a command, and give the seconds that it reports for each output."""
    command = [sys.executable, "-m", "velflow", *map(str, arguments), "--workers", str(WORKERS)]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = re.findall(r"^Wrote \S*?([\w.]+): .* in ([\d.]+) s", said, re.MULTILINE)
    return {name: float(seconds) for name, seconds in found}


def reference(scratch, options):
    """`analyze` on the irregular reference survey, and its job again after one edit"""
    first = step_seconds("analyze", surveys.segy(surveys.reference(irregular=True)), "-o", scratch)
    print(f"  the report took {first['report.html']} s of the steps' {sum(first.values()):.1f} s")
    (scratch / "edits.csv").write_text("cdp,time_s,velocity_m_s\n700,2.0,2300\n")
    again = step_seconds("run", scratch / "job.yaml")
    print(f"  after one edit: {again}")
    share = again["report.html"] / (again["picks.zarr"] + again["stack.zarr"])
    return verdict("the report over the processing, at most 1", share, share <= 1)


def cpu_seconds(work):
    """The processor time of this process, which has the scheduler too, and of its workers."""

    def clock():
        workers = psutil.Process().children(recursive=True)
        return time.process_time(), sum(sum(worker.cpu_times()[:2]) for worker in workers)

    before = clock()
    work()
    return [after - start for after, start in zip(clock(), before, strict=True)]


def large(scratch, options):
    """The report and `compare` on a 3-D survey of 1,500 samples"""
    side = int(options.side or 1000)
    edits, picks = scratch / "edits.csv", scratch / "picks.zarr"
    edits.write_text("inline,crossline,time_s,velocity_m_s\n")
    gathers = large_stores.gathers(side)
    stores = [gathers, velflow.condition(gathers, bandpass="4,8,55,70", edit_traces=True), picks]

    def revise():
        with updating(Folder(str(scratch / "revise"))):
            revised = velflow.revise(large_stores.field(side), edits=edits)
            velflow.write(revised, picks, overwrite=True)

    def report():
        with updating(Folder(str(scratch / "report"))):
            velflow.report([*stores, large_stores.stack(side)], page, overwrite=True)

    def measured(name, work):
        driver, workers = cpu_seconds(work)
        print(f"  {name}: driver {driver:.1f} s, workers {workers:.1f} s of CPU", flush=True)
        return driver

    page = surveys.folder() / f"{side}x{side}-report.html"
    with use_cluster(workers=WORKERS):
        large_stores.stack(side)
        revise()
        driver = measured("the report", report)
        edits.write_text(edits.read_text() + f"{side // 3},{side // 3},2.0,2300\n")
        measured("revise, after one edit", revise)
        measured("the report, after that", report)
        measured("compare", lambda: velflow.compare(large_stores.field(side), picks))
    gigabytes = peak_memory(psutil.Process()) / 1e9
    return all(
        [
            verdict("the driver's CPU seconds for the report, at most 5", driver, driver <= 5),
            verdict("its peak memory in all this, under 1 GB", gigabytes, gigabytes < 1),
        ]
    )


if __name__ == "__main__":
    run_parts(__doc__, [reference, large], side="the inlines and crosslines of `large`; 1000")
