"""Single gathers of hyperbolic events, at any scale, with much that is not a primary.

They are cruder than the lines of earths.py, but cheap, and differ in all that a survey may: band,
sampling, fold, spread, water depth, the count of reflectors, dips, multiples and noise.
"""

from typing import NamedTuple

import numpy as np
import scipy

from benchmarks.picker.treatments import Gather

SETTINGS = ("marine", "marine", "land", "land", "hard_rock", "near_surface")
_FINE = 4  # events are placed on a grid this much finer than the samples


class Events(NamedTuple):
    """Zero-offset times in seconds, stacking velocities, and amplitudes."""

    time: np.ndarray
    velocity: np.ndarray
    amplitude: np.ndarray


def ray_gather(seed):
    """A gather, and its true stacking velocity at each sample: NaN above the first reflection."""
    rng = np.random.default_rng([23, seed])
    setting = SETTINGS[seed % len(SETTINGS)]
    is_marine, is_shallow = setting == "marine", setting == "near_surface"
    period = 1 / (_spread(rng, 40, 200) if is_shallow else _spread(rng, 12, 50))
    length = period * (_spread(rng, 18, 60) if is_shallow else _spread(rng, 35, 170))
    dt = period / _spread(rng, 5.5, 14)
    time = dt * np.arange(round(length / dt))
    top = {"marine": 1490, "land": rng.uniform(1500, 3000), "hard_rock": rng.uniform(4000, 6000)}
    top = top.get(setting, _spread(rng, 200, 1500))
    first = max(length * _spread(rng, 0.02, 0.55 if is_marine else 0.25), 2 * period)
    truth = _stacking_velocity(rng, time, first, top, setting)

    farthest = np.nanmedian(truth) * length * _spread(rng, 0.12, 0.7)
    offset = np.linspace(farthest * _spread(rng, 0.02, 0.3), farthest, round(_spread(rng, 10, 130)))
    if not is_marine and rng.random() < 0.5:
        offset[::2] *= -1
    primaries = _primaries(rng, time, truth, first, period, is_marine)
    events = [primaries, _multiples(rng, primaries, is_marine)]
    if rng.random() < 0.5:
        events.append(_strays(rng, primaries, length / period, 1.1, 2.5))
    if rng.random() < 0.5:  # a cloud of diffractions, from rough beds
        events.append(_strays(rng, primaries, 8 * length / period, 1.03, rng.uniform(1.2, 1.8)))
    if rng.random() < 0.35:  # converted waves, or the flanks of diffractions
        events.append(_strays(rng, primaries, rng.choice([1, 12]) * length / period, 0.6, 0.85))
    start, velocity, amplitude = (each[:, None] for each in np.concatenate(events, axis=1))

    moveout = offset / velocity
    # On a shot, a dip tilts the two sides of a split spread.
    tilt = (offset.min() < 0) * rng.choice([0, 1]) * rng.normal(0, 0.012, start.shape)
    arrival = np.sqrt(start**2 + moveout**2 + 2 * start * moveout * tilt)
    amplitude = amplitude * (1 + rng.normal(-0.2, 0.6, start.shape) * (moveout / arrival) ** 2)
    decay = rng.uniform(0, 1.5)
    amplitude *= (arrival / length + 0.05) ** -decay
    lines = _linear_arrivals(rng, offset, top, period, is_marine)
    loudest = np.abs(amplitude[: len(primaries.time)]).max()
    arrival, amplitude = np.vstack([arrival, lines[0]]), np.vstack([amplitude, loudest * lines[1]])
    if not is_marine:
        arrival += period * _statics(rng, offset)

    wavelet = _wavelet(rng, period)
    data = _drawn(arrival, amplitude, time, wavelet, rng.uniform(0, 0.5))
    level = np.sqrt(np.mean(data[:, time > (first + length) / 2] ** 2)) or data.std()
    data += level * _spread(rng, 0.08, 3.5) * _noise(rng, data.shape, dt, period)
    if not is_marine and rng.random() < 0.6:
        data += loudest * _spread(rng, 0.5, 20) * _ground_roll(rng, offset, time, top, period)
    data *= np.exp(rng.normal(0, 0.05 if is_marine else 0.3, (len(offset), 1)))
    return Gather(data.astype(np.float32), offset, dt, top), truth


def _spread(rng, least, most, size=None):
    """Evenly in the logarithm."""
    return np.exp(rng.uniform(np.log(least), np.log(most), size))


def _stacking_velocity(rng, time, first, top, setting):
    """The RMS velocity of formations on a compaction trend, over the cosine of their dips."""
    depth = np.maximum(time - first, 0) / (time[-1] - first)
    count = rng.integers(3, 14)
    formation = np.searchsorted(np.sort(rng.random(count)), depth)
    is_hard = setting == "hard_rock"
    trend = 1 + (0.15 * rng.random() if is_hard else _spread(rng, 0.15, 2)) * depth
    contrast = rng.laplace(0, 0.04 if is_hard else 0.08, count + 1).clip(-0.3, 0.5)
    step = 1 if is_hard else rng.uniform(1.02, 1.3)
    interval = np.where(time > first, step * trend * np.exp(contrast[formation]), 1)
    rms = top * np.sqrt(np.cumsum(interval**2) / np.arange(1, len(time) + 1))
    dip = np.radians(rng.uniform(0, 40, count + 1)) * (rng.random(count + 1) < 0.4)
    dip *= rng.random() < 0.25
    return np.where(time >= first, rms / np.cos(dip[formation] * (time > first)), np.nan)


def _primaries(rng, time, truth, first, period, is_marine):
    count = max(round((time[-1] - first) / period * _spread(rng, 0.06, 2.5)), 2)
    start = np.append(first, rng.uniform(first + period, time[-1], count))
    amplitude = np.append(rng.uniform(0.1, 0.5 if is_marine else 0.2), rng.laplace(0, 0.04, count))
    if count < 12:  # where there are few, each is worth the name
        amplitude += 0.05 * np.sign(amplitude)
    known = np.isfinite(truth)
    return Events(start, np.interp(start, time[known], truth[known]), amplitude)


def _multiples(rng, primaries, is_marine):
    """Each primary with more bounces in the top layer, and with one from a deeper reflector.

    Both the time and time × velocity² of a multiple are sums over its legs.
    """
    start, velocity, amplitude = primaries
    surface = rng.choice([0, 0.6, 1, 1]) if is_marine else rng.choice([0, 0, 0.3, 0.6])
    legs = [(0, order) for order in range(1, 6)]
    legs += [(index, 1) for index in 1 + np.argsort(-np.abs(amplitude[1:]))[:2]]
    found = []
    for index, order in legs:
        total = start + order * start[index]
        square = start * velocity**2 + order * start[index] * velocity[index] ** 2
        paths = np.where(np.arange(len(start)) == index, 1, order + 1)
        strength = paths * amplitude * (-surface * amplitude[index]) ** order
        found.append([total, np.sqrt(square / total), strength])
    return np.concatenate(found, axis=1)


def _strays(rng, primaries, periods, least, most):
    """Events weaker than the primaries, at between `least` and `most` times their velocity."""
    count = max(round(periods * _spread(rng, 0.03, 0.4)), 1)
    order = np.argsort(primaries.time)
    start = rng.uniform(primaries.time[0], primaries.time.max(), count)
    velocity = np.interp(start, primaries.time[order], primaries.velocity[order])
    strength = np.abs(primaries.amplitude[1:]).mean() * rng.uniform(0.2, 0.8)
    strength *= min(len(primaries.time) / count, 1) ** 0.25
    return [start, velocity * _spread(rng, least, most, count), rng.normal(0, strength, count)]


def _linear_arrivals(rng, offset, top, period, is_marine):
    """The times and strengths of a direct wave and a refraction, which ring."""
    distance, times, strengths = np.abs(offset), [], []
    direct = 1 if is_marine else rng.uniform(0.6, 1)
    for speed, delay in ((direct, 0), (rng.uniform(1.05, 1.6), rng.uniform(1, 4))):
        strength = rng.choice([0, 1, 1]) * _spread(rng, 0.2, 4)
        for cycle in range(rng.integers(1, 5)):
            times.append(distance / (speed * top) + (delay + cycle) * period)
            strengths.append(strength * 0.6**cycle * np.sqrt(distance.min() / distance))
    return np.array(times), np.array(strengths)


def _statics(rng, offset):
    """In periods: scatter from trace to trace, and a swell along the spread."""
    cycles = offset / np.abs(offset).max() * rng.uniform(1, 4) + rng.random()
    return _spread(rng, 0.01, 0.16) * (rng.normal(size=len(offset)) + np.sin(2 * np.pi * cycles))


def _wavelet(rng, period):
    """A spectrum, as a function of frequency: of any breadth and phase, perhaps with a bubble."""
    breadth, phase = rng.uniform(1, 4), rng.uniform(0, np.pi)
    bubble, lag = rng.choice([0, 0, 0.2, 0.45]), period * rng.uniform(1.5, 4)

    def spectrum(frequency):
        ratio = frequency * period
        size = ratio**breadth * np.exp(breadth * (1 - ratio**2) / 2)
        return size * np.exp(1j * phase) / (1 - bubble * np.exp(-2j * np.pi * frequency * lag))

    return spectrum


def _drawn(arrival, amplitude, time, wavelet, attenuation):
    """(trace, time) from (event, trace). By the record's end, the band is lower."""
    step, length = time[1] / _FINE, 2 * _FINE * len(time)
    place = np.rint(arrival / step).astype(int)
    inside = (place > 0) & (place < 0.55 * length)
    spikes = np.zeros((arrival.shape[1], length), np.float32)
    np.add.at(spikes, (np.nonzero(inside)[1], place[inside]), amplitude[inside])
    spectra = scipy.fft.rfft(spikes)[:, : len(time) + 1]
    frequency = np.fft.rfftfreq(2 * len(time), time[1])
    early, late = (
        scipy.fft.irfft(spectra * wavelet(frequency * scale))[:, : len(time)]
        for scale in (1, 1 + attenuation)
    )
    peak = np.abs(scipy.fft.irfft(wavelet(frequency))).max()
    return (early + (late - early) * time / time[-1]) / peak


def _noise(rng, shape, dt, period):
    ratio = np.fft.rfftfreq(shape[1], dt) * period
    band = ratio / (ratio + 0.2) / (1 + (ratio / _spread(rng, 1.5, 8)) ** 4)
    noise = scipy.fft.irfft(scipy.fft.rfft(rng.standard_normal(shape)) * band, shape[1])
    return noise / noise.std()


def _ground_roll(rng, offset, time, top, period):
    """A dispersive wave with a peak of 1, lower in frequency than the reflections."""
    frequency, distance = np.fft.rfftfreq(8 * len(time), time[1]), np.abs(offset)[:, None]
    ratio = frequency * period / rng.uniform(0.25, 0.7)
    speed = top * rng.uniform(0.15, 0.5) * (1 + 0.7 * np.exp(-ratio))
    spectra = ratio**2 * np.exp(-(ratio**2) - 2j * np.pi * frequency * distance / speed)
    wave = scipy.fft.irfft(spectra / np.sqrt(distance))[:, : len(time)]
    return wave / np.abs(wave).max()
