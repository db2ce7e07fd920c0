"""The figures that the manual gives for the operators. Each is read from its page."""

import numpy as np
import pytest
import xarray as xr

import velflow
from tests import reference
from tests.land_lines import TIMES, VELOCITIES, LandLine
from tests.pages import documented
from tests.reference import event, relative_error, ricker
from velflow import VelocityTransform
from velflow.kernels.half_derivative import half_derivative
from velflow.operators.conditioning.gains import automatic_gain
from velflow.operators.gather_block import GatherBlock
from velflow.operators.sinc import sinc_weights, tap_lags

TIME = np.arange(500) * 0.004
OFFSET = np.arange(25.0, 1501, 25)
VELOCITY = 1 / np.linspace(1 / 4000, 1 / 1400, 60)
EVENTS = {50: 0.5, 35: 0.8, 22: 1.1, 10: 1.5}


def one_gather(amplitude, offset):
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), amplitude[None])},
        {"time": TIME, "offset": ("trace", offset)},
    )


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("weighting", ["modeling", "pseudounitary"])
def test_the_pseudounitary_weight_brings_veltran_nearer_to_unitary(weighting):
    (expected,) = documented("accuracy.md", f"{{}} with `{weighting}`")
    operator = VelocityTransform(TIME, OFFSET, velocity=VELOCITY, weighting=weighting)
    panel = np.zeros(operator.dims)
    for row, tau in EVENTS.items():
        panel[row] = ricker(TIME - tau)
    gather = operator.forward(panel)
    back = operator.adjoint(gather)
    assert correlation(gather, operator.forward(back)) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("antialias", [0, 1])
def test_antialiasing_pays_even_on_aliased_data(antialias):
    expected = documented("accuracy.md", "artefacts from {}% of the peak to {}%")[antialias]
    offset = np.arange(100.0, 1501, 100)
    operator = VelocityTransform(TIME, offset, velocity=VELOCITY, antialias=antialias)
    panel = operator.adjoint(event(TIME, offset, 1.2, 3500**-2))
    artefacts = panel[VELOCITY < 2000][:, TIME < 1.1]
    level = np.sqrt(np.mean(artefacts**2)) / np.abs(panel).max()
    assert 100 * level == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("wording", ["{} after {} iterations", "and {} after {} |"])
def test_iteration_recovers_the_data(wording):
    expected, iterations = documented("accuracy.md", wording)
    gather = sum(event(TIME, OFFSET, tau, VELOCITY[row] ** -2) for row, tau in EVENTS.items())
    options = {"solver": "least_squares", "damping": 0, "iterations": int(iterations)}
    cube = velflow.invert(one_gather(gather, OFFSET), velocity=VELOCITY, **options)
    residual = relative_error(velflow.model(cube).amplitude.values[0], gather)
    assert residual == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_half_derivative_is_near_the_convolution(transposed):
    (limit,) = documented("accuracy.md", "within {} of the convolution")
    traces = np.random.default_rng(0).standard_normal((3, 3000), np.float32)
    expected = reference.half_derivative(traces, transposed)
    assert relative_error(half_derivative(traces, transposed=transposed), expected) < limit


def test_an_axis_even_in_velocity_needs_more_values_over_the_default_range():
    least, most = documented("scan.md", "needs {} to {} times as many values")
    gathers = one_gather(np.ones((2, len(TIME))), [100.0, 3000])
    cubes = [velflow.scan(gathers, uniform_in=each) for each in ("velocity", None)]
    assert least < cubes[0].sizes["velocity"] / cubes[1].sizes["velocity"] < most


def test_the_sinc_of_nmo_is_accurate_over_its_band():
    limit, band = documented("accuracy.md", "{}% up to {}% of the Nyquist frequency")
    omega, fraction = np.linspace(0, np.pi * band / 100)[:, None], np.linspace(0, 1)
    read = np.exp(1j * omega * tap_lags(8)) @ sinc_weights(fraction, 8).T
    assert 100 * np.abs(read - np.exp(1j * omega * fraction)).max() < limit


def test_agc_has_a_largest_gain_against_the_peak():
    (decibels,) = documented("scan.md", "by more than {} dB")
    trace = np.float32([[1] * 50 + [1e-9] * 150])
    gained = automatic_gain(GatherBlock(trace, np.zeros(1), np.array([0, 1])), 10).amplitude[0]
    assert gained[-1] / gained[0] / 1e-9 == pytest.approx(10 ** (decibels / 20), rel=0.01)


def test_statics_as_long_as_the_spread_pass_for_moveout(tmp_path):
    static, most = documented("picking.md", "{} ms a station leave trusted picks up to {}% off")

    class Undulating(LandLine):
        @property
        def delays(self):
            return sum(static / 1e3 * np.sin(2 * np.pi * each / 48) for each in self.stations)

    path = Undulating(has_first_breaks=False).write(tmp_path / "line.sgy")
    field = velflow.autopick(velflow.ingest(path, tmp_path / "gathers.zarr"))
    field = field.sel(time=TIMES, method="nearest").compute()
    error = abs(field.stacking_velocity / VELOCITIES - 1).where(field.confidence >= 0.5)
    assert 100 * float(error.max()) == pytest.approx(most, abs=0.5)


def test_a_datum_far_above_the_ground_slows_the_best_hyperbola():
    wording = "{} m at {},000 m/s turns 1,{} m/s at {} s into about 1,{}"
    height, replacement, velocity, tau, expected = documented("datum.md", wording)
    offset, delay = OFFSET[OFFSET < 400], 2 * height / (1e3 * replacement)
    arrival = np.hypot(tau, offset / (1e3 + velocity)) + delay
    cube = velflow.scan(
        one_gather(ricker(TIME - arrival[:, None]), offset), method="sum", velocity="1100:2000:10"
    )
    best = cube.spectrum.sel(time=tau + delay, method="nearest").compute().idxmax("velocity")
    assert best.item() == pytest.approx(1e3 + expected, abs=20)
