"""Pick files against the surveys that they are for."""

import numpy as np
import pytest
import xarray as xr

import velflow
from velflow import VelflowError, VelflowWarning

pytestmark = pytest.mark.filterwarnings("error::velflow.VelflowWarning")

ORIGIN, HEADING = 500_000 + 6_000_000j, np.exp(0.6j)


def field(points, end=1.0, slowest=1500.0, unit="m", **numbers):
    """A field whose velocity rises by a third over its times, and by 1% from CMP to CMP."""
    points = ORIGIN + HEADING * np.asarray(points)
    time = np.linspace(0, end, 51)
    velocity = slowest * (1 + (time / end) ** 2 / 3) * (1 + 0.01 * np.arange(len(points)))[:, None]
    numbers = {"cmp": 101 + np.arange(len(points)), "x": points.real, "y": points.imag} | numbers
    return xr.Dataset(
        {"stacking_velocity": (("cmp", "time"), velocity, {"units": f"{unit}/s"})},
        {"time": time} | {name: ("cmp", values) for name, values in numbers.items()},
    )


def volume(**numbers):
    inline, crossline = np.divmod(np.arange(20), 5)
    points = 25 * crossline + 50j * inline
    return field(points, cmp=np.arange(20), inline=inline + 10, crossline=crossline + 20, **numbers)


def imported(folder, target, points, velocities):
    points = ORIGIN + HEADING * np.asarray(points)
    rows = [f"{p.real:.1f},{p.imag:.1f},400,{v}\n" for p, v in zip(points, velocities, strict=True)]
    (folder / "picks.csv").write_text("".join(["X,Y,Z,Vrms\n", *rows]))
    return velflow.import_picks(target, picks=folder / "picks.csv").stacking_velocity.values[:, 0]


def test_picks_by_position_on_between_and_beyond_the_cmps(tmp_path):
    along = 25.0 * np.arange(30)
    picked = np.array([-200, 100, 337.5, 725])
    found = imported(tmp_path, field(along), picked, [1500, 1800, 1700, 2000])
    np.testing.assert_allclose(found, np.interp(along, picked, [1500, 1800, 1700, 2000]), atol=0.2)


def test_picks_by_position_in_a_volume(tmp_path):
    corners = np.array([-12.5 - 25j, 112.5 - 25j, -12.5 + 175j, 112.5 + 175j])
    found = imported(tmp_path, volume(), corners, 2000 + corners.real + 2 * corners.imag)
    inline, crossline = np.divmod(np.arange(20), 5)
    np.testing.assert_allclose(found, 2000 + 25 * crossline + 100 * inline, atol=0.5)


def test_picks_of_another_line_are_not_taken(tmp_path):
    line = field(25.0 * np.arange(10))
    with pytest.warns(VelflowWarning, match="1 of its functions lie away"):
        assert set(imported(tmp_path, line, [0, 100 + 200j, 225], [1500, 3000, 1500])) == {1500}
    with pytest.raises(VelflowError, match="5,000 m from any CMP"):
        imported(tmp_path, line, [5000j, 100 + 5000j], [1500, 1600])
    with pytest.raises(VelflowError, match="gave no positions"):
        imported(tmp_path, line.drop_vars(["x", "y"]), [0, 100], [1500, 1600])


FIELDS = {
    "a few milliseconds": field([0, 1], end=0.018),
    "microseconds": field([0, 1], end=2.5e-5),
    "minutes": field([0, 1], end=120, slowest=5500),
    "slow, in feet": field([0, 1], slowest=600, unit="ft"),
    "very fast": field([0, 1], slowest=7000),
    "CDPs along the crosslines": volume(cdp=np.arange(20).reshape(5, 4).T.ravel() + 7),
}


@pytest.mark.parametrize("suffix", ["csv", "par", "vfunc"])
@pytest.mark.parametrize("name", FIELDS)
def test_what_is_exported_is_imported_with_no_flag(name, suffix, tmp_path):
    velflow.export(FIELDS[name], tmp_path / f"picks.{suffix}")
    again = velflow.import_picks(FIELDS[name], picks=tmp_path / f"picks.{suffix}")
    np.testing.assert_allclose(again.stacking_velocity, FIELDS[name].stacking_velocity, rtol=6e-4)


@pytest.mark.parametrize(
    "name", ["slow, in feet", "a few milliseconds", "CDPs along the crosslines"]
)
def test_a_field_comes_back_from_its_segy(name, tmp_path):
    velflow.export(FIELDS[name], tmp_path / "field.sgy")
    again = velflow.import_picks(FIELDS[name], picks=tmp_path / "field.sgy")
    np.testing.assert_allclose(again.stacking_velocity, FIELDS[name].stacking_velocity, rtol=1e-6)


def test_traces_are_not_taken_for_stacking_velocities_unremarked(tmp_path):
    line = velflow.import_picks(field([0, 25]), picks=field([0, 25]))
    velflow.export(line, tmp_path / "interval.sgy", variable="interval_velocity")
    with pytest.raises(VelflowError, match="holds interval velocity in m/s, and not stacking"):
        velflow.import_picks(line, picks=tmp_path / "interval.sgy")
    velflow.export(line, tmp_path / "field.su")
    with pytest.warns(VelflowWarning, match="taken as stacking velocities"):
        again = velflow.import_picks(line, picks=tmp_path / "field.su")
    np.testing.assert_allclose(again.stacking_velocity, line.stacking_velocity, rtol=1e-6)


def test_a_parameter_file_has_the_survey_s_own_cdps_or_says_that_it_has_not(tmp_path):
    velflow.export(volume(cdp=5000 - np.arange(20)), tmp_path / "own.par")
    cdps, _, velocities, *_ = (tmp_path / "own.par").read_text().splitlines()
    assert cdps == "cdp=" + ",".join(map(str, range(4981, 5001)))
    assert velocities.startswith("vnmo=1785,")
    with pytest.warns(VelflowWarning, match="counts the bins.*--headers none|`headers` none"):
        velflow.export(volume(cdp=np.arange(20) % 5), tmp_path / "counted.par")
