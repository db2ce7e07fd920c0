"""What may have happened to a gather before it reaches us, none of which changes its velocities.

    changed = TREATMENTS[name](Gather(data, offset, dt, slowest), np.random.default_rng(0))

The model is fitted on `TREATMENTS`, and never on `UNSEEN_TREATMENTS`.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal


class Gather(NamedTuple):
    data: np.ndarray  # (trace, time), from time zero
    offset: np.ndarray
    dt: float
    slowest: float  # the stacking velocity of the shallowest reflection

    @property
    def time(self):
        return self.dt * np.arange(self.data.shape[1])

    @property
    def level(self):
        """The amplitude of the stronger reflections."""
        return np.percentile(abs(self.data), 95)

    @property
    def period(self):
        balanced = self.data / (
            np.sqrt(signal.fftconvolve(self.data**2, np.ones((1, 101)) / 101, "same").clip(0))
            + 0.05 * self.level
        )
        power = (abs(np.fft.rfft(balanced)) ** 2).mean(0)
        return power.sum() / (power * np.fft.rfftfreq(self.data.shape[1], self.dt)).sum()

    def having(self, data):
        return self._replace(data=np.asarray(data, "f4"))

    def keeping(self, traces):
        return self._replace(data=self.data[traces], offset=self.offset[traces])


def ricker(lag, period):
    return (1 - 2 * (np.pi * lag / period) ** 2) * np.exp(-((np.pi * lag / period) ** 2))


def noise(gather, shape, rng):
    """In the band of the data, with a deviation of 1."""
    wavelet = ricker(gather.dt * np.arange(-60, 61), gather.period)
    made = signal.fftconvolve(rng.standard_normal(shape), wavelet[None], "same")
    return made / made.std()


def muted(gather, rng):
    """A processor's top mute, a little deeper than the first arrivals."""
    edge = 1.25 * abs(gather.offset)[:, None] / gather.slowest
    return gather.having(gather.data * np.clip((gather.time - edge) / (2 * gather.period), 0, 1))


def muted_then_mixed(gather, rng):
    """A harsh mute, and then a filter across traces that leaks a little of each event into it."""
    data, order = (
        muted(gather._replace(slowest=0.8 * gather.slowest), rng).data,
        np.argsort(abs(gather.offset)),
    )
    data[order] += 0.01 * ndimage.gaussian_filter1d(data[order], len(data) / 6, axis=0)
    return gather.having(data)


def scattered(gather, rng):
    """Diffractions and side echoes: weaker than the reflections, and faster."""
    events = np.zeros_like(gather.data)
    for start in rng.uniform(0, gather.time[-1], round(gather.time[-1] / gather.period / 8)):
        velocity = gather.slowest * (1 + 0.6 * start / gather.time[-1]) * rng.uniform(1.4, 2.4)
        events += rng.choice([-1, 1]) * ricker(
            gather.time - np.hypot(start, gather.offset[:, None] / velocity), gather.period
        )
    local = ndimage.gaussian_filter1d(
        gather.data.astype(float) ** 2, 4 * gather.period / gather.dt, axis=1
    )
    return gather.having(gather.data + 0.6 * np.sqrt(local) * events)


def direct_wave(gather, rng):
    lag = gather.time - abs(gather.offset)[:, None] / (0.9 * gather.slowest)
    return gather.having(
        gather.data
        + 8
        * gather.level
        * (ricker(lag, gather.period) - 0.5 * ricker(lag - gather.period, gather.period))
    )


def crossfeed(gather, rng):
    """Weak electrical noise that is the same on every channel."""
    return gather.having(
        gather.data + 0.02 * gather.level * noise(gather, (1, gather.data.shape[1]), rng)
    )


def hiss(gather, rng):
    """Instrument noise up to the Nyquist frequency, which fills the silence at the top."""
    return gather.having(gather.data + 0.05 * gather.level * rng.standard_normal(gather.data.shape))


def long_record(gather, rng):
    """Listening went on for as long again, and heard only noise."""
    tail = gather.data[:, -50:].std() * noise(gather, gather.data.shape, rng)
    return gather.having(np.hstack([gather.data, tail]))


def bubble(gather, rng):
    """A source that rings, with no deconvolution."""
    echo = np.zeros(max(round(3 * gather.period / gather.dt), 2))
    echo[0], echo[-1] = 1, -0.45
    return gather.having(signal.lfilter([1], echo, gather.data))


def gained(gather, rng):
    window = np.ones((1, 1 + 2 * round(8 * gather.period / gather.dt)))
    return gather.having(
        gather.data
        / np.sqrt(
            signal.convolve(gather.data**2, window, "same", "direct") + 1e-12 * gather.level**2
        )
    )


def finer(gather, rng):
    return gather.having(signal.resample_poly(gather.data, 2, 1, axis=1))._replace(dt=gather.dt / 2)


def some(gather, share, rng):
    return rng.random((len(gather.data), 1)) < share


def jittered(gather, rng):
    """Residual statics of a twentieth of a period."""
    delay = gather.period / 20 * rng.standard_normal((len(gather.data), 1))
    length = 2 * len(gather.time)
    shift = np.exp(-2j * np.pi * np.fft.rfftfreq(length, gather.dt) * delay)
    return gather.having(np.fft.irfft(np.fft.rfft(gather.data, length) * shift)[:, : length // 2])


def hum(gather, rng):
    phase = gather.time * 1.7 / gather.period + rng.random((len(gather.data), 1))
    wave = some(gather, 0.3, rng) * np.sin(2 * np.pi * phase)
    return gather.having(gather.data + 0.3 * gather.level * wave)


def spiked(gather, rng):
    spikes = (rng.random(gather.data.shape) < 3e-4) * rng.standard_normal(gather.data.shape)
    return gather.having(gather.data + 100 * gather.level * spikes)


def ghosted(gather, rng):
    """A notch within the band, as from a deep streamer."""
    lag = max(round(0.7 * gather.period / gather.dt), 1)
    return gather.having(signal.lfilter(np.r_[1, np.zeros(lag - 1), -0.9], 1, gather.data))


def swell(gather, rng):
    slow = ndimage.gaussian_filter1d(
        rng.standard_normal(gather.data.shape), gather.period / gather.dt
    )
    return gather.having(
        gather.data + 3 * gather.level * some(gather, 0.25, rng) * slow / slow.std()
    )


def previous_shot(gather, rng):
    """The late part of the shot before, which has little moveout, all through the record."""
    late = gather.data[:, 2 * len(gather.time) // 3 :][:, ::-1]
    return gather.having(gather.data + 0.3 * np.tile(late, 4)[:, : len(gather.time)])


def other_vessel(gather, rng):
    """Interference from afar: a train of straight, steep events."""
    lag = gather.time - abs(gather.offset)[:, None] / (-3 * gather.slowest)
    train = sum(
        ricker(lag - start, gather.period) for start in rng.uniform(0.3, 1, 6) * gather.time[-1]
    )
    return gather.having(gather.data + 0.5 * gather.level * train)


def inner_muted(gather, rng):
    """The near traces are cut off at depth, as against multiples or ground roll."""
    is_near = abs(gather.offset) < np.percentile(abs(gather.offset), 20)
    return gather.having(gather.data * ~np.outer(is_near, gather.time > gather.time[-1] / 3))


def quantized(gather, rng):
    """Stored in eight bits."""
    step = np.percentile(abs(gather.data), 99.5) / 127
    return gather.having(np.rint(gather.data / step).clip(-127, 127))


def _part_of_spread(gather, start, rng):
    near, far = np.quantile(abs(gather.offset), [start, start + rng.uniform(0.2, 0.35)])
    return gather.keeping((abs(gather.offset) >= near) & (abs(gather.offset) <= far))


TREATMENTS = {
    "untouched": lambda g, rng: g,
    "muted": muted,
    "muted_then_mixed": muted_then_mixed,
    "scattered": scattered,
    "direct_wave": direct_wave,
    "crossfeed": crossfeed,
    "hiss": hiss,
    "long_record": long_record,
    "bubble": bubble,
    "gained": gained,
    "finer": finer,
    "decayed": lambda g, rng: g.having(g.data / (0.05 + g.time / g.time[-1]) ** 2),
    "clipped": lambda g, rng: g.having(np.clip(g.data, -g.level, g.level)),
    "biased": lambda g, rng: g.having(g.data + g.level * rng.standard_normal((len(g.data), 1))),
    "rotated": lambda g, rng: g.having(signal.hilbert(g.data).imag),
    "reversed_channels": lambda g, rng: g.having(np.where(some(g, 0.08, rng), -g.data, g.data)),
    "missing_traces": lambda g, rng: g.keeping(~some(g, 0.25, rng)[:, 0]),
    "no_near_traces": lambda g, rng: g.keeping(abs(g.offset) > np.percentile(abs(g.offset), 12)),
}
#: As at the ends of a line. These often hide the velocities, and teach the picker when to doubt.
PARTIAL_SPREADS = {
    "near_traces": lambda g, rng: _part_of_spread(g, 0, rng),
    "far_traces": lambda g, rng: _part_of_spread(g, rng.uniform(0.2, 0.65), rng),
}
UNSEEN_TREATMENTS = {
    **{
        treat.__name__: treat
        for treat in (
            jittered,
            hum,
            spiked,
            ghosted,
            swell,
            previous_shot,
            other_vessel,
            inner_muted,
            quantized,
        )
    },
    "dead_traces": lambda g, rng: g.having(g.data * ~some(g, 0.15, rng)),
    "uneven_gains": lambda g, rng: g.having(g.data * np.exp(rng.standard_normal((len(g.data), 1)))),
    "differentiated": lambda g, rng: g.having(np.gradient(g.data, axis=1)),
}
