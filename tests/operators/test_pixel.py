"""The pixel-precise scan, and axes of negative slowness squared."""

import numpy as np
import pytest

from tests.kernels.cases import KERNELS
from tests.reference import event, relative_error
from velflow import VelocityTransform

TIME = (np.arange(90) - 5) * 0.004
OFFSET = np.array([0, -133.3, 71.9, 260.1, 260.1])
GATHER = np.random.default_rng(0).standard_normal((len(OFFSET), len(TIME)))


def pixel(p, **options):
    operator = VelocityTransform(TIME, OFFSET, slowness_squared=p, method="pixel", **options)
    return operator.adjoint(GATHER)


@pytest.mark.parametrize("first", [0.61e-7, -2.17e-7])
def test_pixel_equals_the_literal_triple_loop(first):
    step = 0.47e-7
    expected = np.zeros((12, len(TIME)))
    for i, tau in enumerate(TIME):
        for trace, x in zip(GATHER, OFFSET, strict=True):
            for sample, t in zip(trace, TIME, strict=True):
                if tau >= 0 and t >= 0 and x != 0:
                    row = np.floor(((t**2 - tau**2) / x**2 - first) / step + 0.5)
                    if 0 <= row < len(expected):
                        expected[int(row), i] += sample
    assert relative_error(pixel(first + step * np.arange(12)), expected) < 1e-3


@pytest.mark.parametrize("rows", [2, 7, 400])
def test_on_a_wide_axis_no_sample_is_missed_or_counted_twice(rows):
    stack = np.where(TIME >= 0, GATHER[OFFSET != 0].sum(axis=0), 0)
    total = pixel(np.linspace(-3e-5, 3e-5, rows)).sum(axis=0)
    np.testing.assert_allclose(total, np.where(TIME >= 0, stack.sum(), 0), atol=1e-3)
    # With the first edge at p = 0, the samples that belong to a τ are those from it on.
    total = pixel((np.arange(rows) + 0.5) * 2.0 ** -round(15 + np.log2(rows))).sum(axis=0)
    later = np.cumsum(stack[::-1])[::-1]
    np.testing.assert_allclose(total, np.where(TIME >= 0, later, 0), atol=1e-3)


def test_smoothing_fills_the_bins_that_a_fine_axis_leaves_empty():
    p = np.linspace(1e-7, 2e-7, 200)
    assert (pixel(p)[:, 30] == 0).mean() > 0.5
    assert pixel(p, smooth=True)[:, 30].all()


@pytest.mark.parametrize("name", ["linear", "pixel", "smooth_pixel"])
def test_a_negative_slowness_squared_focuses_an_upward_curve(name):
    time, offset, p = np.arange(300) * 0.004, np.arange(50, 1001, 50), np.arange(-20, 21) * 2e-8
    operator = VelocityTransform(time, offset, slowness_squared=p, **KERNELS[name])
    panel = operator.adjoint(event(time, offset, 0.8, -2e-7))
    row, sample = np.unravel_index(panel.argmax(), panel.shape)
    assert (p[row], time[sample]) == pytest.approx((-2e-7, 0.8), rel=1e-9, abs=0)
