"""`--fast`, `--bits`, and supergathers that add their CMPs' sums."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import velflow
from tests.datasets import field_of, gathers_of, noise_gathers
from tests.reference import relative_error
from velflow._errors import InputError
from velflow.cli.main import velflow as command
from velflow.operators.synthetic import SyntheticSurvey

AXIS = {"velocity": "1400:3000:50"}


@pytest.mark.parametrize("bits", [8, 16])
def test_a_packed_cube_is_smaller_and_reads_as_floats(bits, tmp_path):
    gathers, path = noise_gathers([5, 0, 7, 3]), tmp_path / "cube.zarr"
    floats = velflow.scan(gathers).spectrum.values
    cube = velflow.write(velflow.scan(gathers, bits=bits), path)
    assert xr.open_zarr(path, decode_cf=False).spectrum.dtype == f"uint{bits}"
    for spectrum in cube.spectrum, xr.open_zarr(path).spectrum:
        assert spectrum.dtype.kind == "f" and "scale_factor" not in spectrum.attrs
        assert abs(spectrum.values - floats).max() <= 0.51 / (2**bits - 1)
    doubled = velflow.write(cube.assign(spectrum=2 * cube.spectrum), tmp_path / "doubled.zarr")
    np.testing.assert_array_equal(doubled.spectrum, 2 * cube.spectrum)


def test_pick_plot_and_export_read_a_packed_cube(tmp_path):
    gathers = gathers_of(SyntheticSurvey(cmps=2, fold=24, samples=500, noise=0.3))
    packed = velflow.write(velflow.scan(gathers, bits=8), tmp_path / "packed.zarr")
    picks, expected = (
        velflow.pick(cube).stacking_velocity.values for cube in (packed, velflow.scan(gathers))
    )
    assert abs(picks / expected - 1).mean() < 1e-3
    velflow.plot(tmp_path / "packed.zarr", tmp_path / "panel.png")
    velflow.export(tmp_path / "packed.zarr", tmp_path / "cube.sgy")
    traces = np.fromfile(tmp_path / "cube.sgy", ">f4", offset=3600).reshape(-1, 60 + 500)
    np.testing.assert_array_equal(traces[:, 60:], packed.spectrum.values.reshape(-1, 500))


def test_values_that_do_not_fit_the_bits_are_refused(tmp_path):
    cube = velflow.scan(noise_gathers([5]), bits=8).compute()
    cube.spectrum.values *= 3
    with pytest.raises(velflow.VelflowError, match="only 0 to 1"):
        velflow.write(cube, tmp_path / "cube.zarr")
    assert velflow.write(cube.drop_encoding(), tmp_path / "floats.zarr").spectrum.max() > 1


def test_model_goes_back_the_way_that_the_cube_was_made(tmp_path):
    gathers = noise_gathers([6])
    cube = velflow.scan(gathers, method="sum", fast=True, **AXIS)
    cube = velflow.write(cube, tmp_path / "cube.zarr")
    for asked, fast in (None, True), (False, False):
        operator = velflow.VelocityTransform(
            gathers.time, gathers.offset[0], velocity=cube.velocity, method="sum", fast=fast
        )
        modelled = velflow.model(cube, fast=asked).amplitude[0]
        assert relative_error(modelled, operator.forward(cube.spectrum[0])) < 1e-6


def test_only_demultiple_is_fast_by_default_and_only_where_it_can_be(tmp_path):
    survey = SyntheticSurvey(cmps=1, fold=8, samples=200, multiples=True)
    gathers, options = gathers_of(survey), {"picks": field_of(survey), "iterations": 5}
    assert "fast" not in velflow.scan(gathers).spectrum.attrs
    assert "fast" not in velflow.invert(gathers).spectrum.attrs
    assert velflow.invert(gathers, fast=True).spectrum.attrs["fast"] is True

    def result(**more):
        return velflow.demultiple(gathers, **options, **more).amplitude.values

    np.testing.assert_array_equal(result(), result(fast=True))
    assert not np.array_equal(result(), result(fast=False))
    np.testing.assert_array_equal(result(antialias=1), result(antialias=1, fast=False))
    assert "--no-fast" in CliRunner().invoke(command, ["demultiple", "--help"]).output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "veltran", "fast": True}, "cannot antialias.*`antialias` 0"),
        ({"method": "pixel", "fast": True}, "cannot do `method` pixel"),
        ({"method": "velsimp", "fast": True}, "cannot do `method` velsimp"),
        ({"method": "sum", "footprint": "nearest", "fast": True}, "always interpolates"),
        ({"window": 0, "fast": True}, "`window` of at least 0.004 s"),
        ({"method": "sum", "bits": 8}, "`bits` does not apply"),
        ({"bits": 12}, "8, 16 or 32"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        velflow.scan(noise_gathers([4]), **options)
