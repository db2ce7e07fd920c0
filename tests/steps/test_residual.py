import numpy as np
import pytest

import velflow
from tests.datasets import field_of, gathers_of
from velflow.operators.synthetic import SyntheticSurvey


def error_at_reflectors(field, survey):
    velocity = field.stacking_velocity.values
    truths = map(survey.truth, range(survey.cmp_count))
    return np.array(
        [
            np.interp(truth.time, survey.time, row) / truth.stacking_velocity - 1
            for truth, row in zip(truths, velocity, strict=True)
        ]
    )


def scaled(field, factor):
    return field.assign(
        stacking_velocity=field.stacking_velocity.copy(data=field.stacking_velocity.values * factor)
    )


@pytest.mark.parametrize(
    ("options", "wrong"),
    [
        ({}, lambda time: 0.04 + 0 * time),
        ({"seed": 1, "irregular": True}, lambda time: -0.04 + 0 * time),
        (
            {"seed": 2, "units": "ft", "lines": 2},
            lambda time: 0.04 * np.sign(np.sin(2 * time)) * np.abs(np.sin(2 * time)) ** 0.5,
        ),
    ],
)
def test_an_error_of_four_percent_falls_to_a_third_of_one(options, wrong):
    survey = SyntheticSurvey(cmps=4, noise=1, **options)
    trial = scaled(field_of(survey), 1 + wrong(survey.time))
    assert np.abs(error_at_reflectors(trial, survey)).max() > 0.039
    field = velflow.residual(gathers_of(survey), picks=trial).compute()
    assert np.abs(error_at_reflectors(field, survey)).max() < 0.0035
    assert field.confidence[0].interp(time=survey.truth(0).time).min() > 0.5
    assert field.interval_velocity.units == f"{survey.units}/s"


@pytest.mark.parametrize("scale", [0, 1e-20, 1])
def test_without_an_event_the_velocity_stays_as_it_was(scale):
    survey = SyntheticSurvey(cmps=4, noise=1e5, samples=500)
    trial = field_of(survey).astype(np.float32)
    field = velflow.residual(gathers_of(survey) * scale, picks=trial).compute()
    np.testing.assert_array_equal(field.stacking_velocity, trial.stacking_velocity)
    assert not field.confidence.any()


def test_the_field_line_regains_its_stack_power(public_data, tmp_path):
    gathers = velflow.ingest(public_data / "field" / "cdp601to610.su", tmp_path / "line.zarr")
    published = velflow.import_picks(gathers, picks=public_data / "field" / "cdp601_picks.csv")
    trial = scaled(published.compute(), 1.03)

    def power(picks):
        section = velflow.stack(gathers, picks=picks).amplitude.sel(time=slice(0.6, 3.6))
        return np.square(section.values.astype(float)).sum(axis=1)

    full, before, after = map(power, (published, trial, velflow.residual(gathers, picks=trial)))
    assert before.sum() / full.sum() == pytest.approx(0.35, abs=0.01)
    assert after.sum() / full.sum() == pytest.approx(1.02, abs=0.01)
    assert after[0] > 0.9 * full[0]


def test_over_a_survey_the_frame_shows_the_dip_and_can_be_stored_drawn_and_continued(tmp_path):
    survey = SyntheticSurvey(cmps=6, fold=40, offset_step=25, samples=300, reflectors=1)
    gathers, trial = gathers_of(survey), scaled(field_of(survey), 1.03)
    frame = velflow.write(velflow.offset_squared(gathers, picks=trial), tmp_path / "frame.zarr")
    assert frame.amplitude.dims == ("cmp", "side", "e", "d")
    assert (frame.e.units, frame.h_max.units) == ("m", "m")
    assert not frame.amplitude.sel(side=-1).any()
    branch = frame.amplitude.isel(cmp=0).sel(side=1, e=slice(10, 300)).compute().clip(0) ** 2
    dip, depth = np.polyfit(branch.e, (branch * branch.d).sum("d") / branch.sum("d"), 1)
    assert dip == pytest.approx((1.03**2 - 1) / 2, rel=0.05)
    assert depth == pytest.approx(1.03 * 1500 * survey.truth(0).time[0] / 2, abs=1)

    twice = velflow.offset_squared(velflow.nmo(gathers, picks=trial, stretch=9), picks=trial)
    np.testing.assert_allclose(twice.amplitude, frame.amplitude, atol=1e-5)
    velflow.plot(frame, tmp_path / "frame.png")
    assert (tmp_path / "frame.png").stat().st_size > 10_000
    true = velflow.offset_squared(gathers, picks=field_of(survey).isel(cmp=[0]))
    true = true.isel(cmp=[0] * 6).assign_coords(cmp=np.arange(6))
    continued = velflow.continue_downward(true, cmp_spacing=12.5).amplitude.compute()
    assert np.abs(continued - true.amplitude).max() < 0.05
