"""Damage to a store is found and named, never read as data."""

import pytest
import xarray as xr

import velflow
from tests.datasets import noise_gathers


@pytest.fixture
def path(tmp_path):
    """Gathers in chunks of 16 CMPs, numbered from 101."""
    velflow.write(noise_gathers([3] * 48), tmp_path / "gathers.zarr")
    return tmp_path / "gathers.zarr"


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 4
    file.write_bytes(data)


def swap_in_another(file):
    file.write_bytes(file.parent.parent.parent.joinpath("0/0/0").read_bytes())


@pytest.mark.parametrize(
    ("key", "damage", "fault"),
    [
        ("amplitude/c/1/0/0", flip_a_bit, "corrupt"),
        ("amplitude/c/1/0/0", lambda file: file.unlink(), "missing"),
        ("amplitude/c/1/0/0", lambda file: file.write_bytes(b""), "empty"),
        ("amplitude/c/1/0/0", lambda file: file.write_bytes(file.read_bytes()[:3]), "corrupt"),
        ("amplitude/c/1/0/0", swap_in_another, "corrupt"),
        ("offset/c/1/0", lambda file: file.unlink(), "missing"),
    ],
)
def test_verify_and_a_step_name_the_damaged_cmps(path, key, damage, fault):
    damage(path / key)
    message = rf"chunk {key} is {fault} \(CMPs 117 to 132\)"
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.verify(path)
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.write(velflow.scan(path), path.with_name("cube.zarr"))
    assert not path.with_name("cube.zarr").exists()
    assert velflow.open(path).sel(cmp=slice(101, 116)).compute().amplitude.any()


def test_plain_xarray_sees_a_flipped_bit_too(path):
    flip_a_bit(path / "amplitude/c/1/0/0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(path).compute()


def test_verify_lists_all_the_damage(path):
    (path / "amplitude/c/0/0/0").unlink()
    flip_a_bit(path / "amplitude/c/2/0/0")
    (path / "time/zarr.json").unlink()
    with pytest.raises(velflow.VelflowError, match=r"(?s)3 of.*time/zarr.json.*101 to.*133 to 148"):
        velflow.verify(path)


def shorten_time(file):
    file.write_text(file.read_text().replace(" 50", " 40"))


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("zarr.json", shorten_time),
        ("zarr.json", lambda file: file.write_bytes(b"{")),
        ("zarr.json", lambda file: file.unlink()),
        ("manifest/chunks.json", flip_a_bit),
        ("manifest/chunks.json", lambda file: file.unlink()),
        ("cmp/c/0", flip_a_bit),
    ],
)
def test_damaged_metadata_does_not_open_but_can_be_replaced(path, name, damage):
    damage(path / name)
    with pytest.raises(velflow.VelflowError, match="is damaged"):
        velflow.open(path)
    velflow.write(noise_gathers([3] * 48), path, overwrite=True)
    assert velflow.verify(path) > 0
