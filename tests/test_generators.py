"""The benchmarks' surveys hold the physics, and the velocities, that they claim."""

import numpy as np
import pytest
from scipy.signal import hilbert

import velflow
from benchmarks import earths
from benchmarks.land3d import EVENT_TIMES, Land3D


def layers(thickness, velocity, density):
    """Layers without attenuation. The last is repeated, to as many as a random earth has."""
    count = len(earths.random_earth("deep", np.random.default_rng(0)).thickness)
    columns = (np.array(each, float) for each in (thickness, velocity, density, [1e9]))
    return earths.Earth(*(np.pad(each, (0, count - len(each)), "edge") for each in columns))


def test_a_sea_floor_gives_its_reflection_and_its_surface_multiple():
    earth, offset = layers([600, 10], [1500, 2000], [1, 2]), np.array([0.0, 600])
    traces = earths.gathers(earth, [offset], [1], [1], surface_reflectivity=-1, peak_hertz=5)[0]
    envelope, peaks = np.abs(hilbert(traces)), []
    for bounces in (1, 2):
        arrival = np.hypot(bounces * 1200, offset) / 1500
        near = envelope * (np.abs(earths.TIME - arrival[:, None]) < 0.2)
        np.testing.assert_allclose(earths.TIME[near.argmax(axis=1)], arrival, atol=0.004)
        peaks.append(traces[0, round(arrival[0] / earths.SAMPLE_SECONDS)])
    # The multiple meets the surface and the floor once more, and spreads over twice the path.
    reflectivity = (2 * 2000 - 1500) / (2 * 2000 + 1500)
    assert peaks[1] / peaks[0] == pytest.approx(-reflectivity / 2, rel=0.02)


def test_stacking_velocities_exceed_rms_velocities_only_on_long_spreads():
    earth = earths.Earth(np.array([750.0, 1500]), np.array([1500.0, 3000]), None, None)
    rms = [1500, np.sqrt((1500**2 + 3000**2) / 2)]
    tau, short, found = earths.true_velocities(earth, np.linspace(50, 500, 10))
    np.testing.assert_allclose([tau, found], [[1, 2], rms])
    np.testing.assert_allclose(short, rms, rtol=0.002)
    long = earths.true_velocities(earth, np.linspace(50, 4000, 60))[1]
    assert long[0] == pytest.approx(1500, rel=0.001) and 1.02 < long[1] / rms[1] < 1.06


def test_a_seed_gives_the_earth_that_the_accuracy_was_measured_on():
    earth = earths.random_earth("chalk", np.random.default_rng([2, 4]))
    sums = [7272.867836, 1892486.8964, 1243.0106136, 202045.76992]
    np.testing.assert_allclose([each.sum() for each in earth], sums, rtol=1e-9)


@pytest.mark.parametrize("swap", [False, True])
def test_the_land_survey_has_its_events_where_its_velocities_put_them(swap, tmp_path):
    survey = Land3D(bins=12, rows=2, files=1, noise=0, swap=swap)
    gathers = velflow.ingest(survey.write(tmp_path), tmp_path / "gathers.zarr").compute()
    assert (gathers.sizes["cmp"], gathers.sizes["trace"]) == (24, 100)
    velocity = survey.velocities(gathers.inline.values, gathers.crossline.values)[:, :1]
    arrival = np.hypot(EVENT_TIMES[0], gathers.offset.values / velocity)
    early = gathers.amplitude.sel(time=slice(0, 0.3))  # before the second event
    phase = (np.pi * 22 * (early.time.values - arrival[..., None])) ** 2
    np.testing.assert_allclose(early, (1 - 2 * phase) * np.exp(-phase), atol=0.03)
