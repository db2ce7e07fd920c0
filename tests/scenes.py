"""Gathers drawn event by event, for tests of picking."""

import numpy as np
import xarray as xr

from tests.frames import ricker

HERTZ = 25
OFFSET = np.arange(100.0, 2500, 50)


def trend(time):
    """A stacking velocity that obeys Dix's equation."""
    return 1700 + 350 * np.asarray(time)


def reflections(times, velocity=trend, amplitude=1.0):
    """Rows of zero-offset time, velocity and amplitude, in alternating signs."""
    times = np.asarray(times, float)
    return np.column_stack([times, velocity(times), amplitude * (-1.0) ** np.arange(len(times))])


def scene(*events, offset=OFFSET, length=2.4, noise=0.3, delay=0.0, cmps=1, seed=0):
    """Hyperbolas, or straight lines for a time of zero. `delay`, in seconds, is (cmp, trace)."""
    time, rng = np.arange(0, length, 0.004), np.random.default_rng(seed)
    amplitude = noise * rng.standard_normal((cmps, len(offset), len(time)))
    for start, velocity, strength in np.vstack(events):
        arrival = np.hypot(start, offset / velocity) + delay
        amplitude += strength * ricker(time - arrival[..., None], HERTZ)
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), amplitude.astype(np.float32))},
        {"cmp": 1 + np.arange(cmps), "time": time, "offset": ("trace", offset, {"units": "m"})},
    )
