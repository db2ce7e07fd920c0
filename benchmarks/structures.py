"""Lines shot over folded and faulted earths, by finite differences, with their true answers.

    python -m benchmarks.structures SEED... [--kinds KIND,...]     makes them ahead of a benchmark

The files are in shot order, with positions in their headers. Marine lines have a free surface, so
all its multiples. Land lines have ground roll, and surface-consistent statics that no header gives.
The waves are acoustic and two-dimensional. Velocity changes gently sideways, so that time migration
is valid and its velocity is near the vertical RMS. A line takes about two minutes, and is kept.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from scipy.ndimage import gaussian_filter1d

from benchmarks import surveys
from benchmarks.segy import file_headers, trace_records

ORIGIN = 50_000  # metres, added to every x in a file
STATION, CELLS = 25.0, 3  # metres between receivers, and cells between them
CELL, STEP = STATION / CELLS, 0.001
DT, SAMPLES, HERTZ = 0.004, 700, 20
TIME = np.arange(SAMPLES) * DT
LENGTH, DEPTH, MARGIN, SPONGE = 9000, 3300, 2500, 50
KINDS = ("folds", "faults", "plains", "foothills")
#: The standard deviation of a station's static, in seconds.
LAND = {"plains": 0.012, "foothills": 0.007}


class Line(NamedTuple):
    """The first four are by trace, in shot order. `static` is in seconds, to be subtracted.

    By (cmp, time), `rms` is the vertical RMS velocity, and `scored` marks rock under full fold.
    """

    amplitude: np.ndarray
    source_x: np.ndarray
    receiver_x: np.ndarray
    static: np.ndarray
    cmp: np.ndarray
    rms: np.ndarray
    reflectivity: np.ndarray
    scored: np.ndarray


def bed_depth(kind, x, z, rng):
    """The depth at which the bed that passes through each point was laid down."""

    def wave(length):
        return np.sin(2 * np.pi * (x / rng.uniform(0.85, 1.15) / length + rng.random()))

    if kind == "plains":
        return z + 25 * wave(7000) * z / 2000
    if kind in ("folds", "foothills"):
        return z + (330 * wave(4200) + 45 * wave(1700)) * np.tanh(z / 1500)
    unconformity = rng.uniform(850, 1100) + 50 * wave(8000)
    side, width = rng.choice([-1, 1]), rng.uniform(1300, 1800)
    block, along = np.divmod(side * x + 0.6 * z + rng.uniform(0, width), width)
    tilted = 4000 + z - np.tan(np.radians(rng.uniform(20, 28))) * along + 60 * np.sin(block)
    return np.where(z < unconformity, z * 1000 / unconformity, tilted)


def random_earth(kind, rng):
    """Velocity by (x, depth), and the water's depth."""
    x = np.arange(-MARGIN, LENGTH + MARGIN, CELL)[:, None]
    z = np.arange(0, DEPTH, CELL / 4)[None]
    water = 0 if kind in LAND else rng.uniform(350, 600)
    top, gradient = (
        rng.uniform((1950, 0.42), (2300, 0.55))
        if kind in LAND
        else rng.uniform((1600, 0.6), (1750, 0.8))
    )
    buried = np.maximum(z - water, 0)
    bed = bed_depth(kind, x, buried, rng)
    bases = np.cumsum(rng.uniform(15, 70, 400)) - 1500
    contrast = np.clip(0.022 * rng.laplace(size=401), -0.09, 0.09)[np.searchsorted(bases, bed)]
    sideways = 1 + 0.03 * np.sin(2 * np.pi * (x / 14000 + rng.random()))
    rock = (
        (top + gradient * buried) * sideways * np.exp(contrast * np.minimum(0.2 + buried / 400, 1))
    )
    # Any faster, and the scheme is unstable.
    velocity = np.where(z < water, 1490, np.minimum(rock, 4550))
    return (1 / (1 / velocity).reshape(len(x), -1, 4).mean(2)).astype("f4"), water


@numba.njit(fastmath=True, boundscheck=False)
def advance(old, now, courant, damping):
    """One step of the wave equation, eighth order in space. The new field replaces the old."""
    a, b, c, d, e = np.array([-205 / 36, 8 / 5, -1 / 5, 8 / 315, -1 / 560], np.float32)
    for i in range(4, len(now) - 4):
        u, out, k, g = now[i], old[i], courant[i], damping[i]
        u1, u2, u3, u4 = now[i - 1], now[i - 2], now[i - 3], now[i - 4]
        d1, d2, d3, d4 = now[i + 1], now[i + 2], now[i + 3], now[i + 4]
        for n in range(len(u) - 8):
            j = n + 4
            laplacian = (
                a * u[j]
                + b * (u[n + 3] + u[n + 5] + u1[j] + d1[j])
                + c * (u[n + 2] + u[n + 6] + u2[j] + d2[j])
                + d * (u[n + 1] + u[n + 7] + u3[j] + d3[j])
                + e * (u[n] + u[n + 8] + u4[j] + d4[j])
            )
            out[j] = g[j] * (u[j] + u[j] + k[j] * laplacian - g[j] * out[j])


def shoot(velocity, source, receivers, free_surface):
    """One record. `source` and `receivers` count cells along x."""
    first, last = max(min(source, receivers.min()) - 170, 0), max(source, receivers.max()) + 170
    above = 4 if free_surface else SPONGE
    window = np.pad(velocity[first:last].T, ((above, SPONGE), (0, 0)), "edge")
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in window.shape)
    if free_surface:
        rows[:SPONGE] = SPONGE
    inside = np.maximum(SPONGE - np.minimum(rows[:, None], columns), 0) / SPONGE
    damping, courant = (
        np.ascontiguousarray(each, "f4")
        for each in (np.exp(-0.09 * inside**2), (window * STEP / CELL) ** 2)
    )
    # Zeros would decay through denormals.
    old, now = 1e-12 * np.random.default_rng(0).standard_normal((2, *window.shape), "f4")
    lead, every, level = round(1.2 / HERTZ / STEP), round(DT / STEP), above + 1
    phase = (np.pi * HERTZ * STEP * (np.arange(2 * lead) - lead)) ** 2
    wavelet, record = (1 - 2 * phase) * np.exp(-phase), []
    for step in range(lead + every * SAMPLES):
        if step >= lead and (step - lead) % every == 0:
            record.append(now[level, receivers - first])
        advance(old, now, courant, damping)
        if step < len(wavelet):
            old[level, source - first] += wavelet[step]
        if free_surface:
            old[above], old[:above] = 0, -old[2 * above : above : -1]
        old, now = now, old
    return np.array(record).T


def ground_roll(offset, rng):
    frequency, x = np.fft.rfftfreq(8 * SAMPLES, DT), abs(offset)[:, None]
    speed = rng.uniform(300, 450) + rng.uniform(300, 600) * np.exp(-frequency / 10)
    roll = np.fft.irfft(
        (frequency / 7) ** 2
        * np.exp(-((frequency / 7) ** 2) - 2j * np.pi * frequency * x / speed)
        / np.sqrt(x + 50)
    )
    return roll[:, :SAMPLES] / abs(roll).max()


def station_statics(count, size, rng):
    """What field statics leave: a rough part, and one that is smooth over a few hundred metres."""
    smooth = gaussian_filter1d(rng.standard_normal(count), 4)
    smooth -= gaussian_filter1d(smooth, 16)
    return size * np.sqrt(0.5) * (rng.standard_normal(count) + smooth / smooth.std())


def true_sections(velocity, water, cmp):
    columns = velocity[np.round((MARGIN + cmp * STATION / 2) / CELL).astype(int)].astype(float)
    times = np.cumsum(2 * CELL / columns, 1) - CELL / columns
    interval = np.array([np.interp(TIME, t, v) for t, v in zip(times, columns, strict=True)])
    rms = np.sqrt(np.cumsum(interval**2, 1) / np.arange(1, SAMPLES + 1))
    rock = (max(0.5, 2 * water / 1490) < TIME) & (np.minimum(2.2, times[:, -1:]) > TIME)
    return rms, np.gradient(np.log(interval), axis=1) / 2, rock


def line(kind, seed, earth=random_earth):
    rng, land = np.random.default_rng([KINDS.index(kind), seed]), kind in LAND
    velocity, water = earth(kind, rng)
    spread = np.r_[-80:0, 1:81] if land else -np.arange(4, 100)
    shots = np.arange(0, round(LENGTH / STATION), 2)
    zero = round(MARGIN / CELL)
    data = np.array(
        [
            shoot(velocity, zero + CELLS * shot, zero + CELLS * (shot + spread), not land)
            for shot in shots
        ]
    )
    data /= np.sqrt(TIME + 0.05)  # A line source spreads less than a real one.
    data /= data[:, abs(spread) < 40, 350:500].std()
    source, receiver = (
        each.ravel() for each in np.broadcast_arrays(shots[:, None], shots[:, None] + spread)
    )
    frequency, static = np.fft.rfftfreq(2 * SAMPLES, DT), np.zeros(source.size)
    if land:
        data += 60 * ground_roll(spread * STATION, rng)
        at_station = station_statics(len(shots) * 2 + 200, LAND[kind], rng)
        static = (
            at_station[source + 100]
            + at_station[receiver + 100]
            + 0.002 * rng.standard_normal(len(shots))[source // 2]
        )
    spectrum = np.fft.rfft(data.reshape(-1, SAMPLES), 2 * SAMPLES) * np.exp(
        -2j * np.pi * frequency * static[:, None]
    )
    noise = np.fft.irfft(
        np.fft.rfft(rng.standard_normal((source.size, 2 * SAMPLES))) / (1 + (frequency / 55) ** 6)
    )[:, :SAMPLES]
    data = np.fft.irfft(spectrum)[:, :SAMPLES] + (1.0 if land else 0.25) * noise / noise.std()
    if land:
        data *= np.exp(0.3 * rng.standard_normal(len(shots) * 2 + 200))[receiver + 100, None]
    cmp = np.unique(source + receiver)
    rms, reflectivity, rock = true_sections(velocity, water, cmp)
    inner = (cmp * STATION / 2 > 1500) & (cmp * STATION / 2 < LENGTH - 2500)
    return Line(
        data.astype("f4"),
        source * STATION,
        receiver * STATION,
        static,
        cmp + 1001,
        rms,
        reflectivity,
        rock & inner[:, None],
    )


def errors(picked, made):
    """Per cent, at every scored point. `picked` is on the line's own CMPs and times."""
    return np.nan_to_num(100 * abs(picked / made.rms - 1)[made.scored], nan=100)


def likeness(section, made):
    """How like the true reflectivity a section is, up to 1: their correlation in patches.

    Each is 300 m by 0.4 s, and may have its own phase and a shift of up to 16 ms, which no
    processing could know.
    """
    frequency = np.fft.fftfreq(SAMPLES, DT)
    band = (frequency > 0) * (frequency / HERTZ) ** 2 * np.exp(-((frequency / HERTZ) ** 2))
    found, true = (
        np.fft.ifft(np.fft.fft(np.nan_to_num(section)) * np.sqrt(band)),
        np.fft.ifft(np.fft.fft(made.reflectivity) * band**1.5),
    )
    rows, scores = np.flatnonzero(made.scored.any(1)), []
    for row in rows[:-24:24]:
        for start in np.flatnonzero(made.scored[row])[:-100:50]:
            want = true[row : row + 24, start : start + 100]
            moved = [
                found[row : row + 24, start + shift : start + shift + 100] for shift in range(-4, 5)
            ]
            scores.append(
                max(
                    abs(np.vdot(each, want)) / (np.linalg.norm(each) * np.linalg.norm(want) + 1e-30)
                    for each in moved
                )
            )
    return float(np.mean(scores))


def write_segy(path, made):
    _, first, shot = np.unique(made.source_x, return_index=True, return_inverse=True)
    records = trace_records(
        made.amplitude,
        DT,
        shot=shot + 1,
        channel=np.arange(len(shot)) - first[shot] + 1,
        cdp=1001 + ((made.source_x + made.receiver_x) / STATION).round(),
        offset=made.receiver_x - made.source_x,
        coordinate_scalar=1,
        source_x=ORIGIN + made.source_x,
        receiver_x=ORIGIN + made.receiver_x,
    )
    head = file_headers(b"C 1 SYNTHETIC".ljust(3200), SAMPLES, DT)
    Path(path).write_bytes(head + records.tobytes())
    return Path(path)


def kept_line(kind, seed):
    """The line and its SEG-Y file, made if they are not there yet."""
    path = surveys.folder() / f"{kind}-{seed}.sgy"
    if not (answers := path.with_suffix(".npz")).exists():
        print(f"Making {path}", file=sys.stderr)
        made = line(kind, seed)
        write_segy(path, made)
        np.savez(answers, **{name: getattr(made, name) for name in Line._fields[1:]})
    traces = np.fromfile(path, [("header", "V240"), ("data", ">f4", SAMPLES)], offset=3600)
    with np.load(answers) as truth:
        return Line(traces["data"].astype("f4"), *(truth[x] for x in Line._fields[1:])), path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", type=int, nargs="+")
    parser.add_argument("--kinds", default=",".join(KINDS))
    given = parser.parse_args()
    for seed in given.seeds:
        for kind in given.kinds.split(","):
            print(kept_line(kind, seed)[1], flush=True)
