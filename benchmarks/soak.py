"""Kill and freeze a command at seeded random moments, and check that no store is wrong or lost.

    python -m benchmarks.soak [--faults 500] [--seed 0]

Two runs with different parameters take turns to overwrite one output, on a disk and on an S3
server, with a cluster of two workers. They are of `scan`, and of `pick`, which has two stages and
whose workers publish it. After every fault the output must be, byte for byte, the
previous result or the new one; on S3 it may instead refuse to open until the next run has finished
copying it. A frozen worker wakes at a random time, often during a later run.
"""

import argparse
import asyncio
import logging
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import warnings
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import fsspec
import psutil
from distributed import Worker

import velflow
from benchmarks import surveys
from tests.datasets import noise_gathers
from tests.processes import Processes, wait_until
from velflow.cli.main import run
from velflow.engine import copy_on_workers
from velflow.engine.progress import listening
from velflow.store.folder import Folder

#: For each step, the parameter by which its two results differ, and its values.
PARAMETERS, WINDOWS = {"scan": "window", "pick": "dix_window"}, (0.02, 0.04)
BUCKET = "minio-soak"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy-key-id",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "DASK_VELFLOW__STRAGGLER_TIMEOUT": "2s",
    "DASK_VELFLOW__CONNECT_TIMEOUT": "60s",
    "PYTHONWARNINGS": "ignore:resource_tracker",  # killed processes leave it their semaphores
}
#: The longest pause from each moment to the fault, in seconds: on a disk, and on S3.
MOMENTS = {
    "claiming": (0.02, 0.1),
    "writing": (0.03, 0.1),
    "finishing": (0.02, 0.2),
    "publishing": (0.003, 0.5),
}
FAULTS = ("kill driver", "kill all", "kill worker", "freeze worker", "freeze driver")
LONGEST_FREEZE = 6.0

# Forked from a process that has done the imports, a round costs a fraction of a second.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "distributed",
        "tests.datasets",
        "velflow.cli.main",
        "s3fs",
        "velflow.cli.steps",
        "velflow.steps.scan",
        "velflow.steps.pick",
        "velflow.kernels.hyperbolic.coherence",
    ]
)


def work(address, folder):
    async def serve():
        places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with Worker(address, nthreads=1, local_directory=folder, **places) as worker:
            await worker.finished()

    logging.disable(logging.CRITICAL)
    asyncio.run(serve())


def drive(arguments, log, plot, struck):
    """The command, which itself sets off the fault, since nobody else can time it so well."""
    moment, pause, number, victims = plot or (None, 0, 0, [])

    def strike():
        struck.value = True
        for victim in victims:
            with suppress(ProcessLookupError):  # a worker may have left by itself
                os.kill(victim or os.getpid(), number)

    timer = threading.Timer(pause, strike)
    timer.daemon = True

    def reach(this):
        if this == moment and not timer.ident:
            timer.start()

    def write(folder, name, *values, plain_write=Folder.write, **options):
        reach({"open": "claiming", "sealed": "publishing"}.get(name, ""))
        plain_write(folder, name, *values, **options)

    def note_progress(activity, done, total):
        if activity in ("picking", "writing") and done:
            reach("finishing" if (activity, done) == ("writing", total) else "writing")

    Folder.write = write
    if arguments[0] == "pick":
        copy_on_workers.CHUNKS_AT_ONCE = 8
    with log.open("w") as file, redirect_stdout(file), redirect_stderr(file):
        with listening(note_progress):
            status = run(list(map(str, arguments)))
        timer.cancel()
    sys.exit(status)


def contents(url):
    filesystem, path = fsspec.url_to_fs(url, use_listings_cache=False, max_concurrency=1)
    names = filesystem.find(path)
    return {name.removeprefix(f"{path}/"): data for name, data in filesystem.cat(names).items()}


def result(step, source, which):
    return getattr(velflow, step)(source, **{PARAMETERS[step]: WINDOWS[which]})


class Output:
    """One place for a step's store, and the result that it holds."""

    def __init__(self, url, step, source, expected):
        self.url, self.step, self.source, self.expected = url, step, source, expected
        self.staging, self.current = Folder(f"{url}.partial"), 1
        velflow.write(result(step, source, 1), url)

    def look(self):
        """Check the store, and say how far its replacement has come."""
        held, staged = contents(self.url), self.staging.files()
        is_sealed = any(name.endswith("/sealed") for name in staged)
        if held not in self.expected:
            if self.staging.is_local or "zarr.json" in held or not is_sealed:
                sys.exit(f"WRONG: {self.url} is neither result.")
            return "closed for the copy"
        was, self.current = self.current, self.expected.index(held)
        if is_sealed:
            return "sealed, " + ("not yet swapped" if was == self.current else "swapped")
        if was != self.current:
            return "published"
        return "some blocks" if any("/receipts/" in name for name in staged) else "no blocks"


class Soak:
    def __init__(self, folder, scheduler, generator):
        self.folder, self.scheduler, self.generator = folder, scheduler, generator
        self.workers, self.alarm, self.outputs = [], None, []
        source = folder / "gathers.zarr"
        velflow.write(noise_gathers([8] * 96, samples=100), source)
        for step in PARAMETERS:
            expected = []
            for which in (0, 1):
                velflow.write(result(step, source, which), folder / f"{step}-{which}.zarr")
                expected.append(contents(str(folder / f"{step}-{which}.zarr")))
            urls = str(folder / f"{step}.zarr"), f"s3://{BUCKET}/{step}.zarr"
            self.outputs += [Output(url, step, source, expected) for url in urls]
            source = folder / f"{step}-0.zarr"

    def round(self, output, fault=None):
        """One run, with this fault. Says what it left, or None if it ended before the fault."""
        self._staff()
        wanted = 1 - output.current
        driver, struck = self._start(output, wanted, fault and self._plot(output, fault))
        wait_until(lambda: struck.value or not driver.is_alive(), 600)
        if struck.value and fault == "freeze worker":
            self._wake_later()
        elif struck.value and fault == "freeze driver":
            self._challenge(driver, output, wanted)
        elif struck.value and fault != "kill driver":
            for worker in self.workers[: 1 if fault == "kill worker" else 2]:
                worker.kill()  # it is dead, unless the driver ended as it struck
                worker.join()
        driver.join(600)
        state = output.look()
        if driver.exitcode != -signal.SIGKILL:
            if driver.exitcode != 0 or output.current != wanted:
                said = (self.folder / "driver.log").read_text()
                sys.exit(f"WRONG: a run that was left to finish did not, after {fault}:\n{said}")
            state = "went on"
        return state if struck.value else None

    def wake(self):
        if self.alarm:
            self.alarm.join()

    def close(self):
        for process in multiprocessing.active_children():
            process.kill()

    def _staff(self):
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        while len(self.workers) < 2:
            self.workers.append(FORKS.Process(target=work, args=(self.scheduler, self.folder)))
            self.workers[-1].start()

    def _plot(self, output, fault):
        """When to send which signal to whom. 0 stands for the driver."""
        action, victim = fault.split()
        if victim != "driver":
            self.wake()
        moment = self.generator.choice(list(MOMENTS)[: 2 if victim == "worker" else None])
        pause = self.generator.uniform(0, MOMENTS[moment][not output.staging.is_local])
        self.generator.shuffle(self.workers)
        pids = [worker.pid for worker in self.workers]
        victims = {"driver": [0], "worker": pids[:1], "all": [*pids, 0]}[victim]
        return moment, pause, signal.SIGKILL if action == "kill" else signal.SIGSTOP, victims

    def _start(self, output, wanted, plot, log="driver.log"):
        flag = f"--{PARAMETERS[output.step].replace('_', '-')}"
        flags = [flag, WINDOWS[wanted], "--overwrite", "--scheduler", self.scheduler]
        arguments = [output.step, output.source, "-o", output.url, *flags]
        struck = FORKS.RawValue("b")
        driver = FORKS.Process(target=drive, args=(arguments, self.folder / log, plot, struck))
        driver.start()
        return driver, struck

    def _wake_later(self):
        pause = self.generator.uniform(0, LONGEST_FREEZE)
        self.alarm = threading.Timer(pause, os.kill, (self.workers[0].pid, signal.SIGCONT))
        self.alarm.start()

    def _challenge(self, driver, output, wanted):
        """While the driver stands still, a second run tries for its output. Then it wakes."""
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(driver.pid)
            wait_until(lambda: process.status() in ("stopped", "zombie"))
            rival, _ = self._start(output, wanted, None, "rival.log")
            rival.join(600)
            said = (self.folder / "rival.log").read_text()
            if rival.exitcode != 0 and "Another run" not in said:
                sys.exit(f"WRONG: a second run neither finished nor was turned away:\n{said}")
            process.resume()


def soak(rounds, faults):
    tally = Counter()
    while tally.total() < faults:
        output, fault = rounds.generator.choice(rounds.outputs), rounds.generator.choice(FAULTS)
        if state := rounds.round(output, fault):
            tally["disk" if output.staging.is_local else "S3", fault, state] += 1
            print(f"\r{tally.total()} faults", end="", file=sys.stderr)
    rounds.wake()
    for output in rounds.outputs * 2:
        rounds.round(output)
    if left := [name for output in rounds.outputs for name in output.staging.files()]:
        sys.exit(f"WRONG: undisturbed runs left {left}")
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    os.environ.update(ENVIRONMENT)
    warnings.simplefilter("ignore", velflow.VelflowWarning)  # the gathers are noise
    with (
        tempfile.TemporaryDirectory(dir=surveys.folder()) as name,
        Processes(Path(name)) as started,
    ):
        os.environ["AWS_ENDPOINT_URL"] = started.s3()
        fsspec.filesystem("s3").mkdir(BUCKET)
        rounds = Soak(Path(name), started.scheduler().address, random.Random(options.seed))
        try:
            tally = soak(rounds, options.faults)
        finally:
            rounds.close()
    print()
    for (place, fault, state), count in sorted(tally.items()):
        print(f"{count:4}  {place:<5} {fault:<14} {state}")
    print(f"{tally.total()} faults: no store was wrong, partial or lost.")


if __name__ == "__main__":
    main()
