"""Public field data give the answers that others have published for them."""

import numpy as np
import pytest
import xarray as xr

import velflow
from velflow.cli.main import run


@pytest.fixture(scope="module")
def line(public_data, tmp_path_factory):
    path = tmp_path_factory.mktemp("field") / "gathers.zarr"
    return velflow.ingest(public_data / "field" / "cdp601to610.su", path)


@pytest.mark.filterwarnings("error")
def test_semblance_peaks_at_the_published_picks(line, public_data, tmp_path):
    assert run(["scan", line.encoding["source"], "-o", f"{tmp_path}/cube.zarr"]) == 0
    spectrum = xr.open_zarr(tmp_path / "cube.zarr").spectrum.sel(cmp=601)
    assert spectrum.sel(velocity=1900, method="nearest").compute().dims == ("time",)

    picks = np.genfromtxt(public_data / "field" / "cdp601_picks.csv", delimiter=",", skip_header=1)
    picks = picks[(picks[:, -2] > 0.6) & (picks[:, -2] < 3.5), -2:]
    assert len(picks) == 6
    for time, velocity in picks:
        peak = spectrum.sel(time=slice(time - 0.04, time + 0.04)).max("time").idxmax("velocity")
        assert float(peak) == pytest.approx(velocity, rel=0.025)


def test_semblance_is_what_suvelan_computes(line, public_data):
    with pytest.warns(velflow.VelflowWarning, match="gaps"):
        cube = velflow.scan(line.sel(cmp=601), velocity="1300:3300:25", window=0.048)
    theirs = np.load(public_data / "field" / "cdp601_suvelan.npy")[:, 75:740]
    ours = cube.spectrum.values[0, :, 75:740]
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.975


def test_shot_records_of_low_fold_scan(public_data, tmp_path):
    gathers = velflow.ingest(public_data / "field" / "viking_small.segy", tmp_path / "gathers.zarr")
    cube = velflow.write(velflow.scan(gathers), tmp_path / "cube.zarr").compute()
    assert (cube.sizes["cmp"], cube.sizes["time"], cube.fold.sum()) == (126, 600, 480)
    peak = cube.spectrum.max(["velocity", "time"])
    assert (peak[cube.fold == 1] == 0).all()
    assert ((peak > 0.5) & (peak <= 1))[cube.fold == 4].all()
