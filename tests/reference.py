"""The transforms as their definitions state them, in plain float64 NumPy. Slow, and for tests only.

Gathers are (trace, time) and panels (axis, time); `p` is the axis, as slowness squared.
"""

import numpy as np

POWERS = {"modeling": 0.0, "pseudounitary": 0.5, "analysis": 1.0}


def ricker(time, frequency=25.0):
    phase = (np.pi * frequency * time) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def event(time, offset, tau, p, frequency=25.0):
    """A Ricker wavelet along one curve, from its analytic traveltimes."""
    arrival = np.sqrt(tau**2 + p * np.asarray(offset, float) ** 2)
    return ricker(time - arrival[:, None], frequency)


def relative_error(result, expected):
    expected = np.asarray(expected, float)
    return np.linalg.norm(result - expected) / (np.linalg.norm(expected) or 1.0)


def spacing_of(offset):
    offset = np.asarray(offset, float)
    sides = [sorted(set(offset[offset >= 0])), sorted(set(offset[offset <= 0]))]
    return max(np.diff(side).mean() if len(side) > 1 else 0.0 for side in sides)


def half_derivative(gather, transposed=False):
    samples = gather.shape[-1]
    taps = [1.0]
    for n in range(1, samples):
        taps.append(taps[-1] * (n - 1.5) / n)
    way = -1 if transposed else 1
    return np.array([np.convolve(trace[::way], taps)[:samples][::way] for trace in gather])


def adjoint(gather, time, offset, p, method="veltran", **options):
    gather = np.where(np.isnan(offset)[:, None], 0, np.asarray(gather, float))
    if method == "veltran":
        gather = half_derivative(gather, transposed=True)
    panel = np.zeros((len(p), len(time)))
    for row, trace, tau, sample, weight in _terms(time, offset, p, method, **options):
        panel[row] += np.bincount(tau, weight * gather[trace, sample], len(time))
    return panel


def forward(panel, time, offset, p, method="veltran", **options):
    panel = np.asarray(panel, float)
    gather = np.zeros((len(offset), len(time)))
    for row, trace, tau, sample, weight in _terms(time, offset, p, method, **options):
        gather[trace] += np.bincount(sample, weight * panel[row, tau], len(time))
    return half_derivative(gather) if method == "veltran" else gather


def coherence(gather, time, offset, p, method="semblance", window=0.04, stretch=1.5, min_fold=None):
    time, dt = _times(time)
    live = ~np.isnan(offset)
    gather, distance = np.asarray(gather, float)[live], np.abs(offset[live])
    half = int(window / (2 * dt) + 0.5 + 1e-6)
    min_fold = min_fold or {"semblance": 2, "ab_semblance": 4}[method]
    panel = np.zeros((len(p), len(time)))
    for row, value in enumerate(p):
        moved = np.zeros_like(gather)
        for trace, x in enumerate(distance):
            real, t, u = _curve(time, dt, value, x)
            real &= (u >= 0) & (u <= len(time) - 1) & (t <= stretch * time)
            moved[trace, real] = np.interp(u[real], np.arange(len(time)), gather[trace])
        fold = (moved != 0).sum(axis=0)
        if method == "semblance":
            explained = moved.sum(axis=0) ** 2
        else:
            explained = fold * np.array([_fitted_energy(a, distance) for a in moved.T])
        above, below = (
            np.convolve(part, np.ones(2 * half + 1))[half : half + len(time)]
            for part in (explained, fold * (moved**2).sum(axis=0))
        )
        np.divide(above, below, out=panel[row], where=(below > 0) & (fold >= min_fold))
    return panel


def _fitted_energy(amplitude, distance):
    x, a = distance[amplitude != 0], amplitude[amplitude != 0]
    if not len(a):
        return 0.0
    basis = np.stack([np.ones(len(x)), x - x[0]], axis=1)
    return np.sum((basis @ np.linalg.lstsq(basis, a, rcond=None)[0]) ** 2)


def _times(time):
    """The times and their step, with a time that is zero but for rounding made zero."""
    time = np.asarray(time, float)
    dt = (time[-1] - time[0]) / (len(time) - 1)
    return np.where(np.abs(time) < 1e-9 * dt, 0.0, time), dt


def _curve(tau, dt, p, x):
    """Which terms exist, their times, and their positions on the trace in samples."""
    squared = tau**2 + p * x**2
    squared[np.abs(squared) <= 1e-12 * tau**2] = 0
    t = np.sqrt(np.maximum(squared, 0))
    return (tau >= 0) & (squared >= 0), t, np.arange(len(tau)) + (t - tau) / dt


def _terms(time, offset, p, method, **options):
    """The matrix's entries as (row, trace, τ indices, sample indices, weights)."""
    time, dt = _times(time)
    offset, p = np.asarray(offset, float), np.asarray(p, float)
    if method == "pixel":
        yield from _pixel_terms(time, dt, offset, p, **options)
    else:
        yield from _curve_terms(time, dt, offset, p, method, **options)


def _curve_terms(
    time,
    dt,
    offset,
    p,
    method,
    footprint="linear",
    weighting="pseudounitary",
    antialias=1.0,
    reference_velocity=np.inf,
    spacing=None,
):
    footprint = {"sum": footprint, "velsimp": "nearest", "veltran": "triangle"}[method]
    spacing = spacing_of(offset) if spacing is None else spacing
    for row, value in enumerate(p):
        for trace in np.flatnonzero(~np.isnan(offset)):
            x = offset[trace]
            real, t, u = _curve(time, dt, value, x)
            gain = real.astype(float)
            if method != "sum":
                power = 1.0 if method == "velsimp" else POWERS[weighting]
                gain *= (abs(value) ** 0.5 * abs(x)) ** power * time / np.where(t, t, np.inf) ** 1.5
            if method == "velsimp":
                gain[0] = 0
            width = np.ones(len(time))
            if footprint in ("box", "triangle"):
                dip = antialias * abs((value - reference_velocity**-2) * x) * spacing
                width += dip / (np.maximum(t, 1e-100) * dt)
            tau, sample = _neighbours(u, np.where(gain != 0, width + 1, -1))
            weight = _footprint(footprint, sample - u[tau], width[tau])
            yield row, trace, tau, sample, gain[tau] * weight


def _neighbours(u, reach):
    """Every pair of a τ and a sample within `reach` of its curve."""
    first = np.clip(np.ceil(u - reach), 0, len(u)).astype(int)
    count = np.maximum(np.clip(np.ceil(u + reach), 0, len(u)).astype(int) - first, 0)
    tau = np.repeat(np.arange(len(u)), count)
    return tau, first[tau] + np.arange(len(tau)) - (np.cumsum(count) - count)[tau]


def _footprint(name, distance, width):
    if name == "nearest":
        return (distance > -0.5) & (distance <= 0.5)
    if name == "box":
        overlap = np.minimum(distance + 0.5, width / 2) - np.maximum(distance - 0.5, -width / 2)
        return np.maximum(overlap, 0) / width
    return np.maximum(width - np.abs(distance), 0) / width**2


def _pixel_terms(time, dt, offset, p, smooth=False):
    """For each trace, each τ and each sample, the bin or bins that it falls in."""
    rows = np.argsort(p)
    axis = p[rows]
    beyond = [2 * axis[0] - axis[1], *axis, 2 * axis[-1] - axis[-2]]
    edges = np.convolve(beyond, [0.5, 0.5], "valid")
    positive = np.flatnonzero(time >= 0)
    for trace in np.flatnonzero((np.abs(offset) > 0) & (len(positive) > 0)):
        x = offset[trace]
        for part in np.split(positive, range(256, len(positive), 256)):
            # Samples outside every bin for all these τ need no look.
            ends = np.sqrt(np.maximum(time[part[[0, -1]]] ** 2 + edges[[0, -1]] * x**2, 0))
            near = positive[(time[positive] > ends[0] - dt) & (time[positive] < ends[1] + dt)]
            tau, sample = (each.ravel() for each in np.meshgrid(part, near, indexing="ij"))
            if not smooth:
                slowness_squared = (time[sample] ** 2 - time[tau] ** 2) / x**2
                bins = np.searchsorted(edges, slowness_squared, side="right") - 1
            for number, row in enumerate(rows):
                if smooth:
                    lower, upper = (
                        np.sqrt(np.maximum(time[part, None] ** 2 + edge * x**2, 0))
                        for edge in edges[number : number + 2]
                    )
                    t = time[near]
                    share = (np.minimum(upper, t + dt / 2) - np.maximum(lower, t - dt / 2)) / dt
                else:
                    share = bins == number
                inside = np.flatnonzero(share > 0)
                yield row, trace, tau[inside], sample[inside], share.ravel()[inside]


def band_limited_sum(gather, time, offset, p):
    """`sum`, reading each trace by its Fourier series: padded with zeros, and 32 times finer."""
    time, dt = _times(time)
    margin, fine = len(time), 32
    panel = np.zeros((len(p), len(time)))
    for trace in np.flatnonzero(~np.isnan(offset)):
        padded = np.pad(np.asarray(gather[trace], float), (margin, margin + 1 - len(time) % 2))
        dense = fine * np.fft.irfft(np.fft.rfft(padded), fine * len(padded))
        for row, value in enumerate(p):
            real, _, u = _curve(time, dt, value, offset[trace])
            whole, fraction = np.divmod(np.clip((u + margin) * fine, 0, len(dense) - 2), 1)
            before, after = dense[whole.astype(int)], dense[whole.astype(int) + 1]
            panel[row] += real * (before + fraction * (after - before))
    return panel
