"""The results of a square 3-D survey of 1,500 samples, made up without processing it.

The field and the stack are real stores, made once and kept. At 10⁶ CMPs the stack takes 6 GB. The
field changes in steps, so that it takes 0.7 GB and not 20. The gathers are made as they are read.
"""

import sys
from functools import partial

import numpy as np
import xarray as xr

import velflow
from benchmarks import surveys
from velflow.graph.blocks import Output, map_cmps, split_cmps
from velflow.graph.trace_values import TraceValues
from velflow.operators.velocity.doubt import Doubt
from velflow.store.gather_sizes import declare_sizes

TIME = np.arange(1500) * 0.004
OFFSET = 100 + 50 * np.arange(60.0)
_REPEATS = 20  # of each value, along an inline and in time


def _coordinates(side):
    inline, crossline = np.divmod(np.arange(side**2, dtype=np.int32), side)
    return {
        "cmp": np.arange(side**2) + 1,
        "time": TIME,
        "inline": ("cmp", inline + 1),
        "crossline": ("cmp", crossline + 1),
        "x": ("cmp", 25.0 * crossline, {"units": "m"}),
        "y": ("cmp", 25.0 * inline, {"units": "m"}),
        "fold": ("cmp", np.full(side**2, len(OFFSET), np.int32)),
    }


def _rows(side, first, end):
    groups, row = np.unique(np.arange(first, end) // _REPEATS, return_inverse=True)
    inline, crossline = np.divmod(groups * _REPEATS, side)
    dome = (np.sin(3 * inline / side) * np.sin(3 * crossline / side))[:, None]
    time = np.repeat(TIME[::_REPEATS], _REPEATS)
    confidence = 1 - 0.12 * time - 0.4 * dome * np.exp(-np.square(time - 2))
    causes = np.where(time < 3, Doubt.MULTIPLES, Doubt.NOISE)
    rows = {
        "stacking_velocity": 1500 + 400 * time * (1 + 0.2 * dome),
        "interval_velocity": 1500 + 800 * time * (1 + 0.2 * dome),
        "confidence": confidence,
        "doubt": np.where(confidence < 0.5, causes, 0),
        "amplitude": np.sin(40 * (TIME + 0.4 * dome)),
    }
    return {n: x.astype(np.uint8 if n == "doubt" else np.float32)[row] for n, x in rows.items()}


def _stored(side, name, variables):
    path = surveys.folder() / f"{side}x{side}-{name}.zarr"
    if not path.exists():
        print(f"Making {path}", file=sys.stderr)
        outputs = {
            x: Output({"time": len(TIME)}, np.uint8 if x == "doubt" else np.float32)
            for x in variables
        }
        blocks = split_cmps(side**2, 4 * len(TIME), most=1024)
        lazy = map_cmps(partial(_rows, side), lambda x: (x.start, x.stop), blocks, outputs)
        velflow.write(xr.Dataset(lazy, _coordinates(side)), path)
    return path


def field(side):
    """The path of the velocity field."""
    return _stored(side, "field", ["stacking_velocity", "interval_velocity", "confidence", "doubt"])


def stack(side):
    """The path of the stack."""
    return _stored(side, "stack", ["amplitude"])


def _gathers(first, end):
    count = end - first
    start = len(OFFSET) * np.arange(count + 1)
    noise = np.random.default_rng(0).standard_normal((len(OFFSET), len(TIME)), np.float32)
    return {
        "amplitude": TraceValues(np.tile(noise, (count, 1)), start),
        "offset": TraceValues(np.tile(OFFSET, count), start),
    }


def gathers(side):
    """Lazy gathers of noise."""
    sizes = {"trace": len(OFFSET), "time": len(TIME)}
    lazy = map_cmps(
        _gathers,
        lambda block: (block.start, block.stop),
        split_cmps(side**2, 4 * len(OFFSET) * len(TIME)),
        {"amplitude": Output(sizes), "offset": Output({"trace": len(OFFSET)}, fill=np.nan)},
    )
    declare_sizes(lazy["offset"], np.full(side**2, len(OFFSET)), np.full(side**2, OFFSET[-1]))
    return xr.Dataset(lazy, _coordinates(side)).set_coords("offset")
