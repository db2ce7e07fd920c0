"""Users edit datasets with xarray, which drops some metadata and leaves other metadata stale."""

import json
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import velflow
from tests.datasets import field_of, gathers_of, store_bytes
from velflow.cli.main import run
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey

SURVEY = SyntheticSurvey(cmps=6, fold=8, samples=80, reflectors=2, offset_step=20, irregular=True)
FIELD = field_of(SURVEY)
EDITS = {
    "some CMPs": lambda g: g.isel(cmp=slice(1, None)),
    "CMPs backward": lambda g: g.isel(cmp=slice(None, None, -1)),
    "listed CMPs": lambda g: g.isel(cmp=[0, -1]),
    "near traces": lambda g: g.isel(trace=slice(5)),
    "traces backward": lambda g: g.isel(trace=slice(None, None, -1)),
    "muted": lambda g: g.where(g.time > 0.1, 0),
    "masked": lambda g: g.where(g.offset < 200),
    "scaled": lambda g: g * 2 + 0,
    "bare": lambda g: g.drop_attrs(),
    "longer offsets": lambda g: g.assign_coords(offset=g.offset * 10),
    "dropped offsets": lambda g: g.assign_coords(offset=g.offset.where(g.offset > 125)),
    "wrong sizes": lambda g: g.assign_coords(fold=g.fold * 0 + 1, max_offset=g.max_offset * 0 + 1),
    "chunked": lambda g: g.chunk(cmp=2, trace=3),
}
STEPS = {
    "scan": lambda g: velflow.scan(g),
    "veltran": lambda g: velflow.scan(g, method="veltran"),
    "nmo": lambda g: velflow.nmo(g, picks=FIELD),
    "stack": lambda g: velflow.stack(g, picks=FIELD),
    "pick": lambda g: velflow.pick(velflow.scan(g)),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edited")
    write_synthetic(folder / "line.sgy", SURVEY)
    velflow.ingest(folder / "line.sgy", folder / "g.zarr")
    return folder / "g.zarr"


@pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")
@settings(max_examples=40)
@given(st.lists(st.sampled_from(list(EDITS)), max_size=3), st.sampled_from(list(STEPS)))
def test_lazy_and_loaded_data_agree_and_never_replace_their_store(path, edits, step):
    lazy, loaded, before = velflow.open(path), velflow.open(path).load(), store_bytes(path)
    for edit in edits:
        lazy, loaded = EDITS[edit](lazy), EDITS[edit](loaded)
    result = STEPS[step](lazy)
    xr.testing.assert_equal(result.compute(), STEPS[step](loaded).compute())
    offset = loaded.offset.sortby("cmp")
    np.testing.assert_array_equal(result.fold, offset.count("trace"))
    np.testing.assert_array_equal(result.max_offset, offset.fillna(0).max("trace"))
    with pytest.raises(velflow.VelflowError, match="take the place of the input"):
        velflow.write(result, path, overwrite=True)
    assert store_bytes(path) == before


@pytest.mark.parametrize(
    "result",
    [
        lambda p: velflow.scan((g := velflow.open(p)).where(g.time > 0.1, 0)),
        lambda p: velflow.nmo(velflow.open(p).load() * 2, picks=FIELD),
        lambda p: velflow.nmo(velflow.open(p), picks=FIELD).drop_attrs() * 2,
        lambda p: velflow.scan(xr.open_zarr(p).drop_attrs() * 2),
        lambda p: velflow.import_picks(p, picks=FIELD),
        lambda p: velflow.open(p).amplitude.mean("trace"),
    ],
    ids=["where", "loaded", "edited result", "opened by xarray", "coordinates only", "by hand"],
)
def test_no_result_replaces_the_store_that_it_came_from(path, result):
    with pytest.raises(velflow.VelflowError, match="take the place of the input"):
        velflow.write(result(path), path, overwrite=True)


def test_the_picks_are_an_input_too(path, tmp_path):
    field = velflow.write(FIELD, tmp_path / "field.zarr")
    refined = velflow.residual(path, picks=(field * 1.01).drop_attrs())
    with pytest.raises(velflow.VelflowError, match="take the place of the input"):
        velflow.write(refined, tmp_path / "field.zarr", overwrite=True)


def test_a_plain_edit_may_replace_its_store(path, tmp_path):
    copy = shutil.copytree(path, tmp_path / "copy.zarr")
    doubled = velflow.write(velflow.open(copy) * 2, copy, overwrite=True)
    np.testing.assert_array_equal(doubled.amplitude, 2 * velflow.open(path).amplitude)


def test_a_cubes_derived_coordinates_follow_a_change_of_unit(path, tmp_path):
    cube = velflow.scan(path, method="veltran").compute()
    feet = cube.drop_vars("slowness_squared").assign_coords(
        velocity=("velocity", cube.velocity.values / 0.3048, {"units": "ft/s"}),
        offset=(("cmp", "trace"), cube.offset.values / 0.3048, {"units": "ft"}),
    )
    stored = velflow.write(feet, tmp_path / "feet.zarr")
    np.testing.assert_allclose(stored.slowness, 1 / stored.velocity)
    # The weights have no unit, so only a `spacing` left in metres could make these differ.
    metric = velflow.model(cube).amplitude.values
    np.testing.assert_allclose(velflow.model(feet).amplitude, metric, atol=1e-3 * metric.max())


def test_gathers_stay_corrected_through_edits_stores_and_a_cube(path, tmp_path):
    flat = velflow.write(velflow.nmo(path, picks=FIELD), tmp_path / "flat.zarr")
    again = velflow.model(velflow.invert(flat, iterations=2))
    for gathers in (again, (flat * 2).where(flat.time > 0.1).drop_attrs()):
        with pytest.warns(velflow.VelflowWarning, match="a second time"):
            velflow.nmo(gathers, picks=FIELD)
        with pytest.raises(velflow.VelflowError, match="Run `demultiple` first"):
            velflow.demultiple(gathers, picks=FIELD)
        with warnings.catch_warnings(action="error"):
            velflow.stack(gathers)
    with warnings.catch_warnings(action="error"):
        velflow.nmo(flat.assign_coords(nmo_corrected=False), picks=FIELD)


def test_a_store_of_version_1_is_known_as_corrected_by_its_provenance(tmp_path):
    path = shutil.copytree("tests/store/samples/version-1/gathers.zarr", tmp_path / "g.zarr")
    assert "nmo_corrected" not in velflow.open(path).coords
    root, record = json.loads((path / "zarr.json").read_text()), {}
    for step in ("ingest", "nmo", "invert", "model"):
        record = {"step": step, "inputs": [{"provenance": record}]}
    root["attributes"]["provenance"] = json.dumps(record)
    (path / "zarr.json").write_text(json.dumps(root))
    assert velflow.open(path).drop_attrs().nmo_corrected


@pytest.mark.parametrize("step", ["nmo", "demultiple"])
def test_gathers_keep_what_says_where_their_traces_came_from(path, step):
    gathers = velflow.open(path)
    result = getattr(velflow, step)(gathers, picks=FIELD)
    assert set(gathers.coords) <= set(result.coords)
    assert (result.files, result.text_header) == (gathers.files, gathers.text_header)


@pytest.mark.parametrize("offsets", [":50", "110:140"], ids=["too near", "between two"])
def test_a_range_of_offsets_without_a_trace_is_refused(offsets):
    with pytest.raises(velflow.VelflowError, match="`offset_range` holds no trace"):
        velflow.scan(gathers_of(cmps=2, fold=5, samples=50), offset_range=offsets)


def test_attributes_that_are_not_finite_leave_valid_json(tmp_path):
    field = FIELD.assign_attrs(datum=np.nan, limits=np.array([0, np.inf]))
    field.stacking_velocity.attrs["_FillValue"] = np.nan
    stored = velflow.write(field, tmp_path / "f.zarr")
    for document in (tmp_path / "f.zarr").rglob("*.json"):
        json.loads(document.read_text(), parse_constant=pytest.fail)
    assert (stored.datum, stored.limits) == ("NaN", [0, "Infinity"])
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "f.zarr"), stored)


def test_python_is_told_of_keywords_and_the_command_line_of_flags(path, tmp_path, capsys):
    with pytest.raises(velflow.VelflowError, match=r"^`time_step` 0\.005 must be"):
        velflow.scan(path, time_step=0.005)
    with pytest.warns(velflow.VelflowWarning, match="give `picks`"):
        velflow.stack(path)
    assert run(["scan", str(path), "-o", f"{tmp_path}/c.zarr", "--time-step", "0.005"]) == 2
    assert "--time-step 0.005 must be" in capsys.readouterr().err


def test_bloscs_threads_are_left_as_the_user_set_them(path, tmp_path):
    script = f"""
import zarr, numcodecs.blosc as blosc
blosc.use_threads = True
import velflow
velflow.write(velflow.open({str(path)!r}), {str(tmp_path / "copy.zarr")!r})
assert blosc.use_threads is True
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert velflow.open(tmp_path / "copy.zarr").velflow_digest == velflow.open(path).velflow_digest
