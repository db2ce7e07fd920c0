"""Fitting moveout to the traces of a gather, as `autopick`, `residual` and `eta` all do.

A window is cut from each trace around an event's predicted arrival. If a trace is late by a small
delay d, it differs from the stack s of all the windows by −d·ds/dt. So d is measured by projecting
the trace on the stack's derivative, and the delays of all traces are fitted by least squares with
the derivatives of the arrival time by the curve's parameters.

Times are in samples throughout, so a velocity is in units of length per sample.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.moveout import traveltime
from velflow.operators.tapers import hann

Floats = NDArray[np.float64]

#: An event of lower `significance` may be noise.
LEAST_SIGNIFICANCE = 11.0
#: The values of η that a fit may reach.
ETA_RANGE = (-0.1, 0.5)
_ITERATIONS = 5
_LARGEST_STEP = 0.1  # of ln(velocity), in one iteration
_LEAST_NOISE = 1e-4  # of an event's power: rounding and interpolation are noise too
_REWEIGHTINGS = 5
_TINY = 1e-100


class Traces(NamedTuple):
    """A gather's live traces and absolute offsets. `origin` is the first time, in samples."""

    amplitude: NDArray[np.float32]
    offset: Floats
    origin: float

    @classmethod
    def of(cls, gather: NDArray[np.float32], offset: Floats, origin: float) -> Traces:
        """Scaled to a peak of 1, since squares of field amplitudes would overflow or vanish."""
        from velflow.kernels.conditioning import levels_of

        peak = levels_of(gather).peak
        live = gather if peak.all() else gather[peak > 0]
        return cls(live / peak.max(initial=0), np.abs(offset[peak > 0]), origin)


class DelayFit(NamedTuple):
    """For each event: the `change` (event, parameter) that flattens it, and its standard `error`.

    `centre` is how much later than the middle of its window the wavelet lies.
    """

    change: Floats
    error: Floats
    centre: Floats
    semblance: Floats
    fold: NDArray[np.int64]


class Reflections(NamedTuple):
    """Each event's curve. `error` is the standard error of η if that was fitted, else of ln v."""

    tau: Floats
    velocity: Floats
    eta: Floats
    error: Floats
    semblance: Floats
    fold: NDArray[np.int64]

    def chosen(self, which: NDArray[np.bool_]) -> Reflections:
        """Those marked in `which`, in order of time."""
        kept = np.flatnonzero(which)
        return Reflections._make(values[kept[np.argsort(self.tau[kept])]] for values in self)


def fit_delays(
    windows: NDArray[np.float32], offset: Floats, derivatives: Floats, taper: Floats
) -> DelayFit:
    """One least-squares step toward flat `windows` (event, trace, lag), zero for muted traces.

    `derivatives` (event, trace, parameter) are those of the arrival time.
    """
    energies = np.square(windows) @ taper.astype(np.float32)
    live = energies > 0
    fold = np.maximum(live.sum(axis=1), 1)
    wavelet = windows.sum(axis=1).astype(np.float64) / fold[:, None]
    power, energy = wavelet**2 @ taper + _TINY, energies.sum(axis=1, dtype=np.float64) / fold
    slope = np.gradient(wavelet, axis=1)
    slope[:, 1:-1] -= np.diff(slope, 2, axis=1) / 6  # to fourth order
    # Remove the wavelet from its derivative, so that AVO is not mistaken for a delay.
    slope -= wavelet * (slope * wavelet @ taper / power)[:, None]
    sharpness = slope**2 @ taper + _TINY
    probes = (taper[:, None] * np.stack([wavelet, -slope], axis=2)).astype(np.float32)
    strength, delay = np.moveaxis(windows @ probes, 2, 0) / np.stack([power, sharpness])[..., None]
    # `delay` is each trace's delay times its strength, so faint traces count for little. The
    # strength is smoothed by a parabola in offset.
    parabola = live[..., None] * np.vander(offset / (offset.max() or 1), 3)
    design = parabola @ _regress(parabola, strength)[0][..., None] * derivatives
    change, covariance = _regress(design, delay)

    misfit = np.square(delay - (design @ change[..., None])[..., 0]).sum(axis=1)
    # The delays scatter by at least what the noise would cause; a window holds two samples of it.
    noise = np.maximum(energy - power, _LEAST_NOISE * power) / 2 / sharpness
    variance = np.maximum(misfit / np.maximum(fold - design.shape[2], 1), noise)
    error = np.sqrt(variance[:, None] * np.einsum("epp->ep", covariance))
    centre = slope**2 @ (taper * (np.arange(len(taper)) - len(taper) // 2)) / sharpness
    return DelayFit(change, error, centre, np.minimum(power / (energy + 2 * _TINY), 1), fold)


def fit_reflections(
    traces: Traces,
    live: NDArray[np.bool_],
    window: float,
    tau: Floats,
    velocity: Floats,
    eta: Floats | None = None,
) -> Reflections:
    """Gauss-Newton on each event's zero-offset time `tau`, `velocity` and, if it is given, `eta`.

    Only the `live` traces (event, trace) count, within `window` samples of the arrival.
    """
    from velflow.kernels.windows import read_windows

    taper, unknowns = hann(window), 2 if eta is None else 3
    eta = np.zeros(len(tau)) if eta is None else eta
    for _ in range(_ITERATIONS):
        arrival = traveltime(tau[:, None], traces.offset, velocity[:, None], eta[:, None])
        place = np.where(live, arrival - traces.origin, np.nan)
        windows = read_windows(traces.amplitude, place, len(taper))
        derivatives = _derivatives(tau, traces.offset, velocity, eta, arrival)[..., :unknowns]
        fit, inside = fit_delays(windows, traces.offset, derivatives, taper), live[..., None]
        # The fit is linear only for delays that are short beside the wavelet.
        moved = np.abs(inside * derivatives @ fit.change[..., None]).max(axis=1, initial=_TINY)
        change = fit.change * np.minimum(window / 4 / moved, 1)
        change += _regress(inside * derivatives, live * fit.centre[:, None])[0]
        tau = np.maximum(tau + change[:, 0], 1e-3)
        velocity = velocity * np.exp(change[:, 1].clip(-_LARGEST_STEP, _LARGEST_STEP))
        eta = np.clip(eta + change[:, 2:].sum(axis=1), *ETA_RANGE)
    return Reflections(tau, velocity, eta, fit.error[:, -1], fit.semblance, fit.fold)


def _derivatives(
    tau: Floats, offset: Floats, velocity: Floats, eta: Floats, arrival: Floats
) -> Floats:
    """(event, trace, 3): those of the `arrival` time by τ, ln v and η."""
    tau, eta, moveout = tau[:, None], eta[:, None], (offset / velocity[:, None]) ** 2
    share = moveout / (tau**2 + (1 + 2 * eta) * moveout)
    by_tau = tau * (1 + 2 * eta * share**2)
    by_velocity = -moveout * (1 - 2 * eta * share * (2 - (1 + 2 * eta) * share))
    by_eta = -(share**2) * (tau**2 + moveout)
    return np.stack([by_tau, by_velocity, by_eta], axis=2) / arrival[..., None]


def _regress(design: Floats, values: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each event's least-squares coefficients, and their covariance for values of variance 1."""
    normal = design.swapaxes(1, 2) @ design
    covariance = np.linalg.inv(normal + np.eye(design.shape[2]) * (1e-10 * normal + 1e-30))
    return (covariance @ (design.swapaxes(1, 2) @ values[..., None]))[..., 0], covariance


def smooth_through(
    time: Floats, measured: Floats, error: Floats, drift: float
) -> tuple[Floats, Floats]:
    """The likeliest random walk through the measurements, and its standard error.

    The walk moves by about `drift` in one unit of `time`. Outliers get little weight.
    """
    link = 1 / (drift**2 * np.maximum(np.diff(time), 1e-3))
    difference = np.diff(np.eye(len(time)), axis=0)
    roughness = difference.T * link @ difference
    weight = 1 / error**2
    for _ in range(_REWEIGHTINGS):
        covariance = np.linalg.inv(roughness + np.diag(weight))
        smooth = covariance @ (weight * measured)
        weight = 1 / (error**2 + (smooth - measured) ** 2 / 4)
    return smooth, np.sqrt(covariance.diagonal())
