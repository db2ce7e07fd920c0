"""What the docs say of weights, antialiasing and iteration, with figures measured in float64."""

import numpy as np
import pytest
import scipy.sparse.linalg

from tests import reference
from tests.reference import event, relative_error, ricker
from velflow import VelocityTransform
from velflow.operators.conditioning.gains import automatic_gain
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.axes import default_count, gap_slowness
from velflow.operators.transforms.half_derivative import half_derivative

TIME = np.arange(500) * 0.004
OFFSET = np.arange(25.0, 1501, 25)
VELOCITY = 1 / np.linspace(1 / 4000, 1 / 1400, 60)
EVENTS = {50: 0.5, 35: 0.8, 22: 1.1, 10: 1.5}


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize(
    ("weighting", "of_data", "of_panel"), [("modeling", 0.82, 0.30), ("pseudounitary", 0.93, 0.39)]
)
def test_the_pseudounitary_weight_brings_veltran_nearer_to_unitary(weighting, of_data, of_panel):
    operator = VelocityTransform(TIME, OFFSET, velocity=VELOCITY, weighting=weighting)
    panel = np.zeros(operator.dims)
    for row, tau in EVENTS.items():
        panel[row] = ricker(TIME - tau)
    gather = operator.forward(panel)
    back = operator.adjoint(gather)
    assert correlation(gather, operator.forward(back)) == pytest.approx(of_data, abs=0.01)
    assert correlation(panel, back) == pytest.approx(of_panel, abs=0.01)


@pytest.mark.parametrize(("antialias", "expected"), [(0, 0.030), (1, 0.002)])
def test_antialiasing_pays_even_on_aliased_data(antialias, expected):
    offset = np.arange(100.0, 1501, 100)
    operator = VelocityTransform(TIME, offset, velocity=VELOCITY, antialias=antialias)
    panel = operator.adjoint(event(TIME, offset, 1.2, 3500**-2))
    artefacts = panel[VELOCITY < 2000][:, TIME < 1.1]
    level = np.sqrt(np.mean(artefacts**2)) / np.abs(panel).max()
    assert level == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize(("iterations", "expected"), [(1, 0.60), (10, 0.057), (30, 0.022)])
def test_iteration_recovers_the_data(iterations, expected):
    gather = sum(event(TIME, OFFSET, tau, VELOCITY[row] ** -2) for row, tau in EVENTS.items())
    operator = VelocityTransform(TIME, OFFSET, velocity=VELOCITY, weighting="modeling", antialias=0)
    panel = scipy.sparse.linalg.lsqr(operator, gather.ravel(), iter_lim=iterations)[0]
    residual = relative_error(operator.matvec(panel), gather.ravel())
    assert residual == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_half_derivative_is_within_1e_4_of_the_convolution(transposed):
    traces = np.random.default_rng(0).standard_normal((3, 3000), np.float32)
    expected = reference.half_derivative(traces, transposed)
    assert relative_error(half_derivative(traces, transposed=transposed), expected) < 1e-4


def test_an_axis_even_in_velocity_needs_four_to_five_times_the_values_over_the_default_range():
    counts = [
        default_count(1300, 6000, q, gap_slowness(3000, 25)) for q in ("velocity", "slowness")
    ]
    assert 4 < counts[0] / counts[1] < 5


def test_agc_lifts_nothing_by_more_than_100_decibels_against_the_peak():
    trace = np.float32([[1] * 50 + [1e-9] * 150])
    gained = automatic_gain(GatherBlock(trace, np.zeros(1), np.array([0, 1])), 10).amplitude[0]
    assert gained[-1] / gained[0] / 1e-9 == pytest.approx(1e5, rel=0.01)
