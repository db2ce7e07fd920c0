"""A dataset comes back from a store as it went in, through velflow and through plain xarray."""

import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import velflow
from tests.datasets import gathers_of, noise_gathers, store_bytes

MEASURED = ["fold", "max_offset"]
SAMPLES = Path(__file__).parent / "samples"


@settings(max_examples=12)
@given(
    fold=st.lists(st.sampled_from([0, 1, 3, 3, 3, 4, 40]), min_size=1, max_size=70).filter(any),
    chunks=st.none()
    | st.fixed_dictionaries({"cmp": st.integers(5, 40), "trace": st.integers(9, 50)}),
)
def test_any_folds_and_chunks_come_back(tmp_path_factory, fold, chunks):
    gathers = noise_gathers(fold, samples=7)
    path = tmp_path_factory.mktemp("store") / "gathers.zarr"
    stored = velflow.write(gathers.chunk(chunks) if chunks else gathers, path)
    xr.testing.assert_equal(stored.drop_vars(MEASURED), gathers)
    xr.testing.assert_identical(xr.open_zarr(path), stored)
    assert stored.fold.values.tolist() == fold
    np.testing.assert_array_equal(stored.max_offset, gathers.offset.fillna(0).max("trace"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_opens_a_cube_without_a_warning(tmp_path, consolidated):
    cube = velflow.scan(gathers_of(cmps=3, fold=8, samples=200), velocity="1500:2500:25")
    velflow.write(cube, tmp_path / "cube.zarr")
    plain = xr.open_zarr(tmp_path / "cube.zarr", consolidated=consolidated)
    picked = plain.spectrum.sel(cmp=2).sel(velocity=1910, method="nearest").sel(time=0.7)
    assert picked.compute().item() == cube.spectrum[1, 16, 175].compute().item()
    assert all({"units", "long_name"} <= set(v.attrs) for v in plain.variables.values())
    assert plain.velocity.units == "m/s"
    assert json.loads(plain.provenance)["parameters"]["velocity"][:2] == [1500, 1525]


def test_one_huge_gather_does_not_inflate_the_store(tmp_path):
    gathers = noise_gathers([30] * 100 + [2000] + [30] * 99, samples=100)
    stored = velflow.write(gathers, tmp_path / "gathers.zarr")
    live_bytes = (199 * 30 + 2000) * 100 * 4
    assert sum(map(len, store_bytes(tmp_path / "gathers.zarr").values())) < 1.25 * live_bytes
    assert stored.amplitude.chunks[1][0] == 30


def test_stored_axes_ascend_and_traces_are_in_offset_order(tmp_path):
    gathers = noise_gathers([4, 2, 3])
    shuffled = gathers.isel(cmp=[2, 0, 1], trace=[3, 1, 0, 2]).transpose("time", "trace", "cmp")
    stored = velflow.write(shuffled, tmp_path / "gathers.zarr")
    xr.testing.assert_equal(stored.drop_vars(MEASURED), gathers)


def test_a_selection_of_traces_gets_its_true_fold(tmp_path):
    stored = velflow.write(noise_gathers([6, 2, 5]), tmp_path / "all.zarr")
    near = velflow.write(stored.isel(trace=slice(1, 4)), tmp_path / "near.zarr")
    assert near.fold.values.tolist() == [3, 1, 3]


def test_a_stale_fold_never_loses_traces(tmp_path):
    stored = velflow.write(noise_gathers([2] * 30 + [20]), tmp_path / "all.zarr")
    backward = stored.isel(trace=slice(None, None, -1))
    xr.testing.assert_equal(velflow.write(backward, tmp_path / "backward.zarr"), stored)
    np.testing.assert_array_equal(velflow.scan(backward).spectrum, velflow.scan(stored).spectrum)


def test_a_store_can_be_replaced_by_a_part_of_itself(tmp_path):
    gathers = noise_gathers([3] * 40)
    stored = velflow.write(gathers, tmp_path / "gathers.zarr")
    part = velflow.write(stored.sel(cmp=slice(110, 130)), tmp_path / "gathers.zarr", overwrite=True)
    np.testing.assert_array_equal(part.amplitude, gathers.amplitude.sel(cmp=slice(110, 130)))
    with pytest.raises(velflow.VelflowError, match="replaced or removed after it was opened"):
        stored.compute()


def test_awkward_paths_are_only_paths(tmp_path):
    path = tmp_path / "line [1] *?" / "a::b $x é.zarr"
    velflow.write(noise_gathers([3] * 5), path)
    assert velflow.write(noise_gathers([2] * 4), f"{path}/", overwrite=True).sizes["cmp"] == 4
    assert [entry.name for entry in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.mean("time"), "does not know"),
        (lambda g: g.drop_vars("offset"), "no offsets"),
        (lambda g: g.drop_vars("time"), "numeric coordinate `time`"),
        (lambda g: g.isel(time=[0, 1, 5, 6]), "not evenly sampled"),
        (lambda g: g.isel(cmp=[0, 0]), "repeated"),
        (lambda g: g.sel(cmp=slice(900, 999)), "empty along `cmp`"),
        (lambda g: g.assign_coords(time=g.time.assign_attrs(units="ms")), "seconds"),
        (lambda g: g.assign_coords(offset=g.offset.assign_attrs(units="km")), "metres or feet"),
        (lambda g: g.assign_coords(survey="north"), "only numbers"),
        (lambda g: g.amplitude.values, "Expected an xarray.Dataset"),
    ],
)
def test_an_unfit_dataset_is_refused_and_leaves_nothing(tmp_path, change, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.write(change(noise_gathers([3, 3], samples=8)), tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_grid_puts_each_bin_in_its_place_lazily(tmp_path):
    gathers = gathers_of(cmps=20, lines=3, fold=2, samples=60).drop_isel(cmp=[2, 19, 20, 41])
    stored = velflow.write(gathers, tmp_path / "gathers.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("grid computed")):
        volume = velflow.grid(stored)
    expected = gathers.set_index(cmp=["inline", "crossline"]).amplitude.unstack("cmp")
    assert volume.amplitude.dims == ("inline", "crossline", "trace", "time")
    np.testing.assert_array_equal(volume.amplitude, expected.transpose(*volume.amplitude.dims))
    assert volume.cmp.sel(inline=2, crossline=3) == 23
    xr.testing.assert_equal(velflow.grid(stored.amplitude), volume.amplitude)
    with pytest.raises(velflow.VelflowError, match="needs a 3-D survey"):
        velflow.grid(noise_gathers([1]))


def test_format_version_1_still_opens():
    path = SAMPLES / "version-1" / "gathers.zarr"
    stored = velflow.open(path)
    assert velflow.verify(path) == 10
    assert stored.fold.values.tolist() == [1] * 11 + [3]
    np.testing.assert_array_equal(stored.offset.sel(cmp=12), [-100, 200, 300])
    np.testing.assert_array_equal(stored.amplitude.sel(cmp=12, time=0.004), [1, 2, 3])
    np.testing.assert_array_equal(stored.amplitude.sel(cmp=1, time=0.004), [1, 0, 0])


def test_a_cube_and_a_field_of_format_version_1_still_serve_the_steps():
    """The cube is the `sum` of one zero-offset trace, 0, 1, 0, at two velocities."""
    cube, field = (SAMPLES / "version-1" / f"{name}.zarr" for name in ("cube", "field"))
    np.testing.assert_allclose(velflow.model(cube).amplitude[0, 0], [0, 2, 0], atol=1e-6)
    velocity = velflow.import_picks(cube, picks=field).stacking_velocity
    assert velocity.values.tolist() == [[5000, 5500, 6000]]
    assert velocity.units == "ft/s"


def test_format_version_2_still_opens():
    """Four traces of shots 7 and 8 after NMO, and their semblance of 1 in 8 bits."""
    gathers, cube = (SAMPLES / "version-2" / f"{name}.zarr" for name in ("gathers", "cube"))
    assert velflow.verify(gathers) and velflow.verify(cube)
    stored = velflow.open(gathers)
    assert stored.nmo_corrected
    assert velflow.header_word(stored, "shot").values.tolist() == [[7, 8], [7, 8]]
    np.testing.assert_allclose(stored.amplitude.sel(time=0.02), 1, atol=0.01)
    for spectrum in (velflow.open(cube).spectrum, xr.open_zarr(cube).spectrum):
        np.testing.assert_allclose(spectrum.sel(time=0.02), 1, atol=0.005)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    path = shutil.copytree(SAMPLES / "version-1" / "gathers.zarr", tmp_path / "later.zarr")
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["velflow_format_version"] = 99
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(velflow.VelflowError, match=r"format version 99.*Upgrade"):
        velflow.open(path)
