"""`condition --azimuth-range`."""

import json

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import noise_gathers
from tests.long_offsets import TAU, TIME, VELOCITY, gathers_with
from velflow.cli.main import run
from velflow.formats.segy.writer import write_segy

FAST, SLOW = "10:50", "100:140"


def pointing(azimuth, **attributes):
    """One gather whose receivers lie at these azimuths from their sources."""
    east, north = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    positions = {
        "source_x": 0 * east,
        "source_y": 0 * north,
        "receiver_x": east,
        "receiver_y": north,
    }
    return noise_gathers([len(azimuth)]).assign_coords(
        {name: ("trace", values, attributes) for name, values in positions.items()}
    )


def kept(gathers, sector):
    return np.flatnonzero(
        velflow.condition(gathers, azimuth_range=sector).offset[0].notnull()
    ).tolist()


@pytest.fixture(scope="module")
def wide_azimuth(tmp_path_factory):
    """From SEG-Y; the NMO ellipse is 4% faster along 30 degrees than across."""
    folder, random, batches = tmp_path_factory.mktemp("sectors"), np.random.default_rng(0), []
    for cmp in range(9):
        offset, azimuth = np.sort(random.uniform(100, 3000, 200)), random.uniform(0, 2 * np.pi, 200)
        angle = azimuth - np.radians(30)
        slowness = np.hypot(np.cos(angle) / 1.04, np.sin(angle)) / VELOCITY[:, None]
        traces = gathers_with(np.hypot(TAU[:, None], offset * slowness), offset, cmps=1, seed=cmp)
        words = {"cdp": cmp + 1, "offset": offset}
        for name, side in (("source", -0.5), ("receiver", 0.5)):
            words[f"{name}_x"] = 5e5 + 25 * cmp + side * offset * np.sin(azimuth)
            words[f"{name}_y"] = 6e6 + side * offset * np.cos(azimuth)
        batches.append((traces.amplitude.values[0], words))
    write_segy(folder / "line.sgy", batches, trace_count=1800, time=TIME, fold=200)
    return velflow.ingest(folder / "line.sgy", folder / "gathers.zarr")


@pytest.mark.parametrize(
    "picker",
    [
        lambda gathers: velflow.pick(velflow.scan(gathers)),
        lambda gathers: velflow.autopick(gathers, velocity_range="1400:4000"),
    ],
    ids=["pick", "autopick"],
)
def test_sectors_recover_a_difference_of_four_percent(wide_azimuth, picker):
    sectors = (velflow.condition(wide_azimuth, azimuth_range=each) for each in (FAST, SLOW))
    fast, slow = (picker(each).stacking_velocity for each in sectors)
    ratio = (fast / slow).sel(time=TAU, method="nearest").values
    np.testing.assert_allclose(ratio, 1.038, atol=0.004)


def test_a_job_analyses_two_sectors_and_compares_them(wide_azimuth, tmp_path):
    steps = []
    for name, sector in (("slow", SLOW), ("fast", FAST)):
        gathers = wide_azimuth.encoding["source"]
        steps += [
            {"condition": {"name": f"{name}_sector", "input": gathers, "azimuth_range": sector}},
            {"scan": {"name": f"{name}_cube", "input": f"{name}_sector"}},
            {"pick": {"name": name, "input": f"{name}_cube"}},
        ]
    options = {"input": ["slow", "fast"], "time_range": "0.6:1.6", "output": "sectors.json"}
    job = {"cluster": {"workers": 1}, "steps": [*steps, {"compare": options}]}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    assert run(["run", str(tmp_path / "job.yaml")]) == 0
    figures = json.loads(next(tmp_path.rglob("sectors.json")).read_text())
    assert figures["mean_change"] == pytest.approx(0.04, abs=0.005)


def test_stored_sectors_share_out_the_traces_and_keep_their_headers(wide_azimuth, tmp_path):
    folds = []
    for first, sector in ((150, "150:30"), (30, (210, 270)), (90, "-90:-30")):
        lazy = velflow.condition(wide_azimuth, azimuth_range=sector)
        stored = velflow.write(lazy, tmp_path / f"{first}.zarr")
        folds.append(stored.fold.values)
        one = stored.isel(cmp=4).compute()
        one = one.isel(trace=one.offset.notnull())
        azimuth = np.degrees(
            np.arctan2(one.receiver_x - one.source_x, one.receiver_y - one.source_y)
        )
        assert one.sizes["trace"] == folds[-1][4] and ((azimuth - first) % 180 < 60).all()
        whole = wide_azimuth.isel(cmp=4).compute()
        same = whole.isel(trace=whole.file_trace.isin(one.file_trace))
        xr.testing.assert_equal(one.amplitude.variable, same.amplitude.variable)
    np.testing.assert_array_equal(sum(folds), 200)


def test_azimuth_runs_clockwise_from_north_and_an_edge_belongs_to_one_sector():
    gathers = pointing(np.array([0, 45, 90, 135, 180, 225, 350.0]))
    assert kept(gathers, "0:45") == [0, 4]
    assert kept(gathers, "45:90") == [1, 5]
    assert kept(gathers, "160:20") == [0, 4, 6]
    assert kept(gathers, "0:180") == list(range(7))


def test_positions_in_degrees_allow_for_the_latitude():
    gathers = pointing(np.array([45, 90.0]), units="degrees")
    gathers = gathers.assign_coords(
        {n: gathers[n].copy(data=gathers[n] + 60) for n in ("source_y", "receiver_y")}
    )
    assert kept(gathers, "24:28") == [0]


def test_zero_offsets_are_in_every_sector_and_traces_without_positions_in_none():
    gathers = pointing(np.array([0, 10, 10, 90.0])).copy(deep=True)
    gathers.offset[0, 3], gathers.receiver_x[2] = 0, np.nan
    with pytest.warns(velflow.VelflowWarning, match="1 traces have an offset but no"):
        assert kept(gathers, "5:20") == [1, 3]


@pytest.mark.parametrize(
    ("gathers", "sector", "message"),
    [
        (noise_gathers([3]), "0:90", "lack some"),
        (pointing(np.array([np.nan])), "0:90", "no trace has two"),
        (pointing(np.array([85, 272.0])), "0:45", "holds no trace. They lie within 80:100,"),
        (pointing(np.zeros(1)), "0:270", "up to 180"),
        (pointing(np.zeros(1)), "30:30", "up to 180"),
        (pointing(np.zeros(1)), 1845, "FIRST:LAST"),
        (pointing(np.zeros(1)), "0:nan", "between"),
    ],
)
def test_unfit_sectors_are_refused(gathers, sector, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.condition(gathers, azimuth_range=sector)
