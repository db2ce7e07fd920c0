"""What docs/stores.md says of netCDF, of plain xarray and of Zarr."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import velflow
from tests.formats.segy_files import line

SAMPLES = Path(__file__).parent / "samples"
AXIS = {"velocity": "1500:2500:500"}


@pytest.fixture(scope="module")
def gathers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    return velflow.ingest(line().write(folder / "line.sgy"), folder / "gathers.zarr")


def fast_cube(gathers, folder):
    return velflow.write(velflow.scan(gathers, fast=True, **AXIS), folder / "cube.zarr")


DATASETS = {
    "ingested": lambda gathers, _: gathers,
    "edited": lambda gathers, _: gathers.isel(cmp=slice(2)).copy(deep=True),
    "conditioned": lambda gathers, _: velflow.condition(gathers, agc=0.1),
    "traces": lambda gathers, _: velflow.open_segy(gathers.attrs["files"]),
    "cube": lambda gathers, _: velflow.scan(gathers, **AXIS),
    "fast cube": fast_cube,
    **{
        f"{path.parent.name} {path.stem}": lambda *_, path=path: velflow.open(path)
        for path in sorted(SAMPLES.glob("*/*.zarr"))
    },
}


@pytest.mark.parametrize("name", DATASETS)
def test_datasets_go_to_netcdf_and_come_back(gathers, name, tmp_path):
    dataset = DATASETS[name](gathers, tmp_path)
    dataset.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), dataset)


def test_trace_counts_stay_a_dict_and_are_json_in_netcdf(gathers, tmp_path):
    counts = gathers.attrs["trace_counts"]
    assert isinstance(counts, dict) and json.loads(json.dumps(counts))["kept"] == 24
    gathers.to_netcdf(tmp_path / "a.nc")
    loaded = xr.load_dataset(tmp_path / "a.nc")
    assert json.loads(loaded.attrs["trace_counts"]) == counts
    again = velflow.write(loaded, tmp_path / "again.zarr")
    assert (again.attrs["trace_counts"], again.attrs["files"]) == (counts, gathers.attrs["files"])


def test_attributes_serve_as_the_dicts_and_flags_that_they_stand_for(gathers, tmp_path):
    assert yaml.safe_load(yaml.safe_dump(gathers.attrs["trace_counts"]))["kept"] == 24
    noted = velflow.write(gathers.assign_attrs(checked=True), tmp_path / "noted.zarr")
    assert noted.attrs["checked"] is True
    fast = fast_cube(gathers, tmp_path).spectrum.attrs["fast"]
    velflow.VelocityTransform(gathers.time, [100, 200], velocity=[2000], method="sum", fast=fast)


def test_xarray_reads_an_8_bit_cube_as_float64_unless_told_not_to_scale(gathers, tmp_path):
    ours = velflow.write(velflow.scan(gathers, bits=8, **AXIS), tmp_path / "cube.zarr").spectrum
    theirs = xr.open_zarr(tmp_path / "cube.zarr").spectrum
    assert (ours.dtype, theirs.dtype) == (np.float32, np.float64)
    raw = xr.open_zarr(tmp_path / "cube.zarr", mask_and_scale=False).spectrum
    np.testing.assert_allclose(raw.astype("float32") * raw.scale_factor, ours, rtol=1e-6)


def test_headers_are_read_without_zarr_so_its_types_cannot_matter(gathers):
    script = (
        "import sys; sys.modules['zarr'] = None; import velflow\n"
        "print(velflow.header_word(velflow.open(sys.argv[1]), 'offset')[0].values.tolist())"
    )
    command = [sys.executable, "-c", script, gathers.encoding["source"]]
    said = subprocess.run(command, capture_output=True, text=True)
    assert said.stdout.strip() == "[100.0, 150.0, 200.0, 250.0]", said.stderr
