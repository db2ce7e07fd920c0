import re
import warnings

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import field_of, gathers_of, with_unreadable_samples
from tests.frames import ricker
from velflow.operators.synthetic import SyntheticSurvey

pytestmark = pytest.mark.filterwarnings("ignore:The axis has gaps")


def errors(field, survey):
    """The RMS relative errors at the reflectors: of stacking, and of interval velocity above."""
    field, found = field.compute(), []
    for index in range(survey.cmp_count):
        truth = survey.truth(index)
        at = field.isel(cmp=index).interp(time=truth.time)
        found.append(
            [
                at.stacking_velocity / truth.stacking_velocity - 1,
                at.interval_velocity / truth.interval_velocity - 1,
            ]
        )
    return np.sqrt(np.mean(np.square(found), axis=(0, 2)))


def layers(time, interval):
    """Each reflector's time, and the sum of v²·Δt down to it."""
    return np.array(time), np.cumsum(np.square(interval) * np.diff(time, prepend=0))


def gathers_with(events, cmps=3, noise=1.0):
    """Gathers of (time, velocity, amplitude) events, with noise in the wavelet's band."""
    time, offset = np.arange(900) * 0.004, np.arange(100.0, 3001, 50)
    clean = sum(a * ricker(time - np.hypot(t, offset[:, None] / v), 25) for t, v, a in events)
    white = np.random.default_rng(0).standard_normal((cmps, *clean.shape))
    band = np.apply_along_axis(np.convolve, 2, white, ricker(time[:61] - 0.12, 25), "same")
    amplitude = clean + band * noise * clean.std() / band.std()
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), amplitude)},
        {"time": time, "offset": ("trace", offset)},
    )


def picked_at(gathers, time, **parameters):
    field = velflow.pick(velflow.scan(gathers), **parameters).compute()
    return field.stacking_velocity.interp(time=time).values


@pytest.fixture(scope="module")
def survey():
    return SyntheticSurvey(cmps=40, fold=30, offset_step=100, samples=750, noise=1, seed=3)


@pytest.fixture(scope="module")
def cube(survey):
    return velflow.scan(gathers_of(survey)).compute()


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({"cmps": 12, "noise": 1}, (0.0007, 0.003, 0.99)),
        (
            {"cmps": 4, "lines": 3, "noise": 1, "units": "ft", "irregular": True, "seed": 1},
            (0.0007, 0.0035, 0.992),
        ),
        ({"cmps": 1, "noise": 1, "seed": 2}, (0.0009, 0.0045, 0.992)),
        ({"cmps": 3}, (0.005, 0.04, 0.965)),
        ({"cmps": 12, "noise": 1, "multiples": True, "seed": 1}, (0.0008, 0.003, 0.993)),
    ],
)
def test_velocities_and_stack_power_are_near_the_truth(options, limits):
    survey = SyntheticSurvey(**options)
    gathers = gathers_of(survey)
    field = velflow.pick(velflow.scan(gathers)).compute()
    stacking, interval = errors(field, survey)
    assert stacking < limits[0]
    assert interval < limits[1]
    assert field.stacking_velocity.units == f"{survey.units}/s"
    ours, true = (
        velflow.stack(gathers, picks=p).amplitude.values for p in (field, field_of(survey))
    )
    assert np.square(ours).sum() > limits[2] * np.square(true).sum()


def test_picks_follow_lateral_change_and_fall_between_axis_values(survey, cube):
    change = survey.truth(39).stacking_velocity / survey.truth(0).stacking_velocity - 1
    assert np.abs(change).max() > 0.02
    assert errors(velflow.pick(cube), survey)[0] < 0.003
    # Rounding to this axis would alone leave an error of 0.7%.
    coarse = velflow.scan(gathers_of(survey), velocity="1400:3400:50", time_step=0.012)
    assert errors(velflow.pick(coarse), survey)[0] < 0.004


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ab_semblance"},
        {"slowness_squared": np.linspace(-2e-8, 5.5e-7, 200)},
        {"supergather": 3, "offset_range": ":2000", "time_range": "0.2:2.9", "stretch": 1.8},
    ],
)
def test_any_cube_of_coherence_will_do(options):
    survey = SyntheticSurvey(cmps=5, fold=40, samples=750, noise=1)
    assert errors(velflow.pick(velflow.scan(gathers_of(survey), **options)), survey)[0] < 0.01


def test_a_bare_array_and_a_linear_cube_are_accepted(survey, cube):
    bare = cube.spectrum.reset_coords(drop=True).drop_attrs().sel(velocity=slice(None, 4000))
    assert errors(velflow.pick(bare), survey)[0] < 0.01
    with pytest.warns(velflow.VelflowWarning, match="holds sum, not coherence"):
        field = velflow.pick(velflow.scan(gathers_of(survey) * 1e14, method="sum"))
    assert errors(field, survey)[0] < 0.02


@pytest.mark.parametrize("background", [0, 0.1])
def test_an_unbroken_ridge_is_followed_all_the_way(background):
    time, velocity = np.arange(750) * 0.004, np.arange(1400.0, 4000, 25)
    true = 1600 + 450 * time + 80 * np.sin(2 * time)
    noise = background * np.random.default_rng(0).random((len(velocity), len(time)))
    panel = 0.8 * np.exp(-(((velocity[:, None] - true) / 90) ** 2)) + noise
    spectrum = xr.DataArray(panel, {"velocity": velocity, "time": time}, name="spectrum")
    found = velflow.pick(spectrum).stacking_velocity.values[0]
    clear_of_corners = (time > 0.3) & (time < 2.9)
    np.testing.assert_allclose(found[clear_of_corners], true[clear_of_corners], rtol=0.005)


def test_strong_multiples_and_peg_legs_do_not_draw_the_picks():
    time, total = layers([0.5, 0.9, 1.4, 1.9, 2.5, 3.1], [1500, 1900, 2300, 2700, 3100, 3600])
    velocity = np.sqrt(total / time)
    events = [(0.5 * bounce, 1500, (-0.85) ** (bounce - 1)) for bounce in range(1, 8)]
    for t, y, v in list(zip(time, total, velocity, strict=True))[1:]:
        events += [(t, v, 0.35), (t + 0.5, np.sqrt((y + total[0]) / (t + 0.5)), -0.25)]
    np.testing.assert_allclose(picked_at(gathers_with(events), time) / velocity, 1, atol=0.02)


@pytest.mark.parametrize(
    "interval",
    [[2000] * 5, [2800, 4200, 5200, 5800, 6200], [1800, 3200, 2000, 2100, 3800]],
    ids=["constant", "fast land", "inversion"],
)
def test_earths_unlike_a_marine_one(interval):
    time, total = layers([0.5, 1.0, 1.6, 2.2, 3.0], interval)
    velocity = np.sqrt(total / time)
    gathers = gathers_with(zip(time, velocity, [1, -0.7, 0.6, 0.8, -0.5], strict=True))
    np.testing.assert_allclose(picked_at(gathers, time) / velocity, 1, atol=0.01)


def test_a_guide_chooses_among_ridges_and_stands_in_for_silence(tmp_path):
    gathers = gathers_with([(t, v, 1) for t in (1.0, 1.6, 2.2) for v in (1800, 3000)], cmps=2)
    for guide, expected in ((1700, 1800), (3200, 3000)):
        (tmp_path / "guide.csv").write_text(f"time_s,velocity_m_s\n0,{guide}\n3,{guide}\n")
        options = {"guide": tmp_path / "guide.csv", "corridor": 0.1}
        np.testing.assert_allclose(
            picked_at(gathers, [1, 1.6, 2.2], **options), expected, rtol=0.01
        )
        everywhere = picked_at(gathers, gathers.time.values, **options)
        assert np.abs(everywhere / guide - 1).max() < 0.1001
        np.testing.assert_allclose(picked_at(gathers * 0, [0, 2], **options), guide)


def test_the_limit_on_interval_velocity_keeps_out_an_event_that_would_break_it():
    gathers = gathers_with([(1.0, 2000, 1), (1.5, 2100, 1), (2.0, 3300, 0.8)])
    np.testing.assert_allclose(picked_at(gathers, 2.0), 3300, rtol=0.01)
    assert picked_at(gathers, 2.0, interval_range=":3500").max() < 2600


def test_confidence_is_high_at_events_and_low_without_them(survey, cube):
    confidence = velflow.pick(cube).confidence.compute().isel(cmp=20)
    time = survey.truth(20).time
    assert confidence.interp(time=time).min() > 0.4
    assert confidence.sel(time=slice(time[-1] + 0.3, None)).max() < 0.05
    noise = gathers_of(survey.model_copy(update={"noise": 1e5, "cmps": 9}))
    for gathers, most in ((noise, 0.15), (noise * 0, 0), (noise.isel(trace=[0]), 0)):
        field = velflow.pick(velflow.scan(gathers)).compute()
        assert field.confidence.max() <= most
        assert (field.interval_velocity > 0).all()
        assert np.isfinite(field.to_array()).all()


def test_dead_and_wild_cmps_take_their_neighbours_velocities(survey, cube):
    spoilt = cube.copy(deep=True)
    spoilt.spectrum[:12] = 0
    spoilt.spectrum[20] = np.nan
    spoilt.spectrum[30] = np.roll(cube.spectrum[30], 25, axis=0)
    field = velflow.pick(spoilt).compute()
    assert errors(field, survey)[0] < 0.01
    assert field.confidence[:8].max() == 0


@pytest.mark.parametrize("lines", [1, 4])
def test_the_result_does_not_depend_on_chunks_or_blocks(cube, lines, monkeypatch, tmp_path):
    if lines > 1:
        inline, crossline = np.divmod(np.arange(40), 40 // lines)
        cube = cube.assign_coords(inline=("cmp", inline), crossline=("cmp", crossline))
    cube = cube.drop_isel(cmp=[5, 17, 18])
    expected = velflow.pick(cube).compute()
    monkeypatch.setattr("velflow.graph.blocks.cmps_per_block", lambda *_: 4)
    found = velflow.write(velflow.pick(cube.chunk(cmp=7, velocity=50, time=300)), tmp_path / "f")
    xr.testing.assert_equal(found.reset_coords(drop=True), expected.reset_coords(drop=True))


def test_the_field_line_is_picked_as_published(public_data, tmp_path):
    gathers = velflow.ingest(public_data / "field" / "cdp601to610.su", tmp_path / "line.zarr")
    table = np.genfromtxt(public_data / "field" / "cdp601_picks.csv", delimiter=",", skip_header=1)
    _, time, published = table[(table[:, 1] > 0.6) & (table[:, 1] < 3.5)].T
    velocity = picked_at(gathers, time)
    assert velocity.shape == (10, 6)
    np.testing.assert_allclose(velocity[0], published, rtol=0.02)
    np.testing.assert_allclose(velocity[1:], velocity[:-1], rtol=0.015)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"corridor": 0.1}, "only with `guide`"),
        ({"frequency": 0.025}, "Give it in Hz"),
        ({"smooth_cmps": 4}, "must be odd"),
        ({"smooth_cmps": "3x3"}, "needs a 3-D survey"),
        ({"interval_range": "1.4:7"}, "lets no path through.*m/s"),
        ({"guide": "absent.csv"}, "does not exist"),
    ],
)
def test_unfit_parameters_are_refused(cube, parameters, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.pick(cube, **parameters)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_cube_of_a_few_times_about_an_event_is_picked(survey, cube, count):
    truth = survey.truth(0)
    first = int(np.searchsorted(cube.time, truth.time[2])) - count // 2
    field = velflow.pick(cube.isel(cmp=[0], time=slice(first, first + count)))
    np.testing.assert_allclose(field.stacking_velocity, truth.stacking_velocity[2], rtol=0.01)


def test_unfit_data_are_refused(survey, cube):
    with pytest.raises(velflow.VelflowError, match="at least 3 positive velocities"):
        velflow.pick(cube.isel(velocity=[4, 9]))
    with pytest.raises(velflow.VelflowError, match="output of `velflow scan`"):
        velflow.pick(field_of(survey))


def shrunk(gathers, factor):
    return gathers.assign_coords(time=gathers.time / factor, offset=gathers.offset / factor)


def shallow_gathers(time, offset, frequency, events):
    clean = sum(ricker(time - np.hypot(t, offset[:, None] / v), frequency) for t, v in events)
    noise = 0.1 * np.random.default_rng(0).standard_normal((3, *clean.shape))
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), clean + noise)},
        {"time": time, "offset": ("trace", offset)},
    )


def written(cube, path):
    """The picks of `cube` once stored, and the warnings on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field = velflow.write(velflow.pick(cube), path)
    return field, [str(each.message) for each in caught if each.category is velflow.VelflowWarning]


@pytest.mark.parametrize("factor", [0.25, 4, 10, 100])
def test_a_line_at_another_scale_has_the_same_velocities(survey, factor):
    gathers = gathers_of(survey.model_copy(update={"cmps": 5}))
    cube = velflow.scan(shrunk(gathers, factor))
    assert cube.spectrum.frequency == pytest.approx(25 * factor, rel=0.1)
    found, expected = velflow.pick(cube).compute(), velflow.pick(velflow.scan(gathers)).compute()
    np.testing.assert_allclose(found.stacking_velocity, expected.stacking_velocity, rtol=0.003)
    np.testing.assert_allclose(found.interval_velocity, expected.interval_velocity, rtol=0.03)
    np.testing.assert_allclose(found.confidence, expected.confidence, atol=0.05)


def test_a_cube_that_does_not_give_its_frequency_is_picked_at_any_scale(cube):
    bare = cube.spectrum.reset_coords(drop=True).drop_attrs()
    expected = velflow.pick(bare).stacking_velocity.values
    for given in ({}, {"frequency": 2500}):
        found = velflow.pick(bare.assign_coords(time=cube.time / 100), **given)
        np.testing.assert_allclose(found.stacking_velocity, expected, rtol=0.001)


def test_ordinary_data_keep_the_usual_frequency_and_window():
    gathers = gathers_of(cmps=2, fold=12, samples=300, frequency=70)
    assert velflow.scan(with_unreadable_samples(gathers)).spectrum.frequency == 25
    fine = gathers_of(cmps=2, fold=12, samples=1000, dt=0.001, frequency=35, noise=1)
    for each in (gathers, fine):
        usual = velflow.scan(each, frequency=25, window=0.04)
        np.testing.assert_array_equal(velflow.scan(each).spectrum, usual.spectrum)


@pytest.mark.parametrize(
    ("name", "options", "events"),
    [
        ("shallow_land", {"velocity_range": "300:2000"}, {0.04: 600, 0.07: 750, 0.1: 900}),
        ("short_streamer", {}, {0.008: 1480, 0.014: 1560}),
    ],
)
def test_shallow_surveys_are_picked(public_data, tmp_path, name, options, events):
    gathers = velflow.ingest(public_data / "reports" / f"{name}.sgy", tmp_path / "line.zarr")
    field, warned = written(velflow.scan(gathers, **options), tmp_path / "field")
    found = field.stacking_velocity.compute().interp(time=list(events))
    np.testing.assert_allclose(found / list(events.values()), 1, atol=0.03)
    assert not warned


LAND = (
    np.arange(400) * 0.0005,
    np.arange(1.5, 46, 1.5),
    150,
    [(0.05, 500), (0.09, 650), (0.14, 800)],
)
MARINE = np.arange(800) * 4e-5, np.arange(1.0, 25), 1500, [(0.012, 1490), (0.022, 1620)]


@pytest.mark.parametrize(
    ("line", "options"), [(LAND, {"velocity_range": "300:2000"}), (MARINE, {})]
)
def test_generated_shallow_surveys_are_picked(tmp_path, line, options):
    field, warned = written(velflow.scan(shallow_gathers(*line), **options), tmp_path / "field")
    time, velocity = np.transpose(line[-1])
    found = field.stacking_velocity.compute().interp(time=time)
    np.testing.assert_allclose(found / velocity, 1, atol=0.03)
    assert not warned


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("missed", "not from 1,300 to 6,000 m/s: change `velflow scan --velocity-range`"),
        ("noise", "traces are noise"),
        ("fold 1", "fold is at most 1.*--supergather"),
        ("corrected", "This cube is of gathers that have had NMO"),
    ],
)
def test_finding_little_draws_one_warning_with_the_cause(survey, tmp_path, case, cause, loaded):
    small = survey.model_copy(update={"cmps": 5})
    gathers = {
        "missed": lambda: shallow_gathers(*LAND),
        "noise": lambda: gathers_of(small.model_copy(update={"noise": 1e5})),
        "fold 1": lambda: gathers_of(small).isel(trace=[9]),
        "corrected": lambda: velflow.nmo(gathers_of(small), picks=field_of(small)),
    }[case]()
    cube = velflow.scan(gathers)
    if loaded:
        with pytest.warns(velflow.VelflowWarning, match=cause):
            velflow.pick(cube.load())
    _, (warning,) = written(cube, tmp_path / "field")
    assert re.search(cause, warning)


def test_good_data_draw_no_warning(cube, tmp_path):
    assert not written(cube, tmp_path / "loaded")[1]
    assert not written(cube.chunk(cmp=10), tmp_path / "lazy")[1]
