"""`scan` gives the transforms' own results, wherever a gather lies in whatever dataset."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import gathers_of, noise_gathers, with_unreadable_samples
from velflow.operators.synthetic import SyntheticSurvey

VELOCITY = np.arange(1500.0, 2000, 50)
RAGGED = noise_gathers([5, 1, 0, 4] * 5 + [40] + [5] * 19, samples=90)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return velflow.write(RAGGED, tmp_path_factory.mktemp("scan") / "gathers.zarr")


def scan(gathers, **parameters):
    return velflow.scan(gathers, velocity=VELOCITY, **parameters)


def panel(gathers, method="sum", **options):
    """The array interface's panel of all the traces of `gathers` together."""
    offset = gathers.offset.values.ravel()
    live = np.isfinite(offset)
    traces = gathers.amplitude.values.reshape(len(offset), -1)[live]
    time = gathers.time.values
    if "semblance" in method:
        return velflow.semblance(
            traces, time, offset[live], velocity=VELOCITY, method=method, **options
        )
    operator = velflow.VelocityTransform(
        time, offset[live], velocity=VELOCITY, method=method, **options
    )
    return operator.adjoint(traces)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-4 * np.abs(np.asarray(expected)).max())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("semblance", {"window": 0.02, "stretch": 2, "min_fold": 3}),
        ("ab_semblance", {}),
        ("veltran", {"weighting": "analysis", "reference_velocity": 1700, "spacing": 25}),
        ("veltran", {}),
        ("velsimp", {}),
        ("sum", {"footprint": "box", "antialias": 2}),
        ("pixel", {"smooth": True}),
    ],
)
def test_each_method_and_option_reaches_the_transform(stored, method, options):
    cube = scan(stored, method=method, **options).compute()
    for cmp in (101, 104, 121, 140):
        assert_close(cube.spectrum.sel(cmp=cmp), panel(RAGGED.sel(cmp=cmp), method, **options))
    assert not cube.spectrum.sel(cmp=103).any()
    assert cube.spectrum.attrs["method"] == method


@pytest.mark.parametrize("units", ["m", "ft"])
def test_the_default_scan_peaks_at_the_true_velocities(units):
    survey = SyntheticSurvey(cmps=2, fold=40, samples=600, noise=0.5, units=units)
    cube = velflow.scan(gathers_of(survey)).compute()
    assert cube.velocity.units == f"{units}/s"
    truth = survey.truth(1)
    found = cube.spectrum[1].sel(time=truth.time, method="nearest").idxmax("velocity")
    np.testing.assert_allclose(found[1:], truth.stacking_velocity[1:], rtol=0.02)
    steps = -np.diff(cube.slowness)
    np.testing.assert_allclose(steps, steps[0])
    assert 0.9 < steps[0] * survey.offset(0).max() * 25 * 4 <= 1


def test_scan_is_lazy(stored):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("scan computed")):
        gathers = with_unreadable_samples(stored).sel(cmp=slice(105, 130))
        cube = velflow.scan(gathers, supergather=3, every=2)
    assert cube.spectrum.chunks is not None


@pytest.mark.parametrize(
    "change",
    [
        lambda g: g.compute(),
        lambda g: g.chunk(cmp=7, trace=11, time=50),
        lambda g: g.transpose("time", "cmp", "trace").isel(cmp=slice(None, None, -1)),
        lambda g: g.where(g.offset.notnull()),
        lambda g: g.astype(float).drop_vars(["fold", "max_offset"]),
        lambda g: g.amplitude,
    ],
)
def test_the_form_of_the_dataset_does_not_matter(stored, change):
    np.testing.assert_array_equal(scan(change(stored)).spectrum, scan(stored).spectrum)


def test_a_single_gather_and_shared_offsets(stored):
    np.testing.assert_array_equal(
        scan(stored.sel(cmp=121)).spectrum, scan(stored).spectrum.sel(cmp=[121])
    )
    gathers = gathers_of(cmps=3, fold=5, samples=200)
    shared = gathers.assign_coords(offset=("trace", gathers.offset.values[0].astype(int)))
    xr.testing.assert_equal(scan(shared).compute(), scan(gathers).compute())


def test_padding_is_never_fetched(stored):
    fetched = []

    def noted(values, block_id=None):
        fetched.append(block_id)
        return values

    data = stored.amplitude.data
    assert data.numblocks[1] == 8
    watched = stored.amplitude.copy(data=data.map_blocks(noted, meta=data._meta))
    scan(stored.assign(amplitude=watched)).spectrum[0].compute()
    assert fetched == [(0, 0, 0)]


def test_a_bad_sample_does_not_poison_its_panel():
    spoilt, zeroed = RAGGED.copy(deep=True), RAGGED.copy(deep=True)
    spoilt.amplitude[0, 1, 40:42], zeroed.amplitude[0, 1, 40:42] = [np.nan, np.inf], 0
    np.testing.assert_array_equal(scan(spoilt).spectrum, scan(zeroed).spectrum)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_supergathers_cross_chunk_borders_and_stop_at_gaps(stored, size):
    line = stored.drop_sel(cmp=[130, 131])
    cube = scan(line, method="sum", supergather=size).compute()
    for cmp in (101, 116, 117, 121, 129, 132, 140):
        members = line.sel(cmp=slice(cmp - (size - 1) // 2, cmp + size // 2)).compute()
        assert_close(cube.spectrum.sel(cmp=cmp), panel(members))


def test_supergathers_and_every_in_3d():
    inline, crossline = np.mgrid[10:15, 200:216:2].reshape(2, -1)
    survey = noise_gathers([3] * 40, samples=90).assign_coords(
        inline=("cmp", inline), crossline=("cmp", crossline)
    )
    survey = survey.drop_isel(cmp=[9, 10]).chunk(cmp=8)
    cube = scan(survey, supergather="3x5", every="2x3").compute()
    assert list(zip(cube.inline.values, cube.crossline.values, strict=True)) == [
        (line, column) for line in (10, 12, 14) for column in (200, 206, 212)
    ]
    for centre in cube.spectrum:
        near = (abs(survey.inline - centre.inline) <= 1) & (
            abs(survey.crossline - centre.crossline) <= 4
        )
        assert_close(centre, panel(survey.isel(cmp=near.values), "semblance"))


def test_ranges_and_steps_select_from_the_whole(stored):
    whole = scan(stored).spectrum
    part = scan(stored, every=3, time_range="0.1:0.3", time_step=0.012).spectrum
    xr.testing.assert_equal(part, whole[::3, :, ::3].sel(time=slice(0.1, 0.3)))

    mirrored = RAGGED.assign_coords(offset=-RAGGED.offset).sel(cmp=121)
    kept = mirrored.isel(trace=(mirrored.offset <= -100) & (mirrored.offset >= -250))
    assert_close(scan(mirrored, method="sum", offset_range="100:250").spectrum[0], panel(kept))


@pytest.mark.parametrize("scale", [1e-20, 1e14])
def test_gains_are_what_they_say(scale):
    gather = RAGGED.sel(cmp=101) * np.float32(scale)
    gather["amplitude"] = gather.amplitude.where(gather.time > 0.05, 0)
    gained = gather.astype(float) * gather.time**2
    assert_close(scan(gather, method="sum", time_power=2).spectrum[0], panel(gained))
    power = (gained**2).where(gained != 0).rolling(time=21, center=True, min_periods=1).mean()
    balanced = (gained / np.sqrt(power)).fillna(0)
    assert_close(scan(gather, method="sum", time_power=2, agc=0.08).spectrum[0], panel(balanced))


@pytest.mark.parametrize(("quantity", "power"), [("slowness", -1), ("slowness_squared", -2)])
def test_an_axis_can_be_respaced(stored, quantity, power):
    cube = velflow.scan(stored, velocity="1500:2000:10", uniform_in=quantity)
    np.testing.assert_allclose(cube.velocity**power, np.linspace(1500.0**power, 2000.0**power, 51))


def test_a_falling_axis_is_stored_rising(stored):
    xr.testing.assert_equal(velflow.scan(stored, velocity=VELOCITY[::-1]), scan(stored))


def test_negative_slowness_squared_focuses_an_upward_curve(tmp_path):
    time, offset = np.arange(300) * 0.004, np.arange(50.0, 1001, 50)
    delay = np.pi * 25 * (time - np.sqrt(0.8**2 - 2e-7 * offset[:, None] ** 2))
    gather = xr.Dataset(
        {"amplitude": (("trace", "time"), (1 - 2 * delay**2) * np.exp(-(delay**2)))},
        {"time": time, "offset": ("trace", offset)},
    )
    with pytest.warns(velflow.VelflowWarning, match="gaps"):
        cube = velflow.scan(gather, method="sum", slowness_squared="-4e-7:4e-7:1e-8")
    cube = velflow.write(cube, tmp_path / "cube.zarr").compute()
    peak = cube.spectrum[cube.spectrum.argmax(...)]
    assert (peak.slowness_squared, peak.time) == (-2e-7, 0.8)
    assert np.array_equal(cube.velocity.isnull(), cube.slowness_squared <= 0)


@pytest.mark.parametrize(
    ("name", "first", "last", "step", "more"),
    [
        ("velocity", 1000, 4000, 500, {}),
        ("velocity", 1000, 4000, 1000, {"uniform_in": "slowness"}),
        ("slowness_squared", -1e-7, 4e-7, 5e-8, {}),
        ("slowness_squared", 1e-8, 4e-7, 1e-7, {}),
    ],
)
def test_an_axis_with_gaps_gets_one_warning_and_a_step_that_has_none(
    stored, name, first, last, step, more
):
    with pytest.warns(velflow.VelflowWarning, match="gaps") as caught:
        velflow.scan(stored, **{name: f"{first}:{last}:{step}"}, **more)
    assert len(caught) == 1
    advised = float(str(caught[0].message).split("A step of ")[1].split()[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        velflow.scan(stored, **{name: f"{first}:{last}:{advised}"}, **more)
        velflow.scan(stored, method="pixel", **{name: f"{first}:{last}:{step}"})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"velocity": "4000:1500:25"}, "reversed; write 1500:4000:25"),
        ({"velocity": "0:4000:25"}, "must be positive"),
        ({"velocity": [-1500, 2000]}, "must be positive"),
        ({"velocity": "1500:4000:0"}, "step must be positive"),
        ({"velocity": "1500:4000"}, "FIRST:LAST:STEP"),
        ({"velocity": "1500:4000:1e-9"}, "over the limit"),
        ({"velocity": [1500, 1700, 1600]}, "all rise or all fall"),
        ({"velocity": [1500, np.nan]}, "finite"),
        ({"velocity": []}, "between 1 and"),
        ({"velocity": "1500", "slowness_squared": "1e-7"}, "only one of"),
        ({"velocty": "1500"}, "Did you mean `velocity`"),
        ({"method": "radon"}, "should be 'semblance'"),
        ({"antialias": 0}, "`antialias` does not apply to `method` semblance"),
        ({"method": "sum", "window": 0.1}, "`window` does not apply to `method` sum"),
        ({"method": "sum", "weighting": "modeling"}, "weighting"),
        ({"agc": 500}, "seconds, not milliseconds"),
        ({"time_step": 0.01}, "whole number of samples"),
        ({"time_range": "5:6"}, "traces run from 0 to 0.356 s"),
        ({"offset_range": "5000:"}, "leaves no trace"),
        ({"offset_range": "-100:100"}, "absolute"),
        ({"supergather": "3x3"}, "2-D line"),
        ({"every": 0}, "at least 1"),
    ],
)
def test_bad_parameters_are_explained(stored, parameters, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.scan(stored, **parameters)


def test_unfit_gathers_are_explained(stored):
    with pytest.raises(
        velflow.VelflowError, match="holds a velocity cube, but this step needs gathers"
    ):
        velflow.scan(scan(stored))
    with pytest.raises(velflow.VelflowError, match="no offsets"):
        velflow.scan(RAGGED.assign_coords(offset=RAGGED.offset * 0))
