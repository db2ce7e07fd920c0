"""CMPs are pooled by their distance, however they are numbered."""

import warnings

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import field_of, gathers_of, noise_gathers
from velflow.graph.survey_geometry import SurveyGeometry
from velflow.operators.synthetic import SyntheticSurvey
from velflow.store.schema import conform

# CMPs are 40 m apart, and velocities swell by 5% over 12 km.
LINE = SyntheticSurvey(cmps=600, fold=24, samples=500, offset_step=80, reflectors=4, noise=0.3)
EVERY_40TH = np.arange(0, 280, 40)
CLUSTERS = (np.arange(0, 210, 70)[:, None] + np.arange(3)).ravel()


def sparse_line(indices, numbers, placed):
    coordinates = {
        "cmp": numbers,
        "time": LINE.time,
        "offset": (("cmp", "trace"), np.array([LINE.offset(i) for i in indices])),
    }
    if placed:
        x, y = np.transpose([LINE.position(i) for i in indices])
        coordinates |= {"x": ("cmp", x), "y": ("cmp", y)}
    amplitude = np.stack([LINE.gather(i) for i in indices])
    return xr.Dataset({"amplitude": (("cmp", "trace", "time"), amplitude)}, coordinates)


def worst_error(field, indices):
    truths = map(LINE.truth, indices)
    return max(
        np.abs(np.interp(truth.time, LINE.time, row) / truth.stacking_velocity - 1).max()
        for truth, row in zip(truths, field.stacking_velocity.values, strict=True)
    )


@pytest.mark.parametrize("picker", [velflow.autopick, lambda g: velflow.pick(velflow.scan(g))])
@pytest.mark.parametrize(
    ("indices", "numbers", "placed"),
    [
        (EVERY_40TH, EVERY_40TH + 1, True),
        (EVERY_40TH, EVERY_40TH + 1, False),
        (EVERY_40TH, np.arange(7), True),
        (CLUSTERS, np.arange(9), True),
    ],
    ids=["every 40th", "without positions", "renumbered", "renumbered clusters"],
)
def test_distant_cmps_are_picked_apart(picker, indices, numbers, placed):
    assert worst_error(picker(sparse_line(indices, numbers, placed)), indices) < 0.01


def placed_at(x, y, **numbers):
    coordinates = {"x": x, "y": y} | numbers
    gathers = noise_gathers([8] * len(x)).assign_coords(
        {name: ("cmp", np.asarray(values)) for name, values in coordinates.items()}
    )
    return conform(gathers.assign_coords(offset=gathers.offset * 0 + np.linspace(100, 2000, 8)))


ROW, COLUMN = np.indices((6, 16)).reshape(2, -1)
STEPS = np.arange(7)


@pytest.mark.parametrize(
    ("gathers", "pooled"),
    [
        (placed_at(25 * COLUMN + 4000 * (COLUMN // 4), 25 * ROW, inline=ROW, crossline=COLUMN), 20),
        (
            placed_at(
                25 * COLUMN + 4000 * (ROW * COLUMN > 30), 25 * ROW, inline=ROW, crossline=COLUMN
            ),
            25,
        ),
        (placed_at(1000 * STEPS, 1000 * STEPS, inline=STEPS, crossline=STEPS), 1),
        (placed_at(480 * COLUMN, 480 * ROW), 1),
        (placed_at(np.where(STEPS == 3, 9.97e36, 25 * STEPS), 0 * STEPS), 5),
    ],
    ids=["patches", "a corner far away", "a diagonal", "a grid as one line", "a missing position"],
)
def test_numbers_that_mislead_pool_no_distant_cmps(gathers, pooled):
    geometry = SurveyGeometry(gathers)
    near = geometry.around(slice(None), geometry.narrowed(geometry.pair((5,), "")))
    assert (near.index >= 0).sum(axis=1).max() == pooled
    x = gathers.x.where(gathers.x < 1e30).values
    apart = np.where(near.index >= 0, x[near.positions[near.index]] - x[:, None], 0)
    assert np.nanmax(np.abs(apart)) <= 50


def test_patches_whose_numbers_run_on_share_no_analysis_location():
    gathers = placed_at(25 * COLUMN + 4000 * (COLUMN // 2), 25 * ROW, inline=ROW, crossline=COLUMN)
    geometry = SurveyGeometry(gathers)
    _, centres = geometry.tiles((9, 9), gathers.fold.values)
    assert set(COLUMN[centres] // 2) == set(range(8))


def test_a_cmp_with_a_stray_position_keeps_its_neighbours():
    x = np.where((ROW == 2) & (COLUMN == 7), 0, 5e5 + 25 * COLUMN)
    geometry = SurveyGeometry(placed_at(x, 25 * ROW, inline=ROW, crossline=COLUMN))
    assert (geometry.around(np.flatnonzero(x == 0), (3, 3)).index >= 0).all()


def test_every_finds_cmps_off_its_grid():
    gathers = placed_at([25, 0, 25], [0, 25, 25], inline=[1, 2, 2], crossline=[2, 1, 2])
    assert velflow.scan(gathers, every=5, velocity="1500:2000:250").sizes["cmp"] == 1


def test_a_thin_supergather_is_warned_of_as_its_positions_may_be_wrong():
    gathers = sparse_line(STEPS, STEPS, True).isel(trace=slice(None, None, 3))
    in_centimetres = gathers.assign_coords(x=100 * gathers.x, y=100 * gathers.y)
    with pytest.warns(velflow.VelflowWarning, match="4,000 m apart.* 8 traces.*scalar"):
        velflow.autopick(in_centimetres)


def test_eta_is_not_averaged_over_distant_cmps():
    gathers = sparse_line(EVERY_40TH, EVERY_40TH + 1, True)
    picks = field_of(LINE).isel(cmp=EVERY_40TH)
    assert worst_error(velflow.eta(gathers, picks=picks), EVERY_40TH) < 0.005


@pytest.mark.parametrize(
    "step",
    [
        lambda g: velflow.scan(g, supergather=5),
        lambda g: velflow.autopick(g, supergather=5),
        lambda g: velflow.pick(velflow.scan(g), smooth_cmps=5),
        lambda g: velflow.eta(g, picks=field_of(LINE), smooth_cmps=5),
    ],
)
def test_a_window_that_is_given_too_wide_is_warned_of(step):
    with pytest.warns(velflow.VelflowWarning, match=r"5 joins CMPs up to 3,200 m .* Give \S+ 1,"):
        step(sparse_line(EVERY_40TH, EVERY_40TH + 1, True))


def test_close_cmps_are_pooled_whatever_their_numbers():
    gathers = sparse_line(np.arange(5), 100 * np.arange(5), True)
    with warnings.catch_warnings(action="error"):
        joined = velflow.scan(gathers, supergather=3).spectrum
    plain = velflow.scan(gathers_of(LINE.model_copy(update={"cmps": 5})), supergather=3).spectrum
    np.testing.assert_array_equal(joined, plain)


def places(**coordinates):
    count = len(next(iter(coordinates.values()))[0])
    named = {n: ("cmp", values, {"units": unit}) for n, (values, unit) in coordinates.items()}
    return SurveyGeometry(xr.Dataset(coords={"cmp": np.arange(count), **named}))


def test_each_axis_of_a_turned_grid_has_its_own_bin_size():
    inline, crossline = np.divmod(np.arange(200), 20)
    point = (25 * crossline + 400j * inline) * np.exp(0.6j)
    grid = places(
        inline=(2 * inline, "1"),
        crossline=(crossline, "1"),
        x=(point.real, "m"),
        y=(point.imag, "m"),
    )
    np.testing.assert_allclose(grid.bin_size, [400, 25])
    assert grid.narrowed((5, 5)) == (1, 5)


def test_feet_and_degrees_give_the_same_neighbours_as_metres():
    metres = 100.0 * np.arange(30)
    lines = [
        places(x=(metres, "m")),
        places(x=(metres / 0.3048, "ft")),
        # At 60° north a degree of longitude is 55.6 km.
        places(longitude=(metres / 55_600, "degrees_east"), latitude=(0 * metres + 60, "1")),
    ]
    assert [line.narrowed((1, 13)) for line in lines] == [(1, 7)] * 3


def test_midpoints_that_scatter_about_a_crooked_line_open_no_gap():
    across = np.random.default_rng(0).uniform(-60, 60, 200)
    line = places(x=(12.5 * np.arange(200), "m"), y=(across, "m"))
    assert line.bin_size[1] == pytest.approx(12.5, rel=0.05)
    assert (line.around(slice(6, -6), line.narrowed((1, 13))).index >= 0).all()
