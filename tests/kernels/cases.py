"""Seeded random geometry, and the checks that every kernel must pass on it."""

from dataclasses import dataclass

import numpy as np

import velflow
from tests import reference
from tests.reference import relative_error

# One of each compiled combination of a footprint and a weight. Wide footprints are compiled apart,
# so the spacing is that of a usual survey, not of a few random traces.
KERNELS = {
    "nearest": {"method": "sum", "footprint": "nearest"},
    "linear": {"method": "sum"},
    "box": {"method": "sum", "footprint": "box", "spacing": 25},
    "triangle": {"method": "sum", "footprint": "triangle", "spacing": 25},
    "velsimp": {"method": "velsimp"},
    "veltran": {"method": "veltran", "spacing": 25},
    "sharp_veltran": {"method": "veltran", "antialias": 0},
    "pixel": {"method": "pixel"},
    "smooth_pixel": {"method": "pixel", "smooth": True},
}
# Whole batches of gathers that share their curves, and one that is left to go alone.
GATHERS = 17


@dataclass
class Geometry:
    time: np.ndarray
    offset: np.ndarray
    p: np.ndarray
    random: np.random.Generator

    @classmethod
    def draw(cls, seed, regime="ordinary"):
        """Any length, start and fold; signed, repeated, zero and missing offsets; any row order.

        The regimes "late", thousands of samples after time zero, and "upward", with some negative
        `p`, are each computed in their own way.
        """
        random = np.random.default_rng(seed)
        interval = random.choice([0.002, 0.004, 0.008])
        start = random.choice([0, 0, -11, -7.3, 25, 140.6]) + 5000 * (regime == "late")
        time = (start + np.arange(random.integers(70, 330))) * interval
        widest = random.choice([300, 1500, 3000]) * interval / 0.004
        offset = random.uniform(-widest, widest, random.choice([1, 2, 7, 14, 21]))
        if len(offset) > 2:
            offset[random.permutation(len(offset))[:4]] = 0, np.nan, widest / 3, widest / 3
        slowness = np.sort(random.uniform(1 / 6000, 1 / 1400, random.integers(3, 8)))
        p = slowness**2 - (regime == "upward") * slowness.mean() ** 2
        return cls(time, offset, p[:: random.choice([1, -1])], random)

    def noise(self, rows, count=GATHERS):
        return band_limited(self.random, (count, len(rows), len(self.time)))

    def transform(self, **options):
        return velflow.VelocityTransform(self.time, self.offset, slowness_squared=self.p, **options)

    def semblance(self, gathers, **options):
        return velflow.semblance(
            gathers, self.time, self.offset, slowness_squared=self.p, **options
        )


def dense(seed, regime="ordinary"):
    """Random geometry with so many traces and rows that partial stacks pay, up to two levels."""
    geometry = Geometry.draw(seed, regime)
    random, widest = geometry.random, np.nanmax(abs(geometry.offset))
    geometry.time = geometry.time[0] + np.diff(geometry.time)[0] * np.arange(400 + 17 * seed)
    geometry.offset = random.uniform(-widest, widest, 150).round(-(seed % 2))
    geometry.p = np.linspace(geometry.p[0], geometry.p[-1], 90)
    return geometry


def band_limited(random, shape):
    """Noise of unit variance, with a dominant period of ten samples."""
    wavelet = reference.ricker(np.arange(-12, 13), 0.1)
    white = random.standard_normal((*shape[:-1], shape[-1] + len(wavelet) - 1))
    windows = np.lib.stride_tricks.sliding_window_view(white, len(wavelet), axis=-1)
    return np.float32(windows @ wavelet / np.linalg.norm(wavelet))


def tolerance(method, footprint=None, smooth=False, **_):
    """Where a sample goes wholly one way or the other, ties fall either way."""
    ties = method == "velsimp" or footprint == "nearest" or (method == "pixel" and not smooth)
    return 3e-2 if ties else 1e-3


def check_linear(geometry, options, gathers, panels=None):
    """Both ways against float64, and the dot test, for the first gather and for the last."""
    panels = geometry.noise(geometry.p, len(gathers)) if panels is None else panels
    operator, axes = geometry.transform(**options), (geometry.time, geometry.offset, geometry.p)
    summed, sprayed = operator.adjoint(gathers), operator.forward(panels)
    for n in {0, len(gathers) - 1}:
        error = relative_error(summed[n], reference.adjoint(gathers[n], *axes, **options))
        assert error < tolerance(**options), f"the adjoint of gather {n} is off by {error:.2g}"
        error = relative_error(sprayed[n], reference.forward(panels[n], *axes, **options))
        assert error < tolerance(**options), f"the forward of panel {n} is off by {error:.2g}"
    check_transposed(gathers, panels, summed, sprayed)


def check_transposed(gathers, panels, summed, sprayed):
    for arrays in zip(gathers, panels, summed, sprayed, strict=True):
        d, m, adjoint_d, forward_m = (array.astype(float).ravel() for array in arrays)
        mismatch = abs(forward_m @ d - m @ adjoint_d)
        assert mismatch <= 1e-5 * np.linalg.norm(forward_m) * np.linalg.norm(d), "the dot test"


def check_coherence(geometry, gathers=None, **options):
    gathers = geometry.noise(geometry.offset) if gathers is None else gathers
    axes = geometry.time, geometry.offset
    panels = geometry.semblance(gathers, **options)
    assert panels.min() >= 0 and panels.max() <= 1
    for n in {0, len(gathers) - 1}:
        expected = reference.coherence(gathers[n], *axes, geometry.p, **options)
        error = relative_error(panels[n], expected)
        assert error < 1e-3, f"the coherence of gather {n} is off by {error:.2g}"
