"""`autopick` on what real gathers have besides flat primaries, and what it says of its doubts."""

import numpy as np
import pytest

import velflow
from tests.scenes import OFFSET, reflections, scene, trend
from velflow.operators.velocity.doubt import Doubt

pytestmark = pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")

TIMES = np.array([0.45, 0.62, 0.75, 0.93, 1.08, 1.27, 1.4, 1.58, 1.71, 1.9])
PRIMARIES = reflections(TIMES)


def picked(gathers, times, **parameters):
    field = velflow.autopick(gathers, **parameters).compute()
    assert np.array_equal(field.doubt == Doubt.NONE, field.confidence >= 0.5)
    return field.isel(cmp=field.sizes["cmp"] // 2).sel(time=times, method="nearest")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ratios", [(1.1, 1.4), (1.4, 2.4)])
def test_weaker_faster_events_do_not_draw_a_strong_trend(seed, ratios):
    rng = np.random.default_rng(seed)
    faster = rng.uniform(*ratios, 14)
    strays = reflections(rng.uniform(0.4, 2.2, 14), lambda time: faster * trend(time), 0.4)
    found = picked(scene(PRIMARIES, strays, seed=seed), TIMES)
    np.testing.assert_allclose(found.stacking_velocity, trend(TIMES), rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_weak_primaries_win_over_a_ringing_sea_floor(seed):
    bounces = [[0.5 * order, 1500, 2 * (-0.8) ** order] for order in range(1, 5)]
    times = np.array([0.8, 1.2, 1.7, 2.1])
    gathers = scene(bounces, reflections(times, amplitude=0.3), noise=0.1, cmps=3, seed=seed)
    np.testing.assert_allclose(picked(gathers, times).stacking_velocity, trend(times), rtol=0.02)


@pytest.mark.parametrize("velocity", [2000, 5800])
def test_evenly_spaced_beds_of_one_rock_are_not_taken_for_multiples(velocity):
    times = np.arange(0.4, 1.9, 0.2)
    found = picked(scene(reflections(times, lambda time: velocity + 0 * time), noise=0.1), times)
    np.testing.assert_allclose(found.stacking_velocity, velocity, rtol=0.01)


def test_a_ringing_sea_floor_is_known_in_feet_too():
    bounces = [[0.4 * order, 1500, 2 * (-0.8) ** order] for order in range(1, 6)]
    gathers, times = scene(bounces), [1.2, 1.7, 2.1]
    feet = gathers.assign_coords(offset=("trace", OFFSET / 0.3048, {"units": "ft"}))
    ours, theirs = picked(gathers, times), picked(feet, times)
    assert np.all(ours.stacking_velocity > 1550) and np.all(ours.doubt != Doubt.NONE)
    np.testing.assert_allclose(0.3048 * theirs.stacking_velocity, ours.stacking_velocity, rtol=0.05)


@pytest.mark.parametrize("degrees", [25, 35])
def test_dipping_beds_over_flat_ones_are_followed_though_they_break_dix(degrees):
    times = np.arange(0.5, 2, 0.09) + 0.02 * np.sin(np.arange(17) ** 2)
    velocity = trend(times) / np.cos(np.radians(degrees) * (times < 1.2))
    assert np.diff(times * velocity**2).min() < 0
    found = picked(scene(reflections(times, lambda _: velocity)), times)
    np.testing.assert_allclose(found.stacking_velocity, velocity, rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_short_spread_is_trusted_near_the_top_and_not_at_depth(seed):
    """Statics of 2 ms, which no one gather can tell from moveout, cost up to 12% at 3 s."""
    times, rng = np.arange(0.4, 3.4, 0.15), np.random.default_rng(seed)
    offset = np.arange(50.0, 900, 25)
    delay = 0.002 * np.sin(2 * np.pi * (offset / 1500 + rng.random()))
    gathers = scene(reflections(times), offset=offset, length=3.6, noise=1, delay=delay, seed=seed)
    found = picked(gathers, times)
    error = abs(found.stacking_velocity / trend(times) - 1)
    assert found.confidence[:4].min() >= 0.5 and error[:4].max() < 0.03
    assert np.all(found.doubt[times > 2] == Doubt.SHORT_SPREAD)


def _statics():
    return 0.012 * np.sin(OFFSET / 260)


def _multiples():
    """Beneath 1.1 s there is nothing but the bounces of the three reflections above."""
    time, velocity, amplitude = reflections([0.4, 0.72, 1.0]).T
    for order in range(1, 5):
        square = time * velocity**2 + order * time[0] * velocity[0] ** 2
        late = time + order * time[0]
        yield np.column_stack([late, np.sqrt(square / late), amplitude * (-0.8) ** order])


@pytest.mark.parametrize(
    ("cause", "gathers", "times"),
    [
        (Doubt.ABOVE_REFLECTIONS, lambda: scene(PRIMARIES[3:]), (0, 0.7)),
        (Doubt.NOISE, lambda: scene(PRIMARIES[:4]), (1.7, 2.1)),
        (Doubt.MULTIPLES, lambda: scene(reflections([0.4, 0.72, 1.0]), *_multiples()), (1.5, 2.1)),
        (Doubt.LOW_FOLD, lambda: scene(PRIMARIES, offset=OFFSET[::8], noise=1.2), (0.9, 1.9)),
        (Doubt.RESIDUAL_MOVEOUT, lambda: scene(PRIMARIES, delay=_statics()), (0.9, 1.9)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_cause_of_doubt_is_named(cause, gathers, times):
    doubt = picked(gathers(), np.linspace(*times)).doubt.values
    assert np.mean(doubt != Doubt.NONE) > 0.3
    assert np.mean(doubt[doubt != Doubt.NONE] == cause) > 0.7


def test_the_gaps_between_clean_reflections_are_not_blamed_on_statics():
    doubt = picked(scene(PRIMARIES[::4], noise=0.05), np.linspace(0.5, 2.3)).doubt
    assert np.any(doubt == Doubt.NOISE) and not np.any(doubt == Doubt.RESIDUAL_MOVEOUT)


def test_a_guide_that_hides_the_reflections_is_told_of_the_better_velocity(tmp_path):
    (tmp_path / "guide.csv").write_text("time_s,velocity_m_s\n0,1360\n2,1920\n")
    weak = reflections(TIMES + 0.05, lambda time: 0.8 * trend(time), 0.3)
    found = picked(scene(PRIMARIES, weak), TIMES[2:], guide=tmp_path / "guide.csv", corridor=0.1)
    assert np.mean(found.doubt == Doubt.BETTER_VELOCITY) > 0.7


def test_a_pick_at_the_end_of_the_range_says_so():
    found = picked(scene(PRIMARIES), TIMES[-3:], velocity_range=(1500, 2100))
    assert np.all(found.doubt == Doubt.AT_LIMIT)


def test_the_twelve_public_gathers_are_picked_as_their_references(public_data, monkeypatch):
    from benchmarks.picker import cases, scores

    monkeypatch.setattr(cases, "DATA", public_data)
    found = [scores.score(f"gathers/{name}/untouched") for name in cases.reference_picks()]
    error, trusted = scores.pooled(found)
    assert len(found) == 12 and sum(each.mean > 5 for each in found) <= 1
    assert np.median([each.mean for each in found]) <= 1.5
    assert trusted.mean() >= 0.6 and error[trusted].max() <= 6


def test_the_sea_floors_multiples_are_not_trusted_at_a_fold_of_four(public_data, tmp_path):
    gathers = velflow.ingest(public_data / "field" / "viking_small.segy", tmp_path / "g.zarr")
    deep = velflow.autopick(gathers).sel(time=slice(1.3, 1.9)).compute()
    assert not np.any((deep.confidence >= 0.5) & (abs(deep.stacking_velocity / 1940 - 1) > 0.1))


def test_a_shallow_field_reflector_is_trusted_at_full_fold(public_data, tmp_path):
    gathers = velflow.ingest(public_data / "field" / "loma_blanca.sgy", tmp_path / "g.zarr")
    assert velflow.autopick(gathers).confidence.sel(time=slice(0.14, 0.18)).max() >= 0.5


def test_a_clean_near_surface_line_is_trusted_at_its_reflections(public_data, tmp_path):
    gathers = velflow.ingest(public_data / "reports" / "shallow_land.sgy", tmp_path / "g.zarr")
    assert np.all(picked(gathers, [0.07, 0.1]).confidence >= 0.5)
