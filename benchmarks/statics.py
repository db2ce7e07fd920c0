"""Statics from the data: their accuracy, what they do for `analyze`, and what they cost.

    python -m benchmarks.statics [PART...] [--seeds 11,12,13]

The lines are those of `benchmarks.structures`. Seeds 1 and 2 were used to build the method. `field`
needs VELFLOW_TEST_DATA, and `peer` needs Seismic Unix's `surescsv` and `suresstat` on the PATH.
"""

import os
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import velflow
from benchmarks import commands, peers, structures
from benchmarks.commands import run_parts, verdict
from benchmarks.land3d import Land3D


def seeds(options):
    return [int(each) for each in (options.seeds or "11,12,13").split(",")]


def trace_statics(table, sources, receivers):
    """Each trace's static in a table from `statics`, in ms. Its ends are x + iy."""
    rows, total = pd.read_csv(table), np.zeros(len(sources))
    for end, places in (("source", sources), ("receiver", receivers)):
        own = rows[rows.type == end]
        if len(own):
            total += own.set_index(own.x_m + 1j * own.y_m).static_ms.loc[places].to_numpy()
    return total


def left_over(table, line):
    """In ms, for each trace: what the table leaves of its true static, but for the mean."""
    ends = (structures.ORIGIN + x + 0j for x in (line.source_x, line.receiver_x))
    left = trace_statics(table, *ends) + 1e3 * line.static
    return left - left.mean()


def structure_error(left, line):
    """The most, in ms, by which a CMP of nearly full fold is moved from its true time."""
    cmp = np.unique(line.source_x + line.receiver_x, return_inverse=True)[1]
    fold = np.bincount(cmp)
    return np.abs(np.bincount(cmp, left) / fold)[fold > 0.75 * fold.max()].max()


def found_in(line, scratch, amplitude):
    """The table for the line with these samples."""
    path = structures.write_segy(scratch / "line.sgy", line._replace(amplitude=amplitude))
    gathers = velflow.ingest(path, scratch / "line.zarr", overwrite=True)
    velflow.statics(gathers, scratch / "line.csv", overwrite=True)
    return scratch / "line.csv"


def without_first_breaks(line):
    edge = np.abs(line.receiver_x - line.source_x)[:, None] / 1900 + 0.12
    return line.amplitude * np.clip((structures.TIME - edge) / 0.04, 0, 1)


def without_statics(line):
    count = 2 * structures.SAMPLES
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(count, structures.DT) * line.static[:, None])
    return np.fft.irfft(np.fft.rfft(line.amplitude, count) * turn)[:, : structures.SAMPLES]


def plains(scratch, options):
    """`analyze`, with no flag, on flat lines with statics of 17 ms a trace"""
    found = []
    for seed in seeds(options):
        line, path = structures.kept_line("plains", seed)
        field = velflow.analyze(path, folder := scratch / str(seed))
        found.append(
            [
                structures.errors(field.stacking_velocity.values, line).mean(),
                100 * (field.confidence.values[line.scored] >= 0.5).mean(),
                structures.likeness(velflow.open(folder / "stack.zarr").amplitude.values, line),
                left_over(folder / "statics.csv", line).std(),
            ]
        )
        print(
            "  seed {}: {:.2f}% off, {:.0f}% trusted, {:.3f} alike, {:.2f} ms".format(
                seed, *found[-1]
            )
        )
    error, trusted, likeness, static = np.transpose(found)
    return all(
        [
            verdict("mean error in per cent, at most 1.2", error.mean(), error.mean() <= 1.2),
            verdict("least share trusted, 90%", trusted.min(), trusted.min() >= 90),
            verdict("least likeness, 0.92", likeness.min(), likeness.min() >= 0.92),
            verdict("worst RMS error of the statics, 3 ms", static.max(), static.max() <= 3),
        ]
    )


def foothills(scratch, options):
    """Folded lines with statics of 10 ms a trace, with and without their first breaks"""
    errors, moved = [], []
    for seed in seeds(options):
        line = structures.kept_line("foothills", seed)[0]
        for name, amplitude in (("whole", line.amplitude), ("muted", without_first_breaks(line))):
            left = left_over(found_in(line, scratch, amplitude), line)
            errors.append(left.std())
            moved.append(structure_error(left, line))
            print(f"  seed {seed}, {name}: {errors[-1]:.2f} ms RMS; no CMP over {moved[-1]:.2f} ms")
    return all(
        [
            verdict("worst RMS error, 3 ms", max(errors), max(errors) <= 3),
            verdict("most that a fold is moved, 4 ms", max(moved), max(moved) <= 4),
        ]
    )


def unneeded(scratch, options):
    """Land lines with their statics taken out, a marine line over folds, and noise"""
    seed, applied = seeds(options)[0], 0
    for kind in ("plains", "foothills", "folds"):
        line = structures.kept_line(kind, seed)[0]
        cases = [without_statics(line)]
        cases += [np.random.default_rng(seed).normal(size=line.amplitude.shape)] * (
            kind == "plains"
        )
        for amplitude in cases:
            path = structures.write_segy(scratch / "a.sgy", line._replace(amplitude=amplitude))
            velflow.ingest(path, scratch / "a.zarr", overwrite=True)
            command = "statics", scratch / "a.zarr", "-o", scratch / "a.csv", "--overwrite"
            print(f"  {kind}: {commands.output_of(*command).splitlines()[0]}")
            applied += pd.read_csv(scratch / "a.csv").static_ms.any()
    return verdict("tables that shift anything, none", applied, not applied)


def land3d(scratch, options):
    """A 3-D survey with statics of 8 ms a station, on one worker and on three"""
    survey = Land3D(bins=40, statics=0.008)
    gathers = velflow.ingest(survey.write(scratch), scratch / "gathers.zarr")
    for count in (1, 3):
        commands.velflow(
            "statics", scratch / "gathers.zarr", scratch / f"{count}.csv", workers=count
        )
    ends = [
        (gathers[f"{x}_x"] + 1j * gathers[f"{x}_y"]).values.ravel() for x in ("source", "receiver")
    ]
    error = np.std(trace_statics(scratch / "1.csv", *ends) + 1e3 * survey.delays(*ends))
    differs = (scratch / "1.csv").read_bytes() != (scratch / "3.csv").read_bytes()
    return all(
        [
            verdict("RMS error, at most 2 ms", error, error <= 2),
            verdict("tables that differ, none", differs, not differs),
        ]
    )


def field(scratch, options):
    """The real East Texas line, without statics and with them"""
    path = Path(os.environ["VELFLOW_TEST_DATA"], "field", "east_texas.sgy")
    shares = []
    for name in ("none", "auto"):
        said = commands.output_of("analyze", path, "-o", scratch / name, "--statics", name)
        print(
            *(f"  {x}" for x in said.splitlines() if x.startswith(("Found", "The stack"))), sep="\n"
        )
        shares.append(
            100 * float((velflow.open(scratch / name / "picks.zarr").confidence >= 0.5).mean())
        )
    return verdict(f"share trusted, over {shares[0]:.1f}% before", shares[1], shares[1] > shares[0])


def peer(scratch, options):
    """On one core, against Seismic Unix's programs, which start from NMO at the true velocities"""
    programs, met = (peers.surescsv, peers.suresstat), []
    if not all(shutil.which(each.__name__) for each in programs):
        sys.exit("surescsv and suresstat must be on the PATH. Or name only the other parts.")
    for kind in structures.LAND:
        line, path = structures.kept_line(kind, seeds(options)[0])
        gathers = velflow.ingest(path, scratch / "gathers.zarr", overwrite=True)
        ours, seconds = _on_one_core(gathers, scratch / "ours.csv", line, options.repeats)
        print(f"  {kind}, velflow from the raw gathers: {ours:.2f} ms in {seconds:.1f} s")
        flat, shot, station = _corrected(gathers, line)
        for program in programs:
            static, their_seconds = program(flat, shot, station, structures.STATION)
            # The line's own traces are in shot order.
            theirs = np.std(1e3 * line.static + static[np.lexsort((station, shot))])
            print(f"  {kind}, {program.__name__}: {theirs:.2f} ms in {their_seconds:.1f} s")
            met.append(verdict("times as accurate, over 1", theirs / ours, ours < theirs))
            met.append(
                verdict("times as fast, over 1", their_seconds / seconds, seconds < their_seconds)
            )
    return all(met)


def _on_one_core(gathers, table, line, repeats):
    """The RMS error, and the least processor time of some runs."""
    cores, times = os.sched_getaffinity(0), []
    os.sched_setaffinity(0, {min(cores)})
    for _ in range(repeats):
        started = time.process_time()
        velflow.statics(gathers, table, overwrite=True)
        times.append(time.process_time() - started)
    os.sched_setaffinity(0, cores)
    return left_over(table, line).std(), min(times)


def _corrected(gathers, line):
    """The traces, filtered, balanced and corrected; and the numbers of their two stations."""
    coordinates = {"cmp": line.cmp, "time": gathers.time.values}
    true = xr.Dataset({"stacking_velocity": (("cmp", "time"), line.rms)}, coordinates)
    conditioned = velflow.condition(gathers, bandpass="6,12,38,50", agc=0.5, mute="0:0.05,2000:1")
    flat, live = velflow.nmo(conditioned, picks=true).compute(), np.isfinite(gathers.offset.values)
    ends = (flat[f"{end}_x"].values[live] - structures.ORIGIN for end in ("source", "receiver"))
    return flat.amplitude.values[live], *(
        np.rint(x / structures.STATION).astype(int) + 101 for x in ends
    )


def cost(scratch, options):
    """`analyze`, against the same with `--statics none` on the same line free of statics"""
    met, seed = [], seeds(options)[0]
    for kind, most in (("plains", 1.5), ("foothills", 1.5), ("folds", 1.15)):
        line, path = structures.kept_line(kind, seed)
        clean = structures.write_segy(
            scratch / "a.sgy", line._replace(amplitude=without_statics(line))
        )
        plain, ours = (
            commands.velflow("analyze", source, scratch / "out", options.repeats, flags).seconds
            for source, flags in ((clean, ["--statics", "none"]), (path, []))
        )
        print(f"  {kind}: {ours:.1f} s against {plain:.1f} s")
        met.append(verdict(f"times as long, at most {most}", ours / plain, ours <= most * plain))
    survey = Land3D(bins=40, statics=0.008).write(scratch / "with")[0].with_name("*.sgy")
    clean = Land3D(bins=40).write(scratch / "without")[0].with_name("*.sgy")
    plain, ours = (
        commands.velflow("analyze", source, scratch / "out", options.repeats, flags).seconds
        for source, flags in ((clean, ["--statics", "none"]), (survey, []))
    )
    print(f"  3-D, without first breaks: {ours:.1f} s against {plain:.1f} s")
    return verdict("times as long, at most 1.5", ours / plain, ours <= 1.5 * plain) and all(met)


def driver(scratch, options):
    """The driver's memory, for 3-D surveys of 0.9 and 2.6 million traces"""
    runs = []
    for bins in (96, 160):
        files = Land3D(bins=bins, statics=0.008).write(scratch / str(bins))
        velflow.ingest(files, gathers := scratch / f"{bins}.zarr")
        runs.append(commands.velflow("statics", gathers, scratch / f"{bins}.csv"))
        print(f"  {100 * bins**2:,} traces: {runs[-1]}")
    each = (runs[1].driver_bytes - runs[0].driver_bytes) / (100 * (160**2 - 96**2))
    return verdict("bytes for each further trace, under 20", each, each < 20)


if __name__ == "__main__":
    warnings.simplefilter("ignore", velflow.VelflowWarning)
    parts = [plains, foothills, unneeded, land3d, field, peer, cost, driver]
    run_parts(__doc__, parts, seeds="of the lines, with commas")
