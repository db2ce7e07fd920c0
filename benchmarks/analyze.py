"""The whole `velflow analyze` command: against Seismic Unix's scan alone, and at scale.

    python -m benchmarks.analyze [suvelan] [workers] [scale]

`suvelan` must be on the PATH. `scale` needs 20 GB of disk.
"""

import shutil
import sys

import xarray as xr

from benchmarks import surveys
from benchmarks.commands import run_parts, velflow, verdict
from benchmarks.scan import time_suvelan


def analyzed(scratch, survey, name="folder", repeats=1, **options):
    return velflow("analyze", surveys.segy(survey), scratch / name, repeats, **options)


def suvelan(scratch, options):
    """The irregular reference survey, against two suvelan processes that only scan it"""
    if not shutil.which("suvelan"):
        sys.exit("suvelan is not on the PATH: put it there, or name only the other parts.")
    survey = surveys.reference(irregular=True)
    ours = analyzed(scratch, survey, repeats=options.repeats)
    print(f"  velflow {ours}", flush=True)
    theirs, _ = time_suvelan(survey, scratch)
    print(f"  suvelan {theirs:6.2f} s")
    ratio = theirs / ours.seconds
    return verdict("times as fast as suvelan, at least 3", ratio, ratio >= 3)


def workers(scratch, options):
    """A quarter of that survey, on one worker and on three"""
    for count in (1, 3):
        analyzed(scratch, surveys.reference(irregular=True, cmps=500), str(count), workers=count)
    differing = sum(
        not xr.open_zarr(scratch / "1" / name).equals(xr.open_zarr(scratch / "3" / name))
        for name in ("picks.zarr", "cube.zarr", "stack.zarr")
    )
    return verdict("stores that differ, none", differing, not differing)


def scale(scratch, options):
    """Ten times that survey"""
    one, ten = (
        analyzed(scratch, surveys.reference(irregular=True, cmps=cmps)) for cmps in (2000, 20_000)
    )
    print(f"   1x {one}\n  10x {ten}")
    longer, memory = ten.seconds / one.seconds, ten.worker_bytes / one.worker_bytes
    return all(
        [
            verdict("times as long, at most 11", longer, longer <= 11),
            verdict("times a worker's memory, at most 1.25", memory, memory <= 1.25),
        ]
    )


if __name__ == "__main__":
    run_parts(__doc__, [suvelan, workers, scale])
