"""Seismic lines over random, finely layered earths, with their true velocities.

    python -m benchmarks.earths FOLDER SEED...

For each seed and each of `KINDS`, this writes KIND-SEED.sgy, and KIND-SEED.npz with the arrays
`time`, `cmp`, `stacking` and `rms`.

The reflectivity method solves the acoustic wave equation in flat layers, so the gathers hold every
arrival: primaries that are not quite hyperbolic, surface and interbed multiples, and refractions,
all with attenuation. Each CMP sees the earth scaled a little in depth and in velocity, so a line
has structure but no diffractions. Marine lines add swell noise. Land lines add ground roll, an air
wave, residual statics, power-line hum and uneven coupling.

The README's accuracy is measured on these lines. A change to any number here, or to the order in
which random numbers are drawn, gives other lines for the same seeds.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import j0

from benchmarks.segy import file_headers, trace_records

SAMPLE_SECONDS, SAMPLES = 0.004, 1000
TIME = np.arange(SAMPLES) * SAMPLE_SECONDS
#: The samples at which picks are scored: 0.4 to 3.2 s.
SCORED = slice(100, 800)
#: The marine kinds of line, and the range of each one's water depth in m.
WATER_DEPTH = {
    "shelf": (70, 200),
    "deep": (700, 1300),
    "chalk": (90, 350),
    "overpressure": (250, 600),
}
KINDS = (*WATER_DEPTH, "land", "rough_land")

_LAYERS = 520  # beneath the water or the weathered layer
_FORMATIONS = 60
_DEEP_VELOCITY = 5600  # m/s, which the trend approaches
#: The true stacking velocity is fitted inside this stretch mute, if it leaves so many traces.
_STRETCH, _MIN_FOLD = 1.5, 8

# The sums over frequency and wavenumber repeat with these periods in time and offset.
_PERIOD_SECONDS, _PERIOD_METRES = 5.12, 26_000
_WAVENUMBERS = 1400
_DAMPING = 0.9  # 1/s; weakens what wraps around in time; the sum over frequency undoes it
_HIGHEST_FREQUENCY = 2.6  # times the wavelet's peak frequency
_SLOWEST_WAVE = 1400  # m/s
_EVANESCENT_MARGIN = 0.004  # rad/m of wavenumber, kept beyond that of a horizontal wave
_EVANESCENT_LAYERS = 12  # nothing returns from beneath so many in a row


class Earth(NamedTuple):
    """Layers from the top down, in m, m/s and g/cm³. `quality` is Q."""

    thickness: np.ndarray
    velocity: np.ndarray
    density: np.ndarray
    quality: np.ndarray


class Line(NamedTuple):
    """Gathers, and their true stacking and RMS velocities in m/s."""

    amplitude: np.ndarray  # (cmp, trace, time)
    offset: np.ndarray  # (cmp, trace)
    stacking: np.ndarray  # (cmp, time); NaN where the mute leaves too few traces
    rms: np.ndarray  # (cmp, time)


def line(kind: str, seed: int, cmps: int = 41, fold: int = 60, farthest: float = 3100) -> Line:
    """A line of one of `KINDS`, with offsets to `farthest` m: end-on at sea, and split on land."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    is_land, cmp = kind not in WATER_DEPTH, np.arange(cmps)
    earth = random_earth(kind, rng)
    if is_land:
        offset = np.linspace(-farthest, farthest, fold) + rng.uniform(-40, 40, (cmps, fold))
    else:
        spread, step = np.linspace(150, farthest, fold, retstep=True)
        offset = spread + step / 2 * (cmp[:, None] % 2)
    offset = offset.round()

    def undulation(size, period_cmps):
        return 1 + size * np.sin(2 * np.pi * (cmp / period_cmps + rng.random()))

    depth_scale = undulation(size=0.05, period_cmps=400)
    velocity_scale = undulation(size=0.04 if is_land else 0.015, period_cmps=300)
    time_scale = depth_scale / velocity_scale
    data = gathers(
        earth,
        offset,
        depth_scale,
        time_scale,
        surface_reflectivity=-0.2 if is_land else -0.95,
        peak_hertz=rng.uniform(22, 30),
    )
    data /= data[..., 500:750].std()  # noise levels are relative to the signal from 2 to 3 s
    if is_land:
        data = _with_land_noise(data, offset, rng, is_rough=kind == "rough_land")
    else:
        data = _with_marine_noise(data, offset, rng)

    tau, stacking, rms = true_velocities(earth, offset[cmps // 2] / depth_scale[cmps // 2])

    def along_the_line(velocity):
        at_each_cmp = [np.interp(TIME, scale * tau, velocity, left=np.nan) for scale in time_scale]
        return velocity_scale[:, None] * at_each_cmp

    return Line(data.astype(np.float32), offset, along_the_line(stacking), along_the_line(rms))


def random_earth(kind: str, rng: np.random.Generator) -> Earth:
    """A compaction trend, varied by formation and by layer, beneath water or a weathered layer."""
    is_land = kind not in WATER_DEPTH
    thickness = rng.uniform(6, 22, _LAYERS)
    depth = np.cumsum(thickness)
    top_velocity = rng.uniform(1900, 2600) if is_land else rng.uniform(1600, 1800)
    gradient = rng.uniform(0.5, 1.1) if is_land else rng.uniform(0.45, 0.9)  # 1/s
    rise = _DEEP_VELOCITY - top_velocity
    velocity = _DEEP_VELOCITY - rise * np.exp(-gradient * depth / rise)

    # Formations of 150 to 600 m differ by 7%, and layers by 3%; both by less near the top.
    formation = np.searchsorted(np.cumsum(rng.uniform(150, 600, _FORMATIONS)), depth)
    contrast = 0.07 * rng.standard_normal(_FORMATIONS + 1)[formation]
    velocity *= np.exp(contrast * np.minimum(depth / 500, 1))
    anomaly_top = rng.uniform(900, 1700)
    if kind == "chalk":
        velocity[(depth > anomaly_top) & (depth < anomaly_top + rng.uniform(300, 600))] *= 1.6
    if kind == "overpressure":
        velocity[(depth > anomaly_top) & (depth < anomaly_top + rng.uniform(600, 1000))] *= 0.75
    velocity *= np.exp(0.03 * rng.laplace(size=_LAYERS) * np.minimum(0.3 + depth / 600, 1))

    gardner_density = 0.31 * velocity**0.25
    density = gardner_density * np.exp(0.015 * rng.standard_normal(_LAYERS))
    if is_land:
        cover = Earth(thickness=30, velocity=top_velocity * 0.85, density=1.9, quality=60)
    else:
        cover = Earth(rng.uniform(*WATER_DEPTH[kind]), velocity=1490, density=1.03, quality=1e5)
    rock = Earth(thickness, velocity, density, quality=np.full(_LAYERS, rng.uniform(100, 220)))
    return Earth(*(np.r_[first, rest] for first, rest in zip(cover, rock, strict=True)))


def gathers(earth, offset, depth_scale, time_scale, *, surface_reflectivity, peak_hertz):
    """A point source's Ricker wavelet, recorded at `offset` (cmp, trace) over each scaled earth.

    Each trace is a sum of the plane-wave response R over wavenumber k and frequency ω:

        p(x, t) = Re Σ_ω Σ_k wavelet(ω) · R(ω, k) · J₀(k·x) · exp(iωt)

    Scaling the earth only scales x and t, so one response serves every CMP.
    """
    frequency = np.arange(0, _HIGHEST_FREQUENCY * peak_hertz, 1 / _PERIOD_SECONDS)
    omega = 2 * np.pi * frequency - _DAMPING * 1j
    wavenumber = np.arange(0.5, _WAVENUMBERS) * 2 * np.pi / _PERIOD_METRES
    ratio = (omega / (2 * np.pi * peak_hertz)) ** 2
    wavelet = ratio * np.exp(-ratio) * np.where(frequency > 0, 1, 0.5)
    response = _plane_wave_response(omega, wavenumber, *earth, surface_reflectivity)
    response = wavelet[:, None] * response
    traces = []
    for x, x_scale, t_scale in zip(offset, depth_scale, time_scale, strict=True):
        spectra = response @ j0(np.outer(wavenumber, abs(x) / x_scale))
        traces.append((spectra.T @ np.exp(1j * np.outer(omega, TIME / t_scale))).real)
    return np.array(traces)


@numba.njit(fastmath=True)
def _plane_wave_response(omega, wavenumber, thickness, velocity, density, quality, surface):
    """R(ω, k), by recursion from the deepest layer that the wave reaches up to the surface."""
    response = np.zeros((len(omega), len(wavenumber)), np.complex128)
    for i, w in enumerate(omega):
        total_squared = (w * (1 - 0.5j / quality) / velocity) ** 2  # kx² + kz², in each layer
        for j, k in enumerate(wavenumber):
            if k > w.real / _SLOWEST_WAVE + _EVANESCENT_MARGIN:
                break
            deepest = _EVANESCENT_LAYERS
            while deepest < _LAYERS:
                slowest = velocity[deepest - _EVANESCENT_LAYERS : deepest].min()
                if k >= 1.15 * w.real / slowest + _EVANESCENT_MARGIN:
                    break
                deepest += 1
            upgoing, kz_below = 0j, -1j * np.sqrt(k * k - total_squared[deepest])
            for n in range(deepest - 1, -1, -1):
                kz = -1j * np.sqrt(k * k - total_squared[n])
                r = (density[n + 1] * kz - density[n] * kz_below) / (
                    density[n + 1] * kz + density[n] * kz_below
                )
                upgoing = (r + upgoing) / (1 + r * upgoing) * np.exp(-2j * kz * thickness[n])
                kz_below = kz
            with_surface_multiples = upgoing / (1 - surface * upgoing)
            directivity = np.sqrt(abs(kz_below * velocity[0] / w))  # √cos of the take-off angle
            response[i, j] = with_surface_multiples * k / (1j * kz_below) * directivity
    return response


def true_velocities(earth: Earth, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the base of each layer: its zero-offset time, stacking velocity and RMS velocity.

    The stacking velocity is that of the hyperbola which best fits the ray-traced times at `offset`.
    """
    tau, offset = np.cumsum(2 * earth.thickness / earth.velocity), np.sort(abs(offset))
    stacking = np.full(len(tau), np.nan)
    for n in range(len(tau)):
        thickness, velocity = earth.thickness[: n + 1], earth.velocity[: n + 1]
        ray_parameter = np.sin(np.linspace(0, 1.55, 200)) / velocity.max()
        sine = np.outer(ray_parameter, velocity)
        path = 2 * thickness / np.sqrt(1 - sine**2)
        times = np.interp(offset, (path * sine).sum(1), (path / velocity).sum(1), right=np.inf)
        live = times < _STRETCH * tau[n]
        if live.sum() >= _MIN_FOLD:
            x, t = offset[live], times[live]
            stacking[n] = np.polyfit(x**2, t**2, 1, w=1 / t)[0] ** -0.5
    return tau, stacking, np.sqrt(np.cumsum(2 * earth.thickness * earth.velocity) / tau)


def _with_marine_noise(data, offset, rng):
    has_swell = rng.random((*offset.shape, 1)) < 0.15
    swell = has_swell * _band_noise(data.shape, rng, low_hertz=0.5, high_hertz=5)
    return data + 0.4 * _band_noise(data.shape, rng, low_hertz=6, high_hertz=70) + 12 * swell


def _with_land_noise(data, offset, rng, is_rough):
    per_trace = (*offset.shape, 1)
    data = data + _band_noise(data.shape, rng, low_hertz=6, high_hertz=70)
    data += (600 if is_rough else 200) * _surface_waves(offset, rng)
    static_seconds = (0.006 if is_rough else 0.002) * rng.standard_normal(per_trace)
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(SAMPLES, SAMPLE_SECONDS) * static_seconds)
    data = np.fft.irfft(np.fft.rfft(data) * delay, SAMPLES)
    has_hum = rng.random(per_trace) < 0.04
    data += 20 * has_hum * np.sin(2 * np.pi * (50 * TIME + rng.random(per_trace)))
    coupling = np.exp(0.4 * rng.standard_normal(per_trace))
    return data * coupling


def _band_noise(shape, rng, *, low_hertz, high_hertz):
    """Gaussian noise with an RMS of 1."""
    frequency = np.fft.rfftfreq(SAMPLES, SAMPLE_SECONDS) + 1e-9
    band = 1 / (1 + (low_hertz / frequency) ** 6) / (1 + (frequency / high_hertz) ** 6)
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * band, SAMPLES)
    return noise / noise.std()


def _surface_waves(offset, rng):
    """Dispersive ground roll at 9 Hz, and an air wave at 55 Hz and 340 m/s. Their peak is 1."""
    frequency, x = np.fft.rfftfreq(4 * SAMPLES, SAMPLE_SECONDS), abs(offset)[..., None]
    speed = rng.uniform(300, 450) + rng.uniform(300, 600) * np.exp(-frequency / 10)
    ratio = (frequency / 9) ** 2
    roll = ratio * np.exp(-ratio - 2j * np.pi * frequency * x / speed)
    air = 0.02 * np.exp(-(((frequency - 55) / 25) ** 2) - 2j * np.pi * frequency * x / 340)
    waves = np.fft.irfft((roll + air) / np.sqrt(x + 50))[..., :SAMPLES]
    return waves / abs(waves).max()


def errors(picked: np.ndarray, stacking: np.ndarray) -> np.ndarray:
    """Per cent, at every CMP and scored time that has a true velocity. No pick counts as 100%."""
    error = 100 * abs(picked / stacking - 1)[:, SCORED]
    return np.nan_to_num(error[np.isfinite(stacking[:, SCORED])], nan=100)


def write_line(folder: Path, kind: str, seed: int) -> Path:
    """Write KIND-SEED.sgy and then KIND-SEED.npz into `folder`, and return the first."""
    made, path = line(kind, seed), folder / f"{kind}-{seed}.sgy"
    cmp = 1 + np.arange(len(made.offset))
    text = "C 1 SYNTHETIC".ljust(3200).encode("cp037")
    traces = trace_records(made.amplitude, SAMPLE_SECONDS, cdp=cmp[:, None], offset=made.offset)
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes(file_headers(text, SAMPLES, SAMPLE_SECONDS) + traces.tobytes())
    np.savez(path.with_suffix(".npz"), time=TIME, cmp=cmp, stacking=made.stacking, rms=made.rms)
    return path


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("seeds", type=int, nargs="+")
    options = parser.parse_args()
    for seed in options.seeds:
        for kind in KINDS:
            print(write_line(options.folder, kind, seed), flush=True)


if __name__ == "__main__":
    main()
