"""Gathers over anisotropic earths, from the moveout formula and from traced rays."""

import numpy as np
import scipy.signal
import xarray as xr

from tests.frames import ricker

TIME = np.arange(1000) * 0.004
TAU = np.array([0.6, 0.9, 1.2, 1.6])
VELOCITY = np.array([1800.0, 1950, 2100, 2300])
#: Out to three times the depth of the last reflector.
OFFSET = np.linspace(46, 1.5 * VELOCITY[-1] * TAU[-1], 120)


def by_formula(tau, velocity, eta, x):
    quartic = 2 * eta * x**4 / (velocity**2 * (tau**2 * velocity**2 + (1 + 2 * eta) * x**2))
    return np.sqrt(tau**2 + x**2 / velocity**2 - quartic)


def by_rays(tau, velocity, eta, x):
    """Through acoustic VTI layers of these two-way times, from their dispersion relation."""
    tau, velocity, eta = np.broadcast_arrays(*np.atleast_1d(tau, velocity, eta))
    p = np.sin(np.linspace(0, 1.5, 4000)) / (velocity * np.sqrt(1 + 2 * eta)).max()
    square = (p[:, None] * velocity) ** 2
    intercept = (tau * np.sqrt(1 - square / (1 - 2 * eta * square))).sum(axis=1)
    distance = -np.gradient(intercept, p, edge_order=2)
    return np.interp(x, distance, intercept + p * distance)


def arrivals(eta, times=by_formula, offset=OFFSET):
    etas = np.broadcast_to(eta, TAU.shape)
    return np.array([times(*each, offset) for each in zip(TAU, VELOCITY, etas, strict=True)])


def gathers_with(arrival, offset=OFFSET, noise=0.25, cmps=4, seed=0):
    """25 Hz events that fade with offset from a peak of 1; `noise` is the RMS in their band."""
    strength = (-1.0) ** np.arange(len(arrival))[:, None] * np.sqrt(arrival[:, :1] / arrival)
    signal = (strength[..., None] * ricker(TIME - arrival[..., None], 25)).sum(axis=0)
    white = np.random.default_rng(seed).standard_normal((cmps, *signal.shape))
    band = scipy.signal.fftconvolve(white, ricker(TIME[:31] - 0.06, 25)[None, None], "same")
    amplitude = (signal + noise * band / band.std()).astype(np.float32)
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), amplitude)},
        {"cmp": np.arange(cmps) + 1, "time": TIME, "offset": ("trace", offset)},
    )
