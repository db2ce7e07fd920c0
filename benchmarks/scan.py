"""The whole `velflow scan` command: against Seismic Unix, at start-up, and at scale.

    python -m benchmarks.scan [suvelan] [startup] [scale]

`suvelan` must be on the PATH, and VELFLOW_TEST_DATA must name the public test data for `startup`.
`scale` needs 32 GB of disk.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import surveys
from benchmarks.commands import (
    WORKERS,
    gathers_store,
    measure,
    run_parts,
    settle,
    size_of,
    velflow,
    verdict,
)
from benchmarks.peers import SUVELAN_FLAGS, su_bytes

SEMBLANCE = ("--method", "semblance", "--velocity", "1400:4575:25")


def suvelan(scratch, options):
    """The reference survey, against two suvelan processes that take half each"""
    if not shutil.which("suvelan"):
        sys.exit("suvelan is not on the PATH: put it there, or name only the other parts.")
    met = []
    for name, survey in (
        ("shared", surveys.reference()),
        ("irregular", surveys.reference(irregular=True)),
    ):
        cube = scratch / "cube.zarr"
        ours = velflow("scan", gathers_store(survey, scratch), cube, options.repeats + 1, SEMBLANCE)
        print(f"  {name} offsets: velflow {ours}")
        disk = disk_seconds(scratch, size_of(cube))
        print(f"    the disk alone takes {disk:.2f} s to write and sync that much")
        theirs, first_panel = time_suvelan(survey, scratch)
        # suvelan scores a lone trace as 1, and so differs where the mute leaves only one.
        panels = first_panel[:, 100:-20], xr.open_zarr(cube).spectrum[0, :, 100:-20].values
        likeness = np.corrcoef(*(panel.ravel() for panel in panels))[0, 1]
        print(f"    suvelan {theirs:6.2f} s")
        met += [
            verdict("correlation of the panels, at least 0.97", likeness, likeness >= 0.97),
            verdict(
                "times as fast, at least 10", theirs / ours.seconds, theirs >= 10 * ours.seconds
            ),
            verdict("worker's GB, under 1", ours.worker_bytes / 1e9, ours.worker_bytes < 1e9),
        ]
    return all(met)


def time_suvelan(survey, scratch):
    """Seconds for the survey, not counting a sync of the result, and its first panel."""
    halves = np.array_split(np.arange(survey.cmp_count), WORKERS)
    for number, indices in enumerate(halves):
        with (scratch / f"{number}.su").open("wb") as file:
            for index in indices:
                file.write(su_bytes(survey.gather(index), survey.offset(index), index + 1))
        settle(scratch / f"{number}.su")
    started, running = time.perf_counter(), []
    for number in range(WORKERS):
        with (
            (scratch / f"{number}.su").open() as half,
            (scratch / f"{number}.out").open("w") as out,
        ):
            running.append(subprocess.Popen(["suvelan", *SUVELAN_FLAGS], stdin=half, stdout=out))
    if any([process.wait() for process in running]):  # noqa: C419
        sys.exit("suvelan failed.")
    seconds = time.perf_counter() - started
    traces = np.fromfile(scratch / "0.out", np.float32, 128 * (60 + survey.samples))
    return seconds, traces.reshape(128, -1)[:, 60:]


def disk_seconds(scratch, size):
    """How long plainly writing and syncing `size` bytes takes."""
    chunk = np.random.default_rng(0).bytes(2**23)
    os.sync()
    started = time.perf_counter()
    with (scratch / "probe").open("wb") as file:
        for _ in range(size // len(chunk)):
            file.write(chunk)
        os.fsync(file.fileno())
    seconds = time.perf_counter() - started
    (scratch / "probe").unlink()
    return seconds


def startup(scratch, options):
    """--help, and a scan of the ten-CMP field line"""
    line = Path(os.environ["VELFLOW_TEST_DATA"]) / "field" / "cdp601to610.su"
    helped = min(measure([sys.executable, "-m", "velflow", "--help"]).seconds for _ in range(3))
    velflow("ingest", line, scratch / "gathers.zarr")
    stores = scratch / "gathers.zarr", scratch / "cube.zarr"
    scanned = velflow("scan", *stores, options.repeats + 2, workers=None)
    return all(
        [
            verdict("seconds for --help, at most 0.3", helped, helped <= 0.3),
            verdict("seconds for the scan, at most 1.3", scanned.seconds, scanned.seconds <= 1.3),
        ]
    )


def scale(scratch, options):
    """Ten times the reference survey"""
    one, ten = (
        velflow("scan", gathers_store(survey, scratch), scratch / "cube.zarr", flags=SEMBLANCE)
        for survey in (surveys.reference(), surveys.reference(cmps=20_000))
    )
    print(f"   1x {one}\n  10x {ten}")
    longer = ten.seconds / one.seconds
    memory = max(ten.worker_bytes / one.worker_bytes, ten.driver_bytes / one.driver_bytes)
    return all(
        [
            verdict("times as long, at most 11", longer, longer <= 11),
            verdict("times the memory, at most 1.25", memory, memory <= 1.25),
        ]
    )


if __name__ == "__main__":
    run_parts(__doc__, [suvelan, startup, scale])
