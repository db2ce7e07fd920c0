"""What an export costs the driver, and the workers, for each CMP.

python -m benchmarks.export [traces] [picks] [--cmps 500000] [--samples 250] [--chunk 512]
"""

import time

import dask.array as da
import numpy as np
import psutil
import xarray as xr

import velflow
from benchmarks.commands import WORKERS, run_parts, verdict
from velflow.cluster.connect import use_cluster

CROSSLINES = 1000


def survey(name: str, options) -> xr.Dataset:
    """A 3-D volume of velocities that rise with time, and need some twenty picks at each CMP."""
    cmps, samples = int(options.cmps or 500_000), int(options.samples or 250)
    share = np.linspace(0, 1, samples, dtype=np.float32)
    phase = da.arange(cmps, chunks=int(options.chunk or 512), dtype=np.float32)[:, None] / 100
    inline, crossline = np.divmod(np.arange(cmps), CROSSLINES)
    return xr.Dataset(
        {name: (("cmp", "time"), 1500 + 2000 * share + 40 * np.sin(12 * share + phase))},
        {
            "time": np.arange(samples) * 0.004,
            "inline": ("cmp", inline + 1),
            "crossline": ("cmp", crossline + 1),
            "x": ("cmp", 12.5 * crossline, {"units": "m"}),
            "y": ("cmp", 12.5 * inline, {"units": "m"}),
        },
    )


def seconds_used() -> np.ndarray:
    """The processor time of this process, which holds the scheduler too, and of the workers."""
    workers = psutil.Process().children(recursive=True)
    return np.array([time.process_time(), sum(sum(each.cpu_times()[:2]) for each in workers)])


def costs(scratch, dataset: xr.Dataset, suffixes) -> bool:
    met = []
    with use_cluster(workers=WORKERS):
        store = velflow.write(dataset, scratch / "store.zarr")
        for suffix in suffixes:
            output = scratch / f"out.{suffix}"
            velflow.export(store.isel(cmp=slice(8)), output)  # imports, and any compiling
            before = seconds_used()
            velflow.export(scratch / "store.zarr", output, overwrite=True)
            driver, workers = 1e6 * (seconds_used() - before) / store.sizes["cmp"]
            size = output.stat().st_size / 1e6
            print(f"  .{suffix}: {size:,.0f} MB, and the workers take {workers:.1f} µs a CMP")
            met.append(verdict("the driver's µs a CMP, at most 2", driver, driver <= 2))
            output.unlink()
    return all(met)


def traces(scratch, options):
    """A stack as SEG-Y"""
    return costs(scratch, survey("amplitude", options), ["sgy"])


def picks(scratch, options):
    """A velocity field as CSV and VFUNC"""
    return costs(scratch, survey("stacking_velocity", options), ["csv", "vfunc"])


if __name__ == "__main__":
    run_parts(
        __doc__,
        [traces, picks],
        cmps="by default 500000",
        samples="by default 250",
        chunk="the CMPs in a chunk of the store; by default 512",
    )
