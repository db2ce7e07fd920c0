"""The kernels against their peers, on one core, in processor time.

    python -m benchmarks.kernels [peers] [instructions]

PyLops always runs; `suvelan` and `sfveltran` do where they are on the PATH. All take turns, and
the median time of each counts. velflow gets the blocks that `scan` and `model` give it.
"""

import os
import shutil
import statistics
import time
from functools import cache, partial

os.environ["NUMBA_NUM_THREADS"] = "1"  # PyLops reads it on import.

import numpy as np

from benchmarks import peers as others
from benchmarks import surveys
from benchmarks.commands import run_parts, verdict
from velflow import VelocityTransform
from velflow.kernels.codegen import instructions as instruction_sets
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.coherence import coherence_block
from velflow.operators.transforms.linear import LinearMethod, adjoint_block, forward_block
from velflow.steps.common.cubes import spacing_of
from velflow.store.block_sizes import cmps_per_block

SURVEY = surveys.reference()
AXIS = others.VELOCITY**-2
BLOCK = cmps_per_block(SURVEY.cmp_count, 4 * len(AXIS) * SURVEY.samples)
LAYOUTS = "irregular", "shared"
PATTERNS = 4

# The peer of each transform, and how many times as fast it must stay in each layout.
TARGETS = {
    "semblance": ("suvelan", 12, 22),
    "veltran": ("sfveltran", 35, 65),
    "sum": ("PyLops adjoint", 12, 22),
    "sum forward": ("PyLops forward", 4, 10),
}
# How many times as long as the fastest instruction set the others may take.
SLOWEST = {"avx512": 1, "avx2": 3, "portable": 7}
TRANSFORMS = *TARGETS, "veltran forward", "velsimp", "pixel", "ab_semblance"


def peers(scratch, options):
    """The reference survey, in milliseconds a gather"""
    radons = {layout: others.radon(SURVEY.time, first_gather(layout)[1]) for layout in LAYOUTS}
    agreed = agree(radons)
    contestants = {("large", "shared"): large_sum()}
    for layout in LAYOUTS:
        contestants |= {(name, layout): run for name, run in peer_runs(layout, radons).items()}
        contestants |= {(name, layout): velflow_run(name, layout) for name in TRANSFORMS}
    contestants["semblance", "interleaved"] = velflow_run("semblance", "interleaved")
    times = medians(contestants, rounds=3 * options.repeats + 1)

    print(f"\n  {instruction_sets.chosen().name:32}" + "".join(f"{each:36}" for each in LAYOUTS))
    met = [table_row(name, times) for name in TRANSFORMS]
    interleaved = 1e3 * times["semblance", "interleaved"]
    print(f"  semblance, {PATTERNS} patterns of offsets interleaved: {interleaved:.2f}\n")
    for layout in LAYOUTS:
        for name, most in ("velsimp", 1), ("pixel", 1), ("veltran forward", 2):
            ratio = times[name, layout] / times["veltran", layout]
            claim = f"{name} over veltran, {layout}, at most {most}"
            met.append(verdict(claim, ratio, ratio <= most))
    # Half a second where PyLops takes 77 ms.
    seconds, limit = times["large", "shared"], 0.5 * times["PyLops adjoint", "shared"] / 0.077
    claim = f"seconds for a sum of 1,000 × 1,000 × 1,000, under {limit:.2f}"
    return all([agreed, *met, verdict(claim, seconds, seconds < limit)])


def instructions(scratch, options):
    """Each instruction set, in milliseconds a gather: irregular / shared"""
    sets = list(instruction_sets.available())
    contestants = {
        (name, layout, each): partial(run_with, each, velflow_run(name, layout, gathers))
        for name in TRANSFORMS
        for layout, gathers in zip(LAYOUTS, (2, 16), strict=True)
        for each in sets
    }
    times = medians(contestants, rounds=options.repeats + 1)
    print(" " * 18 + "".join(f"{each:>16}" for each in sets))
    for name in TRANSFORMS:
        cells = (" / ".join(f"{1e3 * times[name, n, each]:.1f}" for n in LAYOUTS) for each in sets)
        print(f"  {name:16}" + "".join(f"{cell:>16}" for cell in cells))
    met = []
    for each in sets[1:]:
        ratio = max(times[name, n, each] / times[name, n, sets[0]] for name, n, _ in times)
        claim = f"{each} over {sets[0]}, at most {SLOWEST[each]}"
        met.append(verdict(claim, ratio, ratio <= SLOWEST[each]))
    return all(met)


def table_row(name, times):
    peer, *targets = TARGETS.get(name, (None, 0, 0))
    cells, met = [], True
    for layout, target in zip(LAYOUTS, targets, strict=True):
        cell = f"{1e3 * times[name, layout]:5.2f}"
        if theirs := times.get((peer, layout), times.get((peer, "shared"))):
            ratio = theirs / times[name, layout]
            cell += (
                f" : {1e3 * theirs:5.1f} ={ratio:5.1f}× ({target}{' MISSED' * (ratio < target)})"
            )
            met &= ratio >= target
        cells.append(f"{cell:36}")
    label = f"{name} : {peer}" if (peer, "shared") in times else name
    print(f"  {label:32}{''.join(cells)}".rstrip())
    return met


def agree(radons):
    """Whether the peers compute what velflow does."""
    checks = []

    def check(name, theirs, ours, least):
        likeness = np.corrcoef(theirs.ravel(), ours.ravel())[0, 1]
        print(f"  correlation with {name}, at least {least}: {likeness:.5f}", flush=True)
        checks.append(likeness >= least)

    for layout, radon in radons.items():
        gather, offset = first_gather(layout)
        ours = transform("sum", layout, 2)()[0]
        check(f"PyLops' adjoint, {layout}", radon.H @ gather, ours, 0.9999)
        ours = transform("sum forward", layout, 2)()[: len(offset)]
        check(f"PyLops' forward, {layout}", radon @ panels()[0], ours, 0.9999)
        if shutil.which("suvelan"):
            # It scores a lone trace as 1, and its window is a sample short.
            both = others.suvelan([gather], [offset])[0], transform("semblance", layout, 2)()
            check(f"suvelan, {layout}", *(each[0, :, 100:-20] for each in both), 0.98)
    if shutil.which("sfveltran"):
        gather, offset = first_gather("shared")
        # Its triangles are not of unit area, so the two differ once those are wide.
        for antialias, least in (0, 0.999), (1, 0.98):
            (theirs, axis), _ = others.sfveltran(gather, offset, antialias)
            operator = VelocityTransform(
                SURVEY.time,
                offset,
                slowness_squared=axis,
                weighting="modeling",
                antialias=antialias,
            )
            check(f"sfveltran, antialias={antialias}", theirs, operator.adjoint(gather), least)
    return all(checks)


def peer_runs(layout, radons):
    """Functions that each return a peer's seconds for one gather."""
    gather, offset = first_gather(layout)
    radon = radons[layout]
    runs = {
        "PyLops adjoint": partial(seconds_of, partial(radon.rmatvec, gather.ravel())),
        "PyLops forward": partial(seconds_of, partial(radon.matvec, panels()[0].ravel())),
    }
    if shutil.which("suvelan"):
        gathers, offsets = zip(*block(layout, 8), strict=True)
        runs["suvelan"] = lambda: others.suvelan(gathers, offsets)[1]
    # It cannot take irregular offsets, so its time on regular ones stands for both.
    if shutil.which("sfveltran") and layout == "shared":
        runs["sfveltran"] = lambda: others.sfveltran(gather, offset)[1]
    return runs


def velflow_run(name, layout, gathers=BLOCK):
    compute = transform(name, layout, gathers)

    def run():
        # In a scan, each block gets the memory that the last one freed. Memory that has lain idle
        # can cost a virtual machine a millisecond a panel.
        np.ones((gathers, len(AXIS), SURVEY.samples), np.float32)
        return seconds_of(compute) / gathers

    return run


def transform(name, layout, count):
    """A function that transforms a block as `scan` or `model` does."""
    gathers, (method, _, forward) = block(layout, count), name.partition(" ")

    def compute():
        spacing, axes = spacing_of(gathers, None), (SURVEY.time, AXIS)
        if method.endswith("semblance"):
            return coherence_block(gathers, *axes, method=method)
        if forward:
            arrays = panels()[:count], gathers.offset, gathers.start
            return forward_block(*arrays, *axes, LinearMethod(method), spacing)
        return adjoint_block(gathers, *axes, LinearMethod(method), spacing)

    return compute


def large_sum():
    size = 1000
    operator = VelocityTransform(
        SURVEY.time[:size],
        np.linspace(0, 3000, size),
        velocity=1 / np.linspace(1 / 4575, 1 / 1400, size),
        method="sum",
    )
    gather = np.random.default_rng(0).standard_normal((size, size), np.float32)
    return partial(seconds_of, partial(operator.adjoint, gather))


@cache
def block(layout, count=BLOCK):
    survey = surveys.reference(irregular=layout != "shared")
    indices = np.arange(count) % (PATTERNS if layout == "interleaved" else count)
    return GatherBlock(
        np.concatenate([survey.gather(index) for index in indices]),
        np.concatenate([survey.offset(index) for index in indices]),
        np.arange(count + 1) * survey.fold,
    )


def first_gather(layout):
    return next(iter(block(layout)))


@cache
def panels():
    return transform("sum", "shared", BLOCK)()


def medians(contestants, rounds):
    """Not the best times: on a busy host, only the shortest runs would find a quiet moment."""
    _compiling, *times = (
        {key: run() for key, run in contestants.items()} for _ in range(rounds + 1)
    )
    return {key: statistics.median(each[key] for each in times) for key in contestants}


def seconds_of(function):
    started = time.process_time()
    function()
    return time.process_time() - started


def run_with(instruction_set, run):
    os.environ[instruction_sets.VARIABLE] = instruction_set
    try:
        return run()
    finally:
        del os.environ[instruction_sets.VARIABLE]


if __name__ == "__main__":
    run_parts(__doc__, [peers, instructions])
