"""A step's warnings are shown, and kept in its store and its outcome."""

import warnings

import pytest

import velflow
from tests.datasets import gathers_of
from velflow._catalog import load_step
from velflow.operators.synthetic import SyntheticSurvey
from velflow.steps.common.definition import store_step
from velflow.steps.common.parameters import Parameters
from velflow.store.provenance import warnings_of

GATHERS = gathers_of(SyntheticSurvey(cmps=4, fold=4, samples=50))


def too_loud(section):
    peak = float(abs(section["amplitude"]).max())
    return [f"The peak is {peak:g}: lower --gain."] if peak > 100 else []


@store_step(Parameters, reads="section", makes="section", review=too_loud)
def level(section, _parameters):
    return section.assign(amplitude=section["amplitude"] * 0 + 500).drop_attrs(deep=False)


def test_a_warning_is_kept_even_if_the_caller_hides_it(tmp_path):
    step = load_step("stack")
    with warnings.catch_warnings(action="ignore"):
        outcome = step.run([GATHERS], tmp_path / "a.zarr", step.parameters(), False)
        velflow.write(velflow.stack(GATHERS), tmp_path / "b.zarr")
    assert len(outcome.warnings) == 1 and outcome.warnings[0].endswith("give --picks.")
    for name in ("a.zarr", "b.zarr"):
        assert warnings_of(velflow.open(tmp_path / name)) == list(outcome.warnings)


def test_a_review_warns_once_from_the_finished_result(tmp_path):
    with pytest.warns(velflow.VelflowWarning, match="stacked as they are"):
        section = velflow.stack(GATHERS)
    with pytest.warns(velflow.VelflowWarning, match="The peak is 500: lower `gain`"):
        loud = velflow.write(level(section), tmp_path / "loud.zarr")
    unstored, own = warnings_of(loud)
    assert "stacked as they are" in unstored and own == "The peak is 500: lower --gain."

    with warnings.catch_warnings(action="error", category=velflow.VelflowWarning):
        assert warnings_of(velflow.write(loud, tmp_path / "copy.zarr")) == [unstored, own]
    with pytest.warns(velflow.VelflowWarning, match="The peak"):
        outcome = level._step.run([loud], tmp_path / "again.zarr", Parameters(), False)
    assert outcome.warnings == (own,)
