"""Gathers with known velocities, from every source that we have.

A case is named SOURCE/ITEM/TREATMENT, and is made again from its name alone. A #NUMBER
after the treatment draws it afresh. Those of `gathers` and
`field` need VELFLOW_TEST_DATA to name the folder of public test data.
"""

import csv
import functools
import os
import pickle
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import velflow
from benchmarks import earths, surveys
from benchmarks.picker.ray_gathers import ray_gather
from benchmarks.picker.treatments import PARTIAL_SPREADS, TREATMENTS, UNSEEN_TREATMENTS, Gather
from tests.datasets import gathers_of
from tests.published import PUBLISHED, picks_of
from velflow.operators.demo_line import DemoLine
from velflow.operators.synthetic import SyntheticSurvey

DATA = Path(os.environ.get("VELFLOW_TEST_DATA", "."))


class Case(NamedTuple):
    """`velocity` is right for the CMP at the position `cmp`, at each `time` in seconds."""

    gathers: xr.Dataset
    cmp: int
    time: np.ndarray
    velocity: np.ndarray


def make(name):
    source, item, treatment = name.split("/")
    case = _SOURCES[source](item)
    if treatment == "untouched":
        return case
    treat = (TREATMENTS | PARTIAL_SPREADS | UNSEEN_TREATMENTS)[treatment.partition("#")[0]]
    whole = case.gathers.isel(cmp=case.cmp)
    whole = whole.isel(trace=np.isfinite(whole.offset.values))
    time = whole.time.values
    gather = Gather(
        whole.amplitude.values, whole.offset.values, time[1] - time[0], case.velocity[0]
    )
    changed = treat(gather, np.random.default_rng(zlib.crc32(name.encode())))
    return case._replace(gathers=dataset(changed, time[0]), cmp=0)


def dataset(gather, first_time=0):
    """A `Gather` as a survey of one CMP."""
    time = first_time + gather.time
    return _dataset(gather.data[None], np.asarray(gather.offset, float)[None], time)


def _dataset(amplitude, offset, time):
    coordinates = {"cmp": 1 + np.arange(len(offset)), "time": time}
    coordinates["offset"] = ("cmp", "trace"), offset, {"units": "m"}
    return xr.Dataset({"amplitude": (("cmp", "trace", "time"), amplitude)}, coordinates)


def _rays(seed):
    gather, truth = ray_gather(int(seed))
    known = np.isfinite(truth) & (gather.time < 0.9 * gather.time[-1])
    return Case(dataset(gather), 0, gather.time[known], truth[known])


def _earths(item):
    kind, seed = item.split("-")
    path = surveys.folder() / f"small-{item}.pickle"
    if not path.exists():
        rng = np.random.default_rng(zlib.crc32(item.encode()))
        cmps, fold = rng.choice([1, 3, 13, 13]), rng.choice([24, 40, 60, 60, 96])
        made = earths.line(kind, int(seed), cmps, fold, rng.choice([1200, 2000, 3100, 3100, 4500]))
        path.write_bytes(pickle.dumps(made))
    made = pickle.loads(path.read_bytes())
    middle = len(made.offset) // 2
    time, truth = earths.TIME[earths.SCORED], made.stacking[middle, earths.SCORED]
    gathers = _dataset(made.amplitude, made.offset, earths.TIME)
    return Case(gathers, middle, time[np.isfinite(truth)], truth[np.isfinite(truth)])


def _layers(seed):
    """The product's own synthetic surveys, with few reflectors or with thin beds."""
    rng = np.random.default_rng([5, int(seed)])
    fold = int(rng.choice([12, 24, 48, 60]))
    survey = rng.choice([SyntheticSurvey, DemoLine])(
        cmps=int(rng.choice([1, 5, 13])),
        fold=fold,
        offset_step=int(rng.uniform(1200, 3600) / fold),
        samples=int(rng.choice([500, 750, 1000, 1500])),
        reflectors=int(rng.integers(3, 11)),
        noise=rng.choice([0, 0.5, 1, 2]),
        multiples=bool(rng.integers(2)),
        frequency=rng.uniform(18, 35),
        seed=100 + int(seed),
    )
    truth = survey.truth(survey.cmps // 2)
    return Case(gathers_of(survey), survey.cmps // 2, truth.time, truth.stacking_velocity)


@functools.cache
def reference_picks():
    """The times and velocities of each of the public single gathers, by its name."""
    picks = {}
    with (DATA / "gathers" / "picks.csv").open() as file:
        for row in csv.DictReader(file):
            pair = float(row["time_s"]), float(row["velocity_m_s"])
            picks.setdefault(Path(row["file"]).stem, []).append(pair)
    return {name: np.transpose(pairs) for name, pairs in sorted(picks.items())}


@functools.cache
def read(path):
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        return velflow.ingest(DATA / path, f"{scratch}/gathers.zarr").compute()


def _gathers(name):
    return Case(read(f"gathers/{name}.sgy"), 0, *reference_picks()[name])


def _field(item):
    """A file of `PUBLISHED`, at the CMP that follows an @."""
    stem, _, number = item.partition("@")
    path = next(path for path in PUBLISHED if Path(path).stem == stem)
    picks = [pick for pick in picks_of(PUBLISHED[path], DATA) if str(pick[0] or "") == number]
    gathers = read(path)
    cmp = gathers.cmp.values.tolist().index(int(number)) if number else 0
    return Case(gathers, cmp, *np.transpose([pick[1:3] for pick in picks]))


_SOURCES = {
    "rays": _rays,
    "earths": _earths,
    "layers": _layers,
    "gathers": _gathers,
    "field": _field,
}
