"""The whole `velflow ingest` command: against MDIO, on shot-sorted input, and at scale.

    python -m benchmarks.ingest [mdio] [order] [scale] [skew] [--mdio PATH]

MDIO needs Python 3.12, so it lives in an environment of its own (`pip install multidimio`): name
that environment's `mdio` command with --mdio, or put it on the PATH. `scale` needs 16 GB of disk.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import surveys
from benchmarks.commands import WORKERS, measure, run_parts, settle, size_of, velflow, verdict
from velflow.formats.segy.writer import write_segy

# A regular (CDP, offset) grid, which is what MDIO's template for 2-D gathers stores.
MDIO_PROGRAM = """
import sys
from mdio import segy_to_mdio
from mdio.builder.template_registry import get_template
from segy.schema import HeaderField
from segy.standards import get_segy_standard

if __name__ == "__main__":
    words = {"cdp": 21, "offset": 37, "cdp_x": 181, "cdp_y": 185}
    fields = [HeaderField(name=name, byte=byte, format="int32") for name, byte in words.items()]
    spec = get_segy_standard(1.0).customize(trace_header_fields=fields)
    segy_to_mdio(spec, get_template("CdpOffsetGathers2DTime"), sys.argv[1], sys.argv[2])
"""


def mdio(scratch, options):
    """The reference survey, against MDIO"""
    command = options.mdio or shutil.which("mdio")
    if not command:
        sys.exit("MDIO was not found: give --mdio PATH, or name only the other parts.")
    source = surveys.segy(surveys.reference())
    ours = velflow("ingest", source, scratch / "gathers.zarr", options.repeats)
    print(f"  velflow {ours}; {size_of(scratch / 'gathers.zarr') / 1e6:.0f} MB stored")
    headers = size_of(scratch / "gathers.zarr/header")
    growth = 100 * headers / (size_of(scratch / "gathers.zarr") - headers)
    is_small = verdict("per cent more for the trace headers, at most 5", growth, growth <= 5)
    (scratch / "peer.py").write_text(MDIO_PROGRAM)
    python, output = Path(command).parent / "python", scratch / "peer.mdio"
    version = "import importlib.metadata as m; print(m.version('multidimio'), end='')"
    version = subprocess.check_output([python, "-c", version], text=True)
    settle(source)
    environment = os.environ | {"MDIO__IMPORT__CPU_COUNT": str(WORKERS)}
    theirs = measure([python, scratch / "peer.py", source, output], environment)
    print(f"  MDIO {version} {theirs}; {size_of(output) / 1e6:.0f} MB stored")
    ratio = theirs.seconds / ours.seconds
    return verdict("times as fast as MDIO, at least 5", ratio, ratio >= 5) and is_small


def order(scratch, options):
    """Shot-sorted against CMP-sorted input"""
    runs = {}
    for name in ("cmp", "shot"):
        source = surveys.segy(surveys.reference(order=name))
        runs[name] = velflow("ingest", source, scratch / "gathers.zarr", options.repeats)
        print(f"  by {name:<4} {runs[name]}")
    ratio = runs["shot"].seconds / runs["cmp"].seconds
    return verdict("times as long, at most 2", ratio, ratio <= 2)


def scale(scratch, options):
    """Ten times the reference survey"""
    sizes = surveys.reference(), surveys.reference(cmps=20_000)
    one, ten = (velflow("ingest", surveys.segy(x), scratch / "gathers.zarr") for x in sizes)
    print(f"   1x {one}\n  10x {ten}")
    more_traces = (sizes[1].cmp_count - sizes[0].cmp_count) * sizes[0].fold
    longer, workers = ten.seconds / one.seconds, ten.worker_bytes / one.worker_bytes
    per_trace = (ten.driver_bytes - one.driver_bytes) / more_traces
    return all(
        [
            verdict("times as long, at most 11", longer, longer <= 11),
            verdict("times the workers' memory, at most 1.25", workers, workers <= 1.25),
            verdict(
                "driver's bytes for each further trace, at most 100", per_trace, per_trace <= 100
            ),
        ]
    )


def skew(scratch, options):
    """One CMP of fold 2,000 among 2,000 of fold 30"""
    even = surveys.reference(fold=30, offset_step=100)
    huge = surveys.reference(fold=2000, offset_step=1)
    seconds, traces = [], []
    for middle in (even, huge):
        parts = [middle if index == 1000 else even for index in range(even.cmp_count)]
        traces.append(sum(part.fold for part in parts))
        source, gathers = scratch / "survey.sgy", scratch / "gathers.zarr"
        batches = (
            (part.gather(index), {"cdp": index + 1, "offset": part.offset(index)})
            for index, part in enumerate(parts)
        )
        write_segy(source, batches, trace_count=traces[-1], time=even.time, overwrite=True)
        velflow("ingest", source, gathers)
        # One run more than the other parts, since the first may compile the kernels.
        run = velflow("scan", gathers, scratch / "cube.zarr", options.repeats + 1)
        seconds.append(run.seconds)
        print(f"  scan of {traces[-1]:,} traces {run}")
    stored = size_of(gathers) / source.stat().st_size
    per_trace = np.divide(seconds, traces)
    slower = per_trace[1] / per_trace[0]
    return all(
        [
            verdict("store over input, under 1.5", stored, stored < 1.5),
            verdict(
                "scan time for each trace over the even survey's, at most 1.25",
                slower,
                slower <= 1.25,
            ),
        ]
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        [mdio, order, scale, skew],
        mdio="the `mdio` command of an environment that has MDIO",
    )
