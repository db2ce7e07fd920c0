import numpy as np
import pytest

import velflow
from velflow.cli.main import run
from velflow.operators.synthetic import SyntheticSurvey


def test_events_lie_on_the_hyperbolas_of_the_true_velocities():
    survey = SyntheticSurvey(fold=8, dt=0.001, samples=3000, reflectors=4, irregular=True)
    truth, gather = survey.truth(70), survey.gather(70)
    for time, velocity in zip(truth.time, truth.stacking_velocity, strict=True):
        for trace, offset in zip(gather, survey.offset(70), strict=True):
            arrival = np.sqrt(time**2 + (offset / velocity) ** 2)
            near = np.abs(survey.time - arrival) < 0.05
            assert abs(survey.time[near][np.abs(trace[near]).argmax()] - arrival) <= 0.00051


def test_true_velocities_obey_dix_and_change_along_the_line():
    truth, elsewhere = SyntheticSurvey().truth(0), SyntheticSurvey().truth(120)
    dix = np.sqrt(np.diff(truth.stacking_velocity**2 * truth.time) / np.diff(truth.time))
    np.testing.assert_allclose(dix, truth.interval_velocity[1:])
    assert np.abs(elsewhere.interval_velocity / truth.interval_velocity - 1).max() > 0.03


def test_noise_has_the_strength_asked_for_and_the_wavelet_s_band():
    survey = SyntheticSurvey(noise=2, multiples=True)
    signal = survey.primary_events(3) + survey.multiple_events(3)
    noise = survey.gather(3) - signal
    assert np.linalg.norm(noise) / np.linalg.norm(signal) == pytest.approx(2, rel=1e-3)
    spectra = [(np.abs(np.fft.rfft(x)) ** 2).mean(axis=0) for x in (noise, signal)]
    assert np.corrcoef(*spectra)[0, 1] > 0.9
    np.testing.assert_array_equal(survey.gather(3), survey.model_copy().gather(3))


def test_first_multiple_has_twice_the_water_time_and_the_opposite_sign():
    survey = SyntheticSurvey(near_offset=0, fold=1)
    trace = survey.multiple_events(0)[0]
    assert abs(survey.time[trace.argmin()] - 2 * survey.truth(0).time[0]) <= survey.dt / 2


@pytest.mark.parametrize(
    ("given", "header"),
    [
        ({"order": "shot"}, "cmp,time_s,velocity_m_s,interval_velocity_m_s"),
        (
            {"lines": 2, "units": "ft"},
            "inline,crossline,time_s,velocity_ft_s,interval_velocity_ft_s",
        ),
    ],
)
@pytest.mark.filterwarnings("error::velflow.VelflowWarning")
def test_command_writes_the_survey_and_its_velocities(tmp_path, given, header):
    given = given | {"cmps": 5, "fold": 7, "samples": 300}
    command = ["synth", str(tmp_path / "a.sgy"), "--irregular"]
    command += [f"--{name}={value}" for name, value in given.items()]
    assert run(command) == 0
    assert run(command) == 2

    survey = SyntheticSurvey(**given, irregular=True)
    gathers = velflow.ingest(tmp_path / "a.sgy", tmp_path / "a.zarr")
    assert gathers.offset.units == survey.units
    for index in range(survey.cmp_count):
        np.testing.assert_array_equal(gathers.amplitude[index], survey.gather(index))
        np.testing.assert_array_equal(gathers.offset[index], survey.offset(index))
        assert (gathers.x[index], gathers.y[index]) == survey.position(index)
    lines = (tmp_path / "a.velocities.csv").read_text().splitlines()
    assert (lines[0], len(lines)) == (header, 1 + survey.cmp_count * survey.reflectors)
    deepest = survey.truth(survey.cmp_count - 1).stacking_velocity[-1]
    assert float(lines[-1].split(",")[-2]) == pytest.approx(deepest, abs=0.01)
