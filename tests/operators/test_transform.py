"""The linear transforms: traveltimes, options, hard data, solvers and bad input."""

import pickle

import numpy as np
import pytest
import scipy.sparse.linalg

import velflow
from tests import reference
from tests.kernels.cases import KERNELS, Geometry, band_limited, check_linear
from tests.reference import event, relative_error
from velflow import VelocityTransform
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.linear import (
    LinearMethod,
    adjoint_block,
    default_spacing,
    forward_block,
)
from velflow.operators.transforms.spreads import spreads

TIME = np.arange(301) * 0.004
OFFSET = np.arange(50.0, 1001, 50)
VELOCITY = np.arange(1500.0, 3001, 100)


# The pixel methods sample a bin rather than follow a curve: test_pixel.py has their times.
@pytest.mark.parametrize("start", [0, 0.25, -0.102])
@pytest.mark.parametrize("name", [name for name in KERNELS if "pixel" not in name])
def test_a_point_is_sprayed_to_its_analytic_times(name, start):
    time, offset = start + TIME, np.array([-900, -410, 170, 170, 655.5])
    velocity, options = np.array([1900, 2000, 2100]), KERNELS[name]
    panel = np.zeros((3, len(time)))
    panel[1] = np.exp(-(((time - time[150]) / 0.012) ** 2))
    gather = VelocityTransform(time, offset, velocity=velocity, **options).forward(panel)
    if options["method"] == "veltran":  # H·H is a first difference.
        gather = np.cumsum(reference.half_derivative(gather), axis=1)
    centres = gather @ time / gather.sum(axis=1)
    samples = 0.5 if name in ("nearest", "velsimp") else 0.1
    np.testing.assert_allclose(centres, np.hypot(time[150], offset / 2000), atol=samples * 0.004)


@pytest.mark.parametrize("start", [0, 0.252, -0.1])
@pytest.mark.parametrize("name", KERNELS)
def test_an_event_is_summed_to_its_time_and_velocity(name, start):
    time, offset = start + TIME, np.r_[-OFFSET, OFFSET[::3]]
    gather = event(time, offset, 0.6, 2000**-2, frequency=15)
    if KERNELS[name]["method"] == "veltran":  # Hᵀ·H is free of phase.
        gather = reference.half_derivative(gather)
    operator = VelocityTransform(time, offset, velocity=VELOCITY, **KERNELS[name])
    row, sample = np.unravel_index(operator.adjoint(gather).argmax(), operator.dims)
    assert (VELOCITY[row], time[sample]) == (2000, pytest.approx(0.6))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "veltran"},
        {"method": "veltran", "weighting": "modeling"},
        {"method": "veltran", "weighting": "analysis", "antialias": 0.4},
        {"method": "veltran", "reference_velocity": 2100},
        {"method": "veltran", "spacing": 12.5},
        {"method": "veltran", "spacing": 0},
        {"method": "veltran", "spacing": 30, "antialias": 100},
        {"method": "sum", "footprint": "box", "reference_velocity": 1800, "antialias": 2.5},
        {"method": "sum", "footprint": "box", "antialias": 0},
        {"method": "sum", "footprint": "triangle", "antialias": 0},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_options_agree_with_float64(options):
    for seed in range(20, 25):
        geometry = Geometry.draw(seed)
        check_linear(geometry, options, geometry.noise(geometry.offset, 1))


@pytest.mark.parametrize("name", KERNELS)
def test_long_traces_with_a_bias_keep_their_digits_at_any_scale(name):
    random = np.random.default_rng(0)
    p = np.array([3000, 2000, 1500.0]) ** -2
    geometry = Geometry(np.arange(6000) * 0.002, np.array([150, -700, 2900.0]), p, random)
    gather, panel = (band_limited(random, (1, 3, 6000)) + 10 for _ in range(2))
    for scale in 1e-20, 1e14:
        check_linear(geometry, KERNELS[name], gather * scale, panel * scale)


def test_the_reference_half_derivative_twice_is_a_first_difference():
    trace = np.random.default_rng(0).standard_normal((1, 50))
    twice = reference.half_derivative(reference.half_derivative(trace))
    np.testing.assert_allclose(twice, np.diff(trace, prepend=0), atol=1e-12)


def test_the_default_spacing_is_the_coarser_sides():
    assert default_spacing([-300, -100, 0, 25, 50, 50, np.nan]) == 150
    assert default_spacing([-100, 100]) == 0


def test_interleaved_patterns_are_found_and_each_gather_keeps_its_own_result():
    random = np.random.default_rng(0)
    patterns = [OFFSET[:6], OFFSET[:6] + 25, OFFSET[:9], OFFSET[:0]]
    offsets = [random.permutation(patterns[n % 4]) * random.choice([-1, 1]) for n in range(8)]
    offset, start = np.concatenate(offsets), np.cumsum([0, *map(len, offsets)])
    found = [spread.gathers.tolist() for spread in spreads(offset, start, np.zeros(8))]
    assert found == [[0, 4], [1, 5], [2, 6], [3, 7]]

    block = GatherBlock(band_limited(random, (len(offset), len(TIME))), offset, start)
    p, method = VELOCITY[:3] ** -2, LinearMethod("sum")
    panels = adjoint_block(block, TIME, p, method, np.zeros(8))
    sprayed = forward_block(panels, offset, start, TIME, p, method, np.zeros(8))
    for n, (gather, own) in enumerate(block):
        assert relative_error(panels[n], reference.adjoint(gather, TIME, own, p, "sum")) < 1e-3
        expected = reference.forward(panels[n], TIME, own, p, "sum")
        assert relative_error(sprayed[start[n] : start[n + 1]], expected) < 1e-3


def test_a_fold_too_large_for_one_pass_agrees_with_float64():
    random = np.random.default_rng(0)
    geometry = Geometry(TIME * 2, random.uniform(0, 3000, 900), VELOCITY[:1] ** -2, random)
    check_linear(geometry, KERNELS["linear"], geometry.noise(geometry.offset, 8))


def test_padding_takes_no_part_whatever_it_holds():
    gather, offset = np.ones((3, len(TIME))), [0, np.nan, 0]
    gather[1] = np.nan
    operator = VelocityTransform(TIME, offset, velocity=[2000], method="sum")
    assert (operator.adjoint(gather) == 2).all()
    assert operator.forward(np.ones(operator.dims))[:, 7].tolist() == [1, 0, 1]
    empty = VelocityTransform(TIME, [np.nan], velocity=[2000])
    assert not empty.adjoint(gather[:1]).any() and not empty.forward(gather[:1]).any()


def test_the_operator_runs_in_scipy_and_pylops_solvers_and_pickles():
    import pylops

    gather = event(TIME, OFFSET, 0.6, 2000**-2).ravel()
    used = VelocityTransform(TIME, OFFSET, velocity=VELOCITY, weighting="modeling", antialias=0)
    used.rmatvec(gather)
    operator = pickle.loads(pickle.dumps(used))
    for panel in (
        scipy.sparse.linalg.lsqr(operator, gather, iter_lim=30)[0],
        pylops.optimization.basic.cgls(operator, gather, niter=30, tol=0)[0],
    ):
        assert relative_error(operator.matvec(panel), gather) < 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": TIME[::-1]}, "must ascend"),
        ({"time": TIME**2}, "must be uniform"),
        ({"time": [0]}, "at least two"),
        ({"offset": [np.inf]}, "infinite"),
        ({"offset": [[1, 2]]}, "one-dimensional"),
        ({"offset": [1e200]}, "too large"),
        ({"velocity": [0, 1500]}, "must be positive"),
        ({"velocity": [np.nan]}, "must be finite"),
        ({"velocity": ["fast"]}, "real numbers"),
        ({"slowness_squared": [1e-7]}, "either velocity or slowness_squared"),
        ({"method": "radon"}, "sum or velsimp"),
        ({"footprint": "box"}, "must be triangle"),
        ({"method": "sum", "spacing": 25}, "spacing does not apply"),
        ({"method": "sum", "smooth": True}, "belongs to pixel"),
        ({"antialias": -1}, "at least 0"),
        ({"reference_velocity": 0}, "must be positive"),
        ({"method": "pixel", "velocity": [1500, 2500, 2000]}, "Sort the axis"),
    ],
)
def test_bad_parameters_are_explained(changes, message):
    with pytest.raises(velflow.VelflowError, match=message):
        VelocityTransform(**{"time": TIME, "offset": OFFSET, "velocity": VELOCITY} | changes)


@pytest.mark.parametrize(
    ("gather", "message"),
    [
        (np.ones((301, 20)), "Transpose it"),
        (np.full((20, 301), 1e300), "not finite in float32"),
        (np.ones((20, 301), complex), "real numbers"),
        (np.ma.masked_all((20, 301)), "masked"),
    ],
)
def test_bad_gathers_are_explained(gather, message):
    with pytest.raises(velflow.VelflowError, match=message):
        VelocityTransform(TIME, OFFSET, velocity=VELOCITY).adjoint(gather)
