"""How the engine scales: with workers, with CMPs, and what each task and each byte costs.

python -m benchmarks.cluster [workers] [million] [costs] [frozen]
"""

import shutil
import signal
import sys
import threading
import time

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client

import velflow
from benchmarks import surveys
from benchmarks.commands import gathers_store, measure, run_parts, settle, size_of, verdict
from tests.processes import Processes, wait_until
from velflow.cluster.connect import use_cluster
from velflow.engine.progress import listening
from velflow.engine.runner import run_calls
from velflow.store.manifest import DIGEST_KEY

AXIS = "1400:4575:25"
MILLION = 1_000_000


def workers(scratch, options):
    """Two workers against one on the irregular reference survey, start-up aside"""
    source, output = (
        gathers_store(surveys.reference(irregular=True), scratch),
        scratch / "cube.zarr",
    )
    met = []
    for method in ("semblance", "veltran"):
        cube, seconds = velflow.scan(source, method=method, velocity=AXIS), {}
        for count in (1, 2):
            with use_cluster(workers=count):
                velflow.write(cube.isel(cmp=slice(256)), scratch / "warm.zarr", overwrite=True)
                seconds[count] = min(
                    timed_write(cube, source, output) for _ in range(options.repeats)
                )
        print(f"  {method}: one worker {seconds[1]:.2f} s, two {seconds[2]:.2f} s")
        ratio = seconds[1] / seconds[2]
        met.append(verdict("times as fast, at least 1.8", ratio, ratio >= 1.8))
    return all(met)


def timed_write(dataset, source, output):
    shutil.rmtree(output, ignore_errors=True)
    settle(source)
    started = time.perf_counter()
    velflow.write(dataset, output)
    return time.perf_counter() - started


def tiny_survey(cmps, chunk):
    """Two traces of 32 samples to a CMP."""
    amplitude = da.random.default_rng(0).random((cmps, 2, 32), np.float32, chunks=(chunk, -1, -1))
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), amplitude)},
        {"time": np.arange(32) * 0.004, "offset": ("trace", [20.0, 60.0])},
    )


def million(scratch, options):
    """The scan command on a million tiny CMPs"""
    source, output = scratch / "gathers.zarr", scratch / "cube.zarr"
    velflow.write(tiny_survey(MILLION, 8192), source)
    first_block, started = [], time.perf_counter()

    def watch():
        while not (any(scratch.glob("cube.zarr.partial/*/receipts/*")) or output.exists()):
            time.sleep(0.05)
        first_block.append(time.perf_counter() - started)

    threading.Thread(target=watch, daemon=True).start()
    flags = ["--velocity", "1500:3000:100", "--workers", 2]
    run = measure([sys.executable, "-m", "velflow", "scan", source, "-o", output, *flags])
    print(f"  {run}")
    return all(
        [
            verdict("driver's GB, under 1", run.driver_bytes / 1e9, run.driver_bytes < 1e9),
            verdict("seconds to the first block, at most 15", first_block[0], first_block[0] <= 15),
        ]
    )


def costs(scratch, options):
    """The driver's time for each block, and a worker's for each byte"""
    with use_cluster(workers=1):
        list(run_calls(int, [()], "starting", str))
        source = velflow.write(tiny_survey(64 * 500, 64), scratch / "small-blocks.zarr")
        marks = [time.process_time()]
        with listening(lambda *_: marks.append(time.process_time())):
            velflow.write(source * 2, scratch / "doubled.zarr")
        blocks = len(marks) - 2
        print(f"  planning: {1e3 * (marks[1] - marks[0]) / blocks:.2f} ms of the driver a block")
        running = 1e3 * (marks[-1] - marks[1]) / blocks
        print(f"  running: {running:.2f} ms of the driver and the scheduler a block")

        gathers = gathers_store(surveys.reference(), scratch)
        copy = scratch / "copy.zarr"
        seconds = timed_write(velflow.open(gathers), gathers, copy)
        print(
            f"  one worker reads, checks, writes and syncs {size_of(copy) / seconds / 1e6:.0f} MB/s"
        )
    return True


def frozen(scratch, options):
    """The scan command with one of its two workers frozen for good, and then run again"""
    source, output = gathers_store(surveys.reference(cmps=500), scratch), scratch / "cube.zarr"
    with Processes(scratch) as processes:
        scheduler = processes.scheduler()
        victim, _ = processes.worker(scheduler), processes.worker(scheduler)
        with Client(scheduler.address, set_as_default=False) as client:
            client.wait_for_workers(2)

        def scan(freezes=False):
            shutil.rmtree(output, ignore_errors=True)
            started = time.perf_counter()
            flags = ["--velocity", AXIS, "--scheduler", scheduler.address]
            driver = processes.velflow("scan", source, "-o", output, *flags)
            if freezes:
                wait_until(lambda: any(scratch.glob("cube.zarr.partial/*/receipts/*")))
                victim.send_signal(signal.SIGSTOP)
            said = driver.communicate()[1]
            seconds = time.perf_counter() - started
            warnings = [line for line in said.splitlines() if line.startswith("warning")]
            print(f"  {seconds:.1f} s", *warnings, sep="\n    ")
            return seconds, velflow.open(output).attrs[DIGEST_KEY], "has not answered" in said

        scan()  # the workers' imports
        usual, digest, _ = scan()
        runs = [scan(freezes=True), scan()]
    delay = max(seconds for seconds, _, _ in runs) - usual
    are_right = all(found == digest and has_said for _, found, has_said in runs)
    return all(
        [
            verdict("seconds longer than undisturbed, at most 45", delay, delay <= 45),
            verdict("the same digest, and the worker is named", are_right, are_right),
        ]
    )


if __name__ == "__main__":
    run_parts(__doc__, [workers, million, costs, frozen])
