import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg
import xarray as xr

import velflow
from tests import reference
from tests.datasets import noise_gathers
from tests.reference import event, relative_error
from velflow._errors import InputError
from velflow.operators.time_axis import TimeAxis
from velflow.operators.transforms.fast import FastOperator
from velflow.operators.transforms.fast_solver import FastSolver
from velflow.operators.transforms.solver import conjugate_gradients

TIME = np.arange(500) * 4000 / 1e6
OFFSET = np.arange(25, 1501, 25.0)
SLOWNESS = np.linspace(1 / 4000, 1 / 1400, 60)
AXIS = {"velocity": 1 / SLOWNESS}
EVENTS = [(50, 0.5), (35, 0.8), (22, 1.1), (10, 1.5)]
GATHER = sum(event(TIME, OFFSET, tau, SLOWNESS[index] ** 2) for index, tau in EVENTS)


def dataset(*gathers, offset=OFFSET):
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), np.float32(gathers))},
        {"time": TIME, "offset": ("trace", offset)},
    )


def peaks_at_one_second(cube):
    strength = abs(cube.spectrum[0].sel(time=slice(0.96, 1.04))).max("time").values
    found, _ = scipy.signal.find_peaks(strength / strength.max(), height=0.4, prominence=0.15)
    return cube.velocity.values[found].tolist()


def test_sparse_inversion_separates_events_that_least_squares_blurs():
    gathers = dataset(event(TIME, OFFSET, 1.0, 2000**-2) + event(TIME, OFFSET, 1.0, 2080**-2))
    axis = {"velocity": "1400:3000:20"}
    assert peaks_at_one_second(velflow.invert(gathers, **axis)) == [2000, 2080]
    assert len(peaks_at_one_second(velflow.invert(gathers, solver="least_squares", **axis))) == 1


@pytest.mark.parametrize("seed", range(3))
def test_invert_then_model_restores_a_missing_third(seed):
    missing = np.random.default_rng(seed).permutation(60) < 20
    cube = velflow.invert(dataset(GATHER[~missing], offset=OFFSET[~missing]), **AXIS)
    restored = velflow.model(cube, offset="25:1500:25").amplitude.values[0]
    assert relative_error(restored[missing], GATHER[missing]) < 0.15


def test_traces_of_zeros_are_missing_and_get_filled_on_the_default_axis():
    missing = np.random.default_rng(3).permutation(60) < 20
    cube = velflow.invert(dataset(GATHER * ~missing[:, None], 0 * GATHER)).compute()
    restored = velflow.model(cube).amplitude.values
    assert relative_error(restored[0, missing], GATHER[missing]) < 0.15
    assert cube.residual[0] == pytest.approx(
        relative_error(restored[0, ~missing], GATHER[~missing]), rel=1e-3
    )
    assert not restored[1].any() and cube.residual[1] == 0


@pytest.mark.parametrize("solver", ["sparse", "least_squares"])
def test_the_defaults_do_not_depend_on_scale(solver):
    scales = np.array([1, 1e-20, 1e14])
    cube = velflow.invert(dataset(*(s * GATHER for s in scales)), solver=solver, **AXIS).compute()
    assert cube.residual.max() < 0.1
    for panel, scale in zip(cube.spectrum.values.astype(float), scales, strict=True):
        assert relative_error(panel / scale, cube.spectrum[0]) < 1e-2


def test_weak_deep_events_are_fitted_beneath_strong_shallow_ones():
    deep = 0.01 * event(TIME, OFFSET, 1.6, 2800**-2)
    cube = velflow.invert(dataset(event(TIME, OFFSET, 0.4, 2000**-2) + deep), **AXIS)
    assert relative_error(velflow.model(cube).amplitude[0, :, 375:], deep[:, 375:]) < 0.2


@pytest.mark.parametrize("scale", [1, 1e-20, 1e14])
def test_the_fast_solver_restores_missing_traces_and_tells_its_residual(scale):
    missing = np.random.default_rng(4).permutation(60) < 20
    gathers = dataset(scale * GATHER[~missing], 0 * GATHER[~missing], offset=OFFSET[~missing])
    cube = velflow.invert(gathers, fast=True, **AXIS).compute()
    recorded, restored = (
        velflow.model(cube, offset=offset).amplitude.values.astype(float) / scale
        for offset in (None, "25:1500:25")
    )
    assert relative_error(restored[0, missing], GATHER[missing]) < 0.15
    assert cube.residual[0] == pytest.approx(relative_error(recorded[0], GATHER[~missing]), 1e-3)
    assert not restored[1].any() and cube.residual[1] == 0


@pytest.mark.parametrize(("damping", "iterations"), [(2, 8), (300, 3000)])
def test_the_fast_solver_agrees_with_scipy_even_long_past_convergence(damping, iterations):
    options = {"weighting": "modeling", "antialias": 0, "fast": True}
    operator, data = velflow.VelocityTransform(TIME, OFFSET, **AXIS, **options), np.float32(GATHER)
    expected = scipy.sparse.linalg.lsqr(operator, data.ravel(), damping, iter_lim=iterations)[0]
    solver = FastSolver(FastOperator(TimeAxis.of(TIME), SLOWNESS**2, OFFSET, 0), data, 60)
    found = solver.fit(np.ones(1, np.float32), float(damping**2), iterations)
    assert relative_error(found.ravel(), expected) < 1e-3


def test_the_solver_agrees_with_scipy():
    operator = velflow.VelocityTransform(TIME, OFFSET, **AXIS, weighting="modeling", antialias=0)
    data = np.float32(GATHER)
    expected = scipy.sparse.linalg.lsqr(operator, data.ravel(), damp=2, iter_lim=8)[0]
    found = conjugate_gradients(operator, data[None], np.float32(1), np.float32(4), 8)
    assert relative_error(found.ravel(), expected) < 1e-3


def test_iterating_long_past_convergence_does_no_harm():
    gathers = noise_gathers([4])
    options = {"solver": "least_squares", "velocity": [1500, 1600, 1700], "damping": 1}
    converged, long = (velflow.invert(gathers, iterations=n, **options) for n in (60, 3000))
    assert relative_error(long.spectrum, converged.spectrum) < 1e-3


def test_a_cmp_does_not_depend_on_its_neighbours():
    noise = np.random.default_rng(0).standard_normal((5, *GATHER.shape))
    gathers = dataset(*(GATHER + 0.1 * noise))
    together = velflow.invert(gathers, iterations=10, **AXIS).spectrum[2]
    alone = velflow.invert(gathers.isel(cmp=[2]), iterations=10, **AXIS).spectrum[0]
    np.testing.assert_array_equal(together, alone)


def test_model_reuses_the_stored_method_and_spacing_on_ragged_gathers(tmp_path):
    gathers, velocity = noise_gathers([5, 0, 2, 7]), np.arange(1500, 3000, 100.0)
    options = {"weighting": "analysis", "antialias": 0.5, "reference_velocity": 2000}
    cube = velflow.scan(gathers, method="veltran", velocity=velocity, **options)
    cube = velflow.write(cube, tmp_path / "cube.zarr")
    recorded = velflow.write(velflow.model(tmp_path / "cube.zarr"), tmp_path / "recorded.zarr")
    new = velflow.write(velflow.model(cube, offset=[300, -200, 100]), tmp_path / "new.zarr")
    np.testing.assert_array_equal(recorded.offset, gathers.offset)
    assert new.offset[1].values.tolist() == [100, -200, 300] and (new.fold == 3).all()
    assert not recorded.amplitude[0, 5:].any()
    for result, fold in ((recorded, 5), (new, 3)):
        expected = reference.forward(
            cube.spectrum[0].values,
            gathers.time.values,
            result.offset.values[0, :fold],
            velocity**-2,
            spacing=reference.spacing_of(gathers.offset[0, :5]),
            **options,
        )
        assert relative_error(result.amplitude[0, :fold], expected) < 1e-3


def test_a_cube_muted_with_where_models_what_is_left():
    cube = velflow.invert(dataset(GATHER), **AXIS)
    fast = cube.assign(spectrum=cube.spectrum.where(cube.velocity > 2800))
    expected = event(TIME, OFFSET, 1.5, SLOWNESS[10] ** 2)
    assert relative_error(velflow.model(fast).amplitude[0], expected) < 0.1


def test_unfit_cubes_and_options_are_explained():
    gathers = noise_gathers([4])
    with pytest.raises(InputError, match=r"semblance.*velflow invert"):
        velflow.model(velflow.scan(gathers))
    cube = velflow.scan(gathers, method="veltran")
    with pytest.raises(InputError, match="`offset`"):
        velflow.model(cube.drop_vars("offset"))
    with pytest.raises(InputError, match="spacing"):
        velflow.model(cube.drop_vars("spacing"))
    with pytest.raises(InputError, match="which transform"):
        velflow.model(cube.drop_attrs())
    with pytest.raises(InputError, match="`antialias` 1"):
        velflow.invert(gathers, reference_velocity=2000)
    with pytest.raises(InputError, match="`threshold` does not apply"):
        velflow.invert(gathers, solver="least_squares", threshold=1)
