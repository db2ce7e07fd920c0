"""What the driver costs, and how many workers it keeps busy.

    python -m benchmarks.scale [job] [driver] [busy] [--side 1000] [--threads 200]

`driver` and `busy` take a virtual survey of `side` x `side` bins: see virtual_survey.py. `driver`
needs 25 GB of disk. The scheduler has a process of its own, as on a cluster.
"""

import json
import multiprocessing
import os
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from unittest import mock

import numpy as np
import psutil
import xarray as xr
import yaml
from distributed import Client

import velflow
from benchmarks import surveys, virtual_survey
from benchmarks.commands import peak_memory, run_parts, verdict
from benchmarks.land3d import BIN_METRES, Land3D
from tests.processes import Processes
from velflow._code_identity import code_identity
from velflow.cli.main import main
from velflow.cluster.connect import use_cluster
from velflow.graph.blocks import Output, map_cmps, split_cmps
from velflow.store.gather_sizes import declare_sizes
from velflow.store.publish import Staging

_THREADS_OF_A_WORKER = 25
_JOB = """\
inputs: [{files}]
results: {results}
steps:
  - ingest: {{}}
  - stack: {{input: ingest, picks: {picks}}}
  - export: {{name: traces, input: stack, output: exports/stack.sgy}}
  - export: {{name: picks, input: {field}, output: exports/picks.csv}}
"""


@dataclass
class Cost:
    """Of one command. `started` is by the clock, and `cpu` and `scheduler_cpu` are seconds."""

    started: float
    seconds: float
    cpu: float
    scheduler_cpu: float
    peak_bytes: int

    def __str__(self):
        return (
            f"{self.seconds:.1f} s; the driver {self.cpu:.1f} s of CPU and "
            f"{self.peak_bytes / 1e6:.0f} MB; the scheduler {self.scheduler_cpu:.1f} s"
        )


@contextmanager
def cluster(scratch, threads, *flags):
    """A scheduler, once its workers have arrived."""
    count = max(threads // _THREADS_OF_A_WORKER, 2)
    # As in velflow's own clusters. Sampling so many threads would take the cores of this machine.
    os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    with Processes(scratch) as processes:
        scheduler = processes.scheduler()
        for _ in range(count):
            processes.worker(scheduler, "--nthreads", threads // count, "--memory-limit", 0, *flags)
        with Client(scheduler.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=600)
        yield scheduler


def command(scheduler, *arguments) -> Cost:
    """Run a command of velflow in a new process, which is virtual if the workers are."""
    watched, started = psutil.Process(scheduler.pid), time.time()
    before = sum(watched.cpu_times()[:2])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        status, cpu, peak = pool.apply(_drive, [*arguments, "--scheduler", scheduler.address])
    if status:
        sys.exit(f"{arguments} failed.")
    return Cost(started, time.time() - started, cpu, sum(watched.cpu_times()[:2]) - before, peak)


def _drive(*arguments):
    if virtual_survey.SETTINGS in os.environ:
        virtual_survey.install()
    with mock.patch("velflow.cli.main.exit_at_once") as exit_at_once:
        sys.argv[1:] = map(str, arguments)
        main()
    return exit_at_once.call_args.args[0], time.process_time(), peak_memory(psutil.Process())


def job(scratch, options):
    """A job of ingest, stack and both exports, at a fold of 100 and 250 samples"""
    costs, picks = {}, scratch / "velocities.csv"
    picks.write_text("time,velocity\n0.24,1800\n0.68,2650\n")
    with cluster(scratch, 2) as scheduler:
        for bins in (64, 256):
            folder = scratch / str(bins)
            Land3D(bins=bins, samples=250).write(folder)
            gathers = velflow.ingest(f"{folder}/*.sgy", folder / "first.zarr")
            velflow.write(velflow.import_picks(gathers, picks=picks), field := folder / "v.zarr")
            text = _JOB.format(files=f"'{folder}/*.sgy'", results=".", picks=field, field=field)
            (folder / "job.yaml").write_text(text)
            costs[bins**2] = command(scheduler, "run", folder / "job.yaml")
            print(f"  {bins**2:,} CMPs: {costs[bins**2]}")
    (few, small), (many, large) = costs.items()
    scheduler_cost = 1e6 * (large.scheduler_cpu - small.scheduler_cpu) / (many - few)
    print(f"  the scheduler's microseconds for each further CMP: {scheduler_cost:.1f}")
    cost = 1e6 * (large.cpu - small.cpu) / (many - few)
    return verdict("the driver's, at most 25", cost, cost <= 25)


@cache
def template():
    """Its folder, the seconds of each unit of work, and the workers' seconds for a CMP."""
    folder = surveys.folder() / f"template-{code_identity()[:8]}"
    if not (timed := folder / "seconds.json").exists():
        timed.write_text(json.dumps(virtual_survey.time_template(folder)))
    seconds, per_cmp = json.loads(timed.read_text())
    print(f"  the template takes {1e3 * per_cmp:.1f} ms of a worker for each CMP")
    return folder / "template", seconds, per_cmp


@contextmanager
def virtual_cluster(scratch, side, threads, sleeps):
    folder, seconds, _ = template()
    settings = {"template": str(folder), "seconds": seconds, "side": side, "sleeps": sleeps}
    path = scratch / "settings.json"
    path.write_text(json.dumps(settings | {"log": str(scratch / "tasks")}))
    os.environ[virtual_survey.SETTINGS] = str(path)
    try:
        with cluster(scratch, threads, "--preload", "benchmarks.virtual_survey") as scheduler:
            yield scheduler
    finally:
        del os.environ[virtual_survey.SETTINGS]


def tasks_since(scratch, cost):
    """When each task of a command started, from its own start, and the seconds it stood for."""
    started, seconds = np.loadtxt(scratch / "tasks", ndmin=2).T
    return started[started >= cost.started] - cost.started, seconds[started >= cost.started]


def driver(scratch, options):
    """All of analyze on a virtual survey, whose blocks count their time but do not wait"""
    side = int(options.side or 1000)
    files = virtual_survey.write_files(scratch / "files", side)
    with virtual_cluster(scratch, side, 2, sleeps=False) as scheduler:
        cost = command(scheduler, "analyze", *files, "-o", scratch / "results")
    started, seconds = tasks_since(scratch, cost)
    print(f"  {side**2:,} CMPs: {cost}")
    print(f"  {len(started):,} tasks, whose blocks stand for {seconds.sum():,.0f} s")
    print(f"  the longest pause between two tasks: {np.diff(np.sort(started)).max():.1f} s")
    share, first = 100 * cost.cpu / seconds.sum(), started.min()
    return all(
        [
            verdict("the driver's CPU in % of the workers', under 0.3", share, share < 0.3),
            verdict("its GB, under 1", cost.peak_bytes / 1e9, cost.peak_bytes < 1e9),
            verdict("seconds to the first block, at most 10", first, first <= 10),
        ]
    )


def virtual_gathers(path, side, scheduler):
    """Write the store that `ingest` would. Only virtual workers can: it computes nothing."""
    like, count = velflow.open(template()[0] / "gathers.zarr"), side**2
    inline, crossline = np.divmod(np.arange(count), side)
    outputs = {
        name: Output(dict(list(array.sizes.items())[1:]), array.dtype, array.attrs)
        for name, array in like.variables.items()
        if "trace" in array.dims
    }
    blocks = split_cmps(count, like["amplitude"][0].nbytes)
    variables = map_cmps(dict, lambda block: (), blocks, outputs)
    fold, widest = (np.resize(like[name].values[:24], count) for name in ("fold", "max_offset"))
    declare_sizes(variables["offset"], fold, widest)
    places = {"inline": inline + 1, "crossline": crossline + 1}
    places |= {"x": BIN_METRES * crossline, "y": BIN_METRES * inline}
    coordinates = {name: ("cmp", values, like[name].attrs) for name, values in places.items()}
    gathers = xr.Dataset(variables, coordinates | {"time": like["time"]})
    with use_cluster(scheduler=scheduler.address):
        velflow.write(gathers.set_coords(list(outputs.keys() - {"amplitude"})), path)


def _finished_at(store):
    return (store / "zarr.json").stat().st_mtime


def busy(scratch, options):
    """The steps of analyze from the gathers to the stack, on workers whose blocks sleep"""
    side, threads = int(options.side or 1000), int(options.threads or 200)
    written = yaml.load((template()[0] / "job.yaml").read_text(), yaml.BaseLoader)
    # These do real work, for which so many threads have no cores here.
    real = {"ingest", "statics", "export", "report"}
    steps = [step for step in written["steps"] if not step.keys() & real]
    steps[0]["condition"]["input"] = "gathers.zarr"
    del steps[0]["condition"]["statics"]
    (scratch / "edits.csv").write_bytes((template()[0] / "edits.csv").read_bytes())
    with virtual_cluster(scratch, side, threads, sleeps=True) as scheduler:
        with mock.patch.object(Staging, "check_space"):
            virtual_gathers(scratch / "gathers.zarr", side, scheduler)
        (scratch / "job.yaml").write_text(yaml.safe_dump({"results": ".", "steps": steps}))
        cost = command(scheduler, "run", scratch / "job.yaml")
    started, seconds = tasks_since(scratch, cost)
    print(f"  {side**2:,} CMPs on {threads} threads: {cost}; {len(started):,} tasks")
    stores = sorted(scratch.glob("*.zarr"), key=_finished_at)
    ends = [0, *(_finished_at(store) - cost.started for store in stores[1:])]
    for store, start, end in zip(stores[1:], ends, ends[1:], strict=False):
        own = seconds[(started >= start) & (started < end)]
        share = own.sum() / threads / (end - start)
        print(f"    {store.name:<14} {end - start:5.0f} s, {len(own):6,} tasks, {share:4.0%} busy")
    # The verdict that follows the stack is real work too.
    print(f"  after the stack: {cost.seconds - ends[-1]:.0f} s")
    share = 100 * seconds.sum() / threads / ends[-1]
    return verdict("% of the time until then that they are busy, at least 90", share, share >= 90)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [job, driver, busy],
        side="bins along each side of the virtual survey, a multiple of 100",
        threads="worker threads, for `busy`",
    )
