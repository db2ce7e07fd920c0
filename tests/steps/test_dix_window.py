"""A field's Dix window passes to the fields that are made from it."""

import json

import numpy as np
import pytest

import velflow
from tests.datasets import gathers_of

# Layers 30 ms thick, as on a near-surface line.
TIMES, STACKING, INTERVAL = [0.04, 0.07, 0.1], [600, 750, 900], [600, 912, 1178]
LATER_STEPS = {
    "revise": lambda gathers, field, edits, **more: velflow.revise(field, edits=edits, **more),
    "residual": lambda gathers, field, _, **more: velflow.residual(gathers, picks=field, **more),
    "eta": lambda gathers, field, _, **more: velflow.eta(gathers, picks=field, **more),
    "import": lambda gathers, field, _, **more: velflow.import_picks(gathers, picks=field, **more),
}
pytestmark = pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")


@pytest.fixture
def picks(tmp_path):
    time = np.arange(0.04, 0.1001, 0.001)
    velocity = np.sqrt(np.interp(time, TIMES, np.square(STACKING) * TIMES) / time)
    rows = "".join(f"{t:.3f},{v}\n" for t, v in zip(time, velocity, strict=True))
    (tmp_path / "picks.csv").write_text(f"time_s,velocity_m_s\n{rows}")
    (tmp_path / "edits.csv").write_text("cdp,time_s,velocity_m_s\n")
    return tmp_path / "picks.csv"


def silence(samples):
    return 0 * gathers_of(cmps=2, fold=8, samples=samples, dt=0.001)


def interval_velocities(field):
    return field.interval_velocity[0].interp(time=TIMES)


@pytest.mark.parametrize("step", LATER_STEPS.values(), ids=LATER_STEPS)
def test_later_steps_inherit_the_window_unless_they_are_given_one(step, picks):
    gathers, edits = silence(1500), picks.with_name("edits.csv")
    first = velflow.import_picks(gathers, picks=picks, dix_window=0.02)
    first = velflow.write(first, picks.with_suffix(".zarr"))
    twice = step(gathers, step(gathers, first, edits), edits)
    np.testing.assert_allclose(interval_velocities(twice), INTERVAL, rtol=0.002)
    # A window that reaches up to time zero gives the RMS velocity.
    whole = step(gathers, first, edits, dix_window=0.1)
    np.testing.assert_allclose(interval_velocities(whole), STACKING, rtol=0.002)


def test_a_field_without_the_attribute_passes_on_the_window_that_it_was_given(picks):
    field = velflow.import_picks(silence(1500), picks=picks, dix_window=0.02)
    del field.interval_velocity.attrs["dix_window"]
    assert json.loads(field.provenance)["parameters"]["dix_window"] == 0.02
    revised = velflow.revise(field, edits=picks.with_name("edits.csv"))
    np.testing.assert_allclose(interval_velocities(revised), INTERVAL, rtol=0.002)


def test_a_field_without_the_attribute_passes_on_the_window_of_its_frequency(picks):
    field = velflow.import_picks(silence(1500), picks=picks)
    del field.interval_velocity.attrs["dix_window"]
    field.attrs["provenance"] = json.dumps({"step": "autopick", "parameters": {"frequency": 125}})
    revised = velflow.revise(field, edits=picks.with_name("edits.csv"))
    np.testing.assert_allclose(interval_velocities(revised), INTERVAL, rtol=0.002)


def test_a_pick_file_on_a_short_record_gets_a_short_window(picks):
    field = velflow.import_picks(silence(150), picks=picks)
    np.testing.assert_allclose(interval_velocities(field), INTERVAL, rtol=0.002)


def test_analyze_keeps_the_layers_of_a_near_surface_line(public_data, tmp_path, monkeypatch):
    monkeypatch.setattr("velflow.figures.report.chapters", lambda *_: [])
    field = velflow.analyze(public_data / "reports" / "shallow_land.sgy", tmp_path)
    automatic = velflow.open(tmp_path / "autopick.zarr")
    np.testing.assert_allclose(field.interval_velocity, automatic.interval_velocity, rtol=1e-5)
    np.testing.assert_allclose(interval_velocities(field), INTERVAL, rtol=0.1)
