"""Surveys of random shapes go through `analyze`, and the size of its blocks changes no result."""

import sys

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.formats.segy_files import NO_POSITIONS, File
from velflow.figures import drawings

pytestmark = pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")

STORES = ("gathers", "autopick", "picks", "cube", "stack")
FOLDS = ("even", "ragged", "tapered", "one huge")


def random_bins(random, is_3d):
    """The inline and crossline of each CMP, from zero, with holes."""
    shape = random.integers(2, 8, 2) if is_3d else (1, random.choice([2, 7, 23, 40]))
    inline, crossline = np.indices(shape).reshape(2, -1)
    kept = random.random(len(inline)) < random.choice([0.5, 0.9, 1])
    kept[random.choice(len(kept), 2, replace=False)] = True
    return inline[kept], crossline[kept]


def random_fold(random, kind, count):
    most = random.integers(4, 30)
    if kind == "ragged":
        return np.r_[most, random.integers(1, most + 1, count - 1)]
    if kind == "tapered":
        return np.ceil(most * np.hanning(count + 2)[1:-1]).astype(int)
    fold = np.full(count, most)
    if kind == "one huge":
        fold = fold // 3 + 1
        fold[random.integers(count)] *= 9
    return fold


def random_survey(seed):
    """Three noisy hyperbolas in shuffled traces, some dead; and an edit, as the text of a file."""
    random, is_3d = np.random.default_rng(seed), seed % 2 == 1
    inline, crossline = random_bins(random, is_3d)
    fold = random_fold(random, FOLDS[seed // 2 % len(FOLDS)], len(inline))
    step = random.choice([1, 1, 2, 40])
    inline, crossline = (np.repeat(step * each, fold) for each in (inline, crossline))
    interval, delay = random.choice([2000, 4000, 8000]), random.choice([0, 0, -16, 40])
    time = delay / 1e3 + interval / 1e6 * np.arange(random.integers(90, 260))
    offset = np.rint(random.uniform(-0.1, 1, len(inline)) * 1000 * time[-1])
    amplitude = 0.2 * random.standard_normal((len(offset), len(time)))
    for share, velocity in ((0.3, 1600), (0.5, 1900), (0.75, 2300)):
        arrival = np.hypot(share * time[-1], offset / (velocity + crossline))
        phase = (np.pi * 1e5 / interval * (time - arrival[:, None])) ** 2
        amplitude += (1 - 2 * phase) * np.exp(-phase)
    amplitude[random.random(len(offset)) < 0.05] = 0

    x, y = 10_000 + 10 * crossline, 70_000 + 20 * inline
    words = {"trace_id": 1, "offset": offset, "scalar": -10, "interval": interval, "delay": delay}
    words |= {"source_x": 10 * x - 5 * offset, "receiver_x": 10 * x + 5 * offset}
    words |= {"source_y": 10 * y, "receiver_y": 10 * y} if random.random() < 0.7 else NO_POSITIONS
    keys = {"inline": inline + 11, "crossline": crossline + 5} if is_3d else {"cdp": crossline + 7}
    survey = File(amplitude.astype(np.float32), words | keys, {"binary_interval": interval})
    edit = [numbers[len(numbers) // 2] for numbers in keys.values()] + [time[-9], 2400]
    edits = f"{','.join(keys)},time_s,velocity_m_s\n{','.join(map(str, edit))}\n"
    return survey.traces(random.permutation(len(offset))), edits


def shrink_blocks(monkeypatch, seed, gather_bytes):
    """Make a block a few gathers, a stored chunk fewer, and a piece of a file some traces."""
    random = np.random.default_rng(seed)
    block = int(gather_bytes * random.uniform(4, 9))
    sizes = {
        "BLOCK_BYTES": block,
        "CHUNK_BYTES": block // random.choice([2, 8]),
        "_LEAST_BYTES_PER_CMP": 1,
        "_LOCATIONS_AT_ONCE": random.choice([1, 2]),
        "_PIECE_TRACES": int(random.integers(20, 90)),
    }
    modules = [module for name, module in sys.modules.items() if name.startswith("velflow.")]
    for name, size in sizes.items():
        holders = [module for module in modules if name in vars(module)]
        assert holders, f"{name} no longer sizes anything"
        for module in holders:
            monkeypatch.setattr(module, name, size)


@pytest.mark.parametrize("seed", range(8))
def test_no_shape_crashes_and_no_result_depends_on_the_blocks(seed, tmp_path, monkeypatch):
    survey, edits = random_survey(seed)
    parts = np.array_split(np.arange(len(survey.amplitude)), 1 + seed % 3)
    files = [survey.traces(part).write(tmp_path / f"{n}.sgy") for n, part in enumerate(parts)]
    (tmp_path / "edits.csv").write_text(edits)
    usual, shrunk = tmp_path / "usual", tmp_path / "shrunk"
    with monkeypatch.context() as quick:
        quick.setattr("velflow.figures.report.chapters", lambda *_: [])
        velflow.analyze(files, usual, edits=tmp_path / "edits.csv")
    gathers = velflow.open(usual / "gathers.zarr")
    shrink_blocks(monkeypatch, seed, 4 * gathers.sizes["time"] * float(gathers.fold.median()))
    # The report still reads and draws all that it shows; only its pixels are spared.
    monkeypatch.setattr(drawings, "pixels_of", lambda _: np.zeros((1, 1, 4), np.uint8))
    velflow.analyze(files, shrunk, edits=tmp_path / "edits.csv")

    assert "Conditioning" in (shrunk / "report.html").read_text()
    if gathers.sizes["cmp"] > 8:
        chunks = velflow.open(shrunk / "gathers.zarr").amplitude.data.numblocks
        assert chunks[0] > gathers.amplitude.data.numblocks[0]
    for name in STORES:
        xr.testing.assert_equal(*(velflow.open(each / f"{name}.zarr") for each in (usual, shrunk)))
    for name, start in (("picks.csv", 0), ("stack.sgy", 3200)):
        assert (usual / name).read_bytes()[start:] == (shrunk / name).read_bytes()[start:]
