import warnings

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import gathers_of
from tests.published import PUBLISHED, errors_against
from velflow.operators.demo_line import DemoLine
from velflow.operators.synthetic import SyntheticSurvey

SMALL = {"fold": 24, "samples": 500, "offset_step": 80, "reflectors": 4, "noise": 0.5}


def at_reflectors(field, survey):
    """(cmp, reflector): the relative error, and the confidence."""
    field, found = field.compute(), []
    for index in range(survey.cmp_count):
        truth = survey.truth(index)
        at = field.isel(cmp=index).interp(time=truth.time)
        found.append([abs(at.stacking_velocity / truth.stacking_velocity - 1), at.confidence])
    return np.moveaxis(found, 1, 0)


def warnings_of(gathers, tmp_path, **parameters):
    with warnings.catch_warnings(record=True, action="always") as caught:
        field = velflow.write(velflow.autopick(gathers, **parameters), tmp_path / "field.zarr")
    return field, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "survey",
    [
        SyntheticSurvey(cmps=5, samples=750),
        SyntheticSurvey(cmps=13, samples=1500, reflectors=10, noise=0.5, irregular=True),
        SyntheticSurvey(cmps=5, lines=5, units="ft", **SMALL | {"offset_step": 260}),
        DemoLine(cmps=13, fold=48, samples=750, noise=1, multiples=True, seed=5),
    ],
    ids=["clean", "isolated events", "3-D in feet", "thin beds and multiples"],
)
def test_raw_gathers_give_the_true_velocities_and_no_warning(survey, tmp_path):
    field, warned = warnings_of(gathers_of(survey), tmp_path)
    error, confidence = at_reflectors(field, survey)
    assert error.mean() < 0.005
    assert np.mean(confidence >= 0.5) > 0.5 and error[confidence >= 0.5].max() < 0.03
    assert not warned


def test_each_cmp_is_refined_between_the_analysis_locations():
    """Three CMPs, between two locations, are 1.5% faster: their offsets are that much longer."""
    survey = SyntheticSurvey(cmps=40, **SMALL | {"fold": 40, "offset_step": 50})
    gathers = gathers_of(survey)
    scale = xr.where(abs(gathers.cmp - 20) <= 1, 1.015, 1)
    field = velflow.autopick(gathers.assign_coords(offset=gathers.offset * scale)).compute()
    truth = survey.truth(19)
    found = field.stacking_velocity.sel(cmp=20).interp(time=truth.time) / truth.stacking_velocity
    np.testing.assert_allclose(found[1:], 1.015, atol=0.006)


def test_the_scale_of_times_offsets_and_amplitudes_does_not_matter():
    gathers = gathers_of(DemoLine(cmps=5, fold=40, samples=600, noise=1, multiples=True))
    field = velflow.autopick(gathers).compute()
    trusted = field.confidence.values >= 0.5
    assert trusted.mean() > 0.5
    for divisor, gain in ((4, 1e14), (10, 1), (100, 1e-20)):
        small = gathers.assign_coords(time=gathers.time / divisor, offset=gathers.offset / divisor)
        ratio = velflow.autopick(small * gain).stacking_velocity.values / field.stacking_velocity
        assert abs(ratio - 1).values[trusted].mean() < 0.003


def test_a_guide_chooses_among_events_and_stands_in_for_silence(tmp_path):
    gathers = gathers_of(cmps=3, **SMALL)
    (tmp_path / "guide.csv").write_text("time_s,velocity_m_s\n0,1700\n2,1700\n")
    options = {"guide": tmp_path / "guide.csv", "corridor": 0.05}
    assert abs(velflow.autopick(gathers, **options).stacking_velocity / 1700 - 1).max() < 0.0501
    with pytest.warns(velflow.VelflowWarning, match="no reflection"):
        silent = velflow.autopick(gathers * 0, **options).compute()
    np.testing.assert_allclose(silent.stacking_velocity, 1700)
    assert not silent.confidence.any()


@pytest.mark.parametrize(
    ("change", "parameters", "message"),
    [
        (lambda g: gathers_of(cmps=9, **SMALL | {"noise": 1e5}), {}, "seem to be noise"),
        (lambda g: g, {"velocity_range": "3000:6000"}, "`velocity_range` 3000:6000 misses"),
        (
            lambda g: g,
            {"velocity_range": "3000:6000", "frequency": 25, "condition": False},
            "`velocity_range`",
        ),
        (
            lambda g: (
                velflow.nmo(g, picks=velflow.pick(velflow.scan(g)))
                .drop_vars("nmo_corrected")
                .drop_attrs()
                .compute()
            ),
            {},
            "events are flat",
        ),
    ],
    ids=["noise", "axis", "axis, unmeasured", "corrected elsewhere"],
)
def test_nothing_is_trusted_where_there_is_nothing_to_pick(change, parameters, message, tmp_path):
    field, warned = warnings_of(change(gathers_of(cmps=9, **SMALL)), tmp_path, **parameters)
    assert message in warned
    assert field.confidence.max() < 0.5


def test_thin_data_are_warned_of(tmp_path):
    gathers = gathers_of(cmps=24, **SMALL)
    assert "only one CMP" in warnings_of(gathers.isel(cmp=[3]), tmp_path / "one")[1]
    single = gathers.isel(trace=xr.DataArray(np.arange(24)[:, None], dims=("cmp", "trace")))
    assert "fold is only 1" in warnings_of(single, tmp_path / "single")[1]


@pytest.mark.parametrize(
    ("change", "parameters", "message"),
    [
        (lambda g: g.isel(trace=[0]).assign_coords(offset=("trace", [0.0])), {}, "stacked"),
        (lambda g: g.isel(trace=[5]), {}, "single-fold"),
        (lambda g: g.amplitude.mean("trace"), {}, "holds a section"),
        (lambda g: g.assign_coords(nmo_corrected=True), {}, "have had NMO"),
        (lambda g: g.isel(time=slice(9)), {}, "32 samples"),
        (lambda g: g, {"frequency": 25_000}, "in Hz"),
        (lambda g: g, {"window": 40}, "not milliseconds"),
    ],
)
def test_what_cannot_be_picked_is_refused(change, parameters, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.autopick(change(gathers_of(cmps=3, **SMALL)), **parameters)


@pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")
@pytest.mark.parametrize("name", PUBLISHED)
def test_public_files_are_picked_as_published(name, public_data, tmp_path):
    field = velflow.autopick(velflow.ingest(public_data / name, tmp_path / "g.zarr")).compute()
    error, limit = errors_against(field, PUBLISHED[name], public_data)
    assert np.all(np.abs(error) <= limit), error
