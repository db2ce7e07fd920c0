"""Kill a scan at seeded random moments, and check after each that no store is wrong or lost.

    python -m benchmarks.soak [--kills 50] [--seed 0]

Two scans with different parameters take turns to overwrite one output. After every kill the
output must be, byte for byte, the previous result or the new one.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

import velflow
from benchmarks import surveys
from tests.datasets import noise_gathers, store_bytes
from tests.processes import Processes, is_alive, wait_until

WINDOWS = (0.02, 0.04)
#: What to wait for in the staging folder, and the longest pause from then to the kill, in seconds.
MOMENTS = {
    "starting": (None, 2.0),
    "writing": ("*/receipts/*", 0.15),
    "finishing": ("*/store/cmp", 0.03),
    "publishing": ("*/store/zarr.json", 0.002),
    "swapping": ("*/sealed", 0.001),
}


def kill_at(moment, driver, staging, generator):
    """Kill something of the run, and say what; None if the run ended first."""
    pattern, longest_pause = MOMENTS[moment]
    victim = generator.choice(["driver", "everything", *["worker"] * 2 * (moment == "writing")])
    family, started = [], time.time()
    while pattern and driver.poll() is None:
        with suppress(OSError, psutil.Error):
            # What an earlier run left would have this one killed before it had begun.
            if any(path.stat().st_mtime > started for path in staging.glob(pattern)):
                break
            if time.time() - started < 1 or not any(staging.glob("*/store")):
                family = psutil.Process(driver.pid).children(recursive=True)
                time.sleep(0.01)
    time.sleep(generator.uniform(0, longest_pause))
    if driver.poll() is not None:
        return None
    if victim == "worker":
        children = psutil.Process(driver.pid).children()
        workers = [worker for child in children for worker in child.children()]
        if not workers:
            return None
        generator.choice(workers).kill()
    else:
        (os.kill if victim == "driver" else os.killpg)(driver.pid, signal.SIGKILL)
        wait_until(lambda: not any(map(is_alive, family)))
    return victim


def left_behind(staging, is_new):
    """How far the run had come."""
    if any(staging.glob("*/sealed")):
        return "sealed, " + ("swapped" if is_new else "not yet swapped")
    if is_new:
        return "published"
    if any(staging.glob("*/store/cmp")):
        return "writing metadata"
    return "some blocks" if any(staging.glob("*/receipts/*")) else "no blocks"


def soak(folder, processes, kills, generator):
    gathers, cube, staging = (
        folder / n for n in ("gathers.zarr", "cube.zarr", "cube.zarr.partial")
    )
    velflow.write(noise_gathers([30] * 500, samples=400), gathers)
    expected = []
    for window in WINDOWS:
        velflow.write(velflow.scan(gathers, window=window), cube, overwrite=True)
        expected.append(store_bytes(cube))

    current, tally = 1, Counter()
    while (is_killing := tally.total() < kills) or staging.exists():
        wanted = 1 - current
        flags = ["--window", WINDOWS[wanted], "--overwrite", "--workers", 2]
        driver = processes.velflow("scan", gathers, "-o", cube, *flags)
        moment = generator.choice(list(MOMENTS))
        victim = kill_at(moment, driver, staging, generator) if is_killing else None
        _, said = driver.communicate()
        held = store_bytes(cube)
        was_killed = driver.returncode == -signal.SIGKILL
        if held not in expected:
            sys.exit(
                f"WRONG: after a kill of {victim} while {moment}, the store is neither result."
            )
        if not was_killed and (driver.returncode or held != expected[wanted] or staging.exists()):
            sys.exit(f"WRONG: a run that was left to finish did not:\n{said}")
        current = expected.index(held)
        if was_killed or victim == "worker":
            tally[victim, left_behind(staging, current == wanted) if was_killed else "went on"] += 1
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(dir=surveys.folder()) as name,
        Processes(Path(name)) as started,
    ):
        tally = soak(Path(name), started, options.kills, random.Random(options.seed))
    for (victim, state), count in sorted(tally.items()):
        print(f"{count:4} kills of {victim:<11} {state}")
    print(f"{tally.total()} kills: no store was wrong, partial or lost.")


if __name__ == "__main__":
    main()
