"""The fast transform: its speed on one core, its growth, its accuracy, and the whole command.

    python -m benchmarks.fast [speed] [growth] [demultiple] [accuracy] [command] [--lines FOLDER]

Offsets are irregular throughout. `suvelan` and `suradon` count where they are on the PATH, and
`command` needs `suvelan`. `accuracy` reads the field data in VELFLOW_TEST_DATA, and any SEG-Y
files in the folder of --lines.
"""

import os
import shutil
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import velflow
from benchmarks import commands, kernels, peers, surveys
from benchmarks.commands import run_parts, verdict
from benchmarks.kernels import medians, seconds_of
from benchmarks.scan import SEMBLANCE, time_suvelan
from tests import reference
from tests.datasets import field_of, gathers_of
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.coherence import coherence_block
from velflow.operators.transforms.linear import LinearMethod, adjoint_block, forward_block

LARGE = surveys.reference(irregular=True, fold=240, samples=3000, offset_step=25, cmps=32)
LARGE_VELOCITY = np.linspace(1400, 4575, 400)
FIELD_FILES = {
    "cdp601to610.su": {},
    "viking_gather.sgy": {},
    "east_texas.sgy": {},
    "loma_blanca.sgy": {"velocity_range": "100:500", "frequency": 50},
}


def speed(scratch, options):
    """Milliseconds a gather, exact and fast"""
    contestants = {}
    for size, survey, velocity, count in (
        ("reference", kernels.SURVEY.model_copy(update={"irregular": True}), peers.VELOCITY, 64),
        ("large", LARGE, LARGE_VELOCITY, 4),
    ):
        block = block_of(survey, count)
        for name, transform in transforms(block, survey.time, velocity**-2).items():
            for fast in False, True:
                if fast or size == "reference" or name in ("semblance", "sum forward"):
                    contestants[size, name, fast] = partial(per_gather, transform, fast, count)
    for fast in False, True:
        offset, axis = kernels.first_gather("irregular")[1], {"velocity": peers.VELOCITY}
        kept = velflow.VelocityTransform(
            kernels.SURVEY.time, offset, **axis, method="sum", fast=fast
        )
        spray = partial(kept.forward, np.ones(kept.dims, np.float32))
        contestants["reference", "sum forward, planned", fast] = partial(repeated, spray)
    if shutil.which("suvelan"):
        gathers, offsets = zip(*kernels.block("irregular", 8), strict=True)
        contestants["suvelan"] = lambda: peers.suvelan(gathers, offsets)[1]
    times = medians(contestants, rounds=options.repeats + 1)

    for size, name, _ in (key for key in times if key[-1] is True):
        exact = f"{1e3 * times[size, name, False]:.1f}" if (size, name, False) in times else ""
        print(f"  {size:10}{name:22}{exact:>8}{1e3 * times[size, name, True]:8.2f}")

    def gain(size, name, least):
        ratio = times[size, name, False] / times[size, name, True]
        return verdict(f"{size} {name}, times the exact, at least {least}", ratio, ratio >= least)

    met = [gain("large", "semblance", 8)]
    met += [gain(size, "sum forward", 6) for size in ("reference", "large")]
    met.append(gain("reference", "veltran forward", 6))
    cost = times["reference", "supergathers of 9", False] / times["reference", "semblance", False]
    met.append(verdict("exact supergathers of 9, in plain scans, at most 1.5", cost, cost <= 1.5))
    if "suvelan" in times:
        ratio = times["suvelan"] / times["reference", "semblance", True]
        claim = f"times suvelan's {1e3 * times['suvelan']:.0f} ms, at least 50"
        met.append(verdict(claim, ratio, ratio >= 50))
    return all(met)


def transforms(block, time, axis):
    """Functions of `fast` that transform the block as `scan` or `model` does."""
    count, spacing = len(block), np.zeros(len(block))
    members = np.arange(count)[:, None] + np.arange(-4, 5)
    members[(members < 0) | (members >= count)] = -1
    panels = adjoint_block(block, time, axis, LinearMethod("sum", fast=True), spacing)

    def coherence(**options):
        return lambda fast: coherence_block(block, time, axis, fast=fast, **options)

    def linear(function, *arrays, **method):
        ways = {fast: LinearMethod(**method, fast=fast) for fast in (False, True)}
        return lambda fast: function(*arrays, time, axis, ways[fast], spacing)

    forward = partial(linear, forward_block, panels, block.offset, block.start)
    return {
        "semblance": coherence(),
        "ab_semblance": coherence(method="ab_semblance"),
        "supergathers of 9": coherence(members=members),
        "sum": linear(adjoint_block, block, method="sum"),
        "sum forward": forward(method="sum"),
        "veltran forward": forward(method="veltran", antialias=0),
    }


def per_gather(transform, fast, count):
    # As in a scan, the result gets memory that has just been freed: 50 MB is a block's.
    np.ones(50 << 20, np.uint8)
    return seconds_of(partial(transform, fast)) / count


def repeated(function):
    return seconds_of(lambda: [function() is None for _ in range(8)]) / 8


def block_of(survey, count):
    return GatherBlock(
        np.concatenate([survey.gather(index) for index in range(count)]),
        np.concatenate([survey.offset(index) for index in range(count)]),
        np.arange(count + 1) * survey.fold,
    )


def growth(scratch, options):
    """One sum of n times × n offsets × n slownesses, with its planning. All are of 4 s and 3 km."""
    fast_seconds = {}
    for size in 250, 500, 1000, 2000:
        random = np.random.default_rng(size)
        time, offset = np.arange(size) * 4 / size, np.sort(random.uniform(0, 3000, size))
        p = np.linspace(1 / 4575, 1 / 1400, size) ** 2
        # Ten samples to a period at every size.
        events = zip(random.uniform(0.3, 3.5, 12), random.choice(p[::50], 12), strict=True)
        gather = sum(reference.event(time, offset, *each, size / 40) for each in events)

        def run(fast, time=time, offset=offset, p=p, gather=np.float32(gather)):  # noqa: B008
            axis = {"slowness_squared": p, "method": "sum", "fast": fast}
            return velflow.VelocityTransform(time, offset, **axis).adjoint(gather)

        ways = {fast: partial(seconds_of, partial(run, fast)) for fast in (False, True)}
        times, rows = medians(ways, rounds=options.repeats + 1), slice(0, None, size // 10)
        expected = reference.band_limited_sum(gather, time, offset, p[rows])
        errors = [100 * reference.relative_error(run(fast)[rows], expected) for fast in ways]
        print(
            f"  {size:5}³  exact {1e3 * times[False]:7.1f} ms, {errors[0]:.1f}% error;  fast "
            f"{1e3 * times[True]:6.1f} ms, {errors[1]:.1f}%;  {times[False] / times[True]:.1f}×"
        )
        fast_seconds[size] = times[True]
    power = np.log(fast_seconds[2000] / fast_seconds[250]) / np.log(8)
    return verdict("the power of n, under 2.5", power, power < 2.5)


def demultiple(scratch, options):
    """The reference gather with multiples, on the default axis"""
    losses, seconds = [], {True: [], False: []}
    for seed, noise in (11, 0), (12, 0.2), (13, 0.5):
        survey = surveys.reference(cmps=2, irregular=True, multiples=True, seed=seed, noise=noise)
        gathers, picks, gains = gathers_of(survey), field_of(survey), {}
        truth = np.array([survey.multiple_events(index) for index in range(2)])
        for fast in seconds:
            result = velflow.demultiple(gathers, picks=picks, multiples=True, fast=fast).amplitude
            compute = partial(result.compute, scheduler="synchronous")
            gains[fast] = -20 * np.log10(reference.relative_error(compute().values, truth))
            seconds[fast].append(seconds_of(compute) / 2)
        print(f"  noise {noise}: {gains[False]:.1f} dB off the multiples, fast {gains[True]:.1f}")
        losses.append(gains[False] - gains[True])
    fast, exact = (np.median(each) for each in seconds.values())
    print(f"  exact {1e3 * exact:.0f} ms a gather, fast {1e3 * fast:.0f}")
    if shutil.which("suradon"):
        theirs = peers.suradon(*zip(*block_of(survey, 2), strict=True))
        print(f"  suradon, parabolic and least-squares, 159 curvatures: {1e3 * theirs:.0f} ms")
    return all(
        [
            verdict("times as fast, at least 10", exact / fast, exact >= 10 * fast),
            verdict("decibels lost, at most 1", max(losses), max(losses) <= 1),
        ]
    )


def accuracy(scratch, options):
    """Per cent of error in the sum, fast and linear; semblance's correlation; picks' move in %"""
    data = os.environ.get("VELFLOW_TEST_DATA")
    files = {Path(data, "field", name): axis for name, axis in FIELD_FILES.items()} if data else {}
    if options.lines:
        files |= {path: {} for path in sorted(Path(options.lines).glob("*.sgy"))}
    rows = []
    for path, axis in files.items():
        with warnings.catch_warnings(action="ignore"):
            gathers = velflow.ingest(path, scratch / "gathers.zarr", overwrite=True)
            middle = np.argsort(-gathers.fold.values, kind="stable")[:6]
            gathers = gathers.isel(cmp=np.sort(middle)).compute()
            rows.append(accuracy_of(gathers, axis, scratch))
        print(f"  {path.name:22}" + "".join(f"{figure:8.3f}" for figure in rows[-1]), flush=True)
    fast, linear, likeness, moved, packed = np.transpose(rows)
    return all(
        [
            verdict("error over linear's, at most 1", max(fast / linear), max(fast / linear) <= 1),
            verdict("correlation in %, at least 99", 100 * min(likeness), min(likeness) >= 0.99),
            verdict("picks' mean move in %, under 0.3", moved.mean(), moved.mean() < 0.3),
            verdict("the same for 8 bits", packed.mean(), packed.mean() < 0.3),
        ]
    )


def accuracy_of(gathers, axis, scratch):
    one = gathers.isel(cmp=[0])
    sums = [velflow.scan(one, method="sum", fast=fast, **axis).compute() for fast in (True, False)]
    arrays = one.amplitude[0], one.time, one.offset[0], sums[0].slowness_squared[3::8]
    expected = reference.band_limited_sum(*(array.values for array in arrays))
    errors = [reference.relative_error(each.spectrum.values[0, 3::8], expected) for each in sums]

    scan = partial(velflow.scan, gathers, agc=min(0.4, float(gathers.time[-1]) / 4), **axis)
    cubes = scan().compute(), scan(fast=True).compute()
    likeness = np.corrcoef(*(cube.spectrum.values.ravel() for cube in cubes))[0, 1]
    packed = velflow.write(scan(bits=8), scratch / "packed.zarr", overwrite=True)
    exact, *others = (velflow.pick(cube).stacking_velocity.values for cube in (*cubes, packed))
    moves = [100 * np.nanmean(abs(other / exact - 1)) for other in others]
    return 100 * errors[0], 100 * errors[1], likeness, *moves


def command(scratch, options):
    """scan --fast --bits 8 of the reference survey, against two suvelan processes"""
    survey, cube = surveys.reference(irregular=True), scratch / "cube.zarr"
    scan = partial(commands.velflow, "scan", commands.gathers_store(survey, scratch), cube)
    flags = "--fast", "--bits", "8"
    ours = scan(options.repeats + 1, (*SEMBLANCE, *flags))
    print(f"  velflow {ours}")
    costs = []
    for name, more, plain in ("fast", flags, ours), ("exact", (), scan(1, SEMBLANCE)):
        joined = scan(1, (*SEMBLANCE, *more, "--supergather", "9"))
        print(f"  {name}: {plain.seconds:.2f} s, and with --supergather 9 {joined}")
        costs.append(joined.seconds / plain.seconds)
    theirs = 5 * time_suvelan(survey.model_copy(update={"cmps": survey.cmps // 5}), scratch)[0]
    print(f"  suvelan, from a fifth of the CMPs: {theirs:6.2f} s")
    large = commands.gathers_store(LARGE, scratch)
    axis = "--velocity", f"1400:4575:{3175 / 399!r}"
    memory = max(
        commands.velflow("scan", large, cube, 1, (*axis, *flags, *more)).worker_bytes
        for more in ((), ("--supergather", "9"))
    )
    ratio = theirs / ours.seconds
    return all(
        [
            verdict("times as fast, at least 20", ratio, ratio >= 20),
            verdict("supergathers, in plain scans, at most 1.5", max(costs), max(costs) <= 1.5),
            verdict("worker's GB on the large gather, under 1", memory / 1e9, memory < 1e9),
        ]
    )


if __name__ == "__main__":
    parts = [speed, growth, demultiple, accuracy, command]
    run_parts(__doc__, parts, lines="a folder of more SEG-Y files for `accuracy`")
