"""`compare` on fields whose differences are known by construction."""

import json

import numpy as np
import pytest
import xarray as xr

import velflow
from velflow.cli.main import run

TIME = np.arange(101) * 0.02


def field(velocity, time=TIME, unit="m", **coordinates):
    return xr.Dataset(
        {
            "stacking_velocity": (("cmp", "time"), np.float32(velocity), {"units": f"{unit}/s"}),
            "confidence": (("cmp", "time"), np.ones_like(velocity, np.float32)),
        },
        {"time": time, "cmp": 1 + np.arange(len(velocity))} | coordinates,
        {"length_unit": unit},
    )


def gradient(count, time=TIME):
    return 1500 + 500 * time + 10 * np.arange(count)[:, None]


@pytest.fixture
def nights():
    """The second is 4% slower from 1 s on at CMPs 11 to 15, and 10% faster at one sample."""
    later = gradient(50)
    later[10:15, 50:] *= 0.96
    later[12, 20] *= 1.1
    return field(gradient(50)), field(later)


def test_it_says_where_and_by_how_much(nights):
    with pytest.warns(velflow.VelflowWarning, match="more than 2% at 5 of 50 CMPs. CMP 13 "):
        figures = velflow.compare(*nights, warn_above="2%")
    assert figures["mean_change"] == pytest.approx((0.1 - 0.04 * 5 * 51) / 5050, abs=1e-6)
    assert figures["mean_absolute_change"] == pytest.approx((0.1 + 0.04 * 5 * 51) / 5050, abs=1e-6)
    assert (figures["median_absolute_change"], figures["percentile_95"]) == (0, 0.04)
    largest = figures["largest"]
    assert (largest["cmp"], largest["time"], largest["largest_change"]) == (13, 0.4, 0.1)
    assert {row["cmp"] for row in figures["most_changed"][:5]} == {11, 12, 13, 14, 15}
    assert figures["by_time"][-1] == {
        "time_range": [1.78, 2.0],
        "mean_change": -0.004,
        "mean_absolute_change": 0.004,
    }
    assert velflow.compare(*nights, warn_above=0.022)["warnings"] == []


def test_only_the_chosen_times_and_trusted_samples_count(nights):
    assert velflow.compare(*nights, time_range="0.5:0.98")["mean_absolute_change"] == 0
    nights[1]["confidence"][10:15] = 0.2
    figures = velflow.compare(*nights, min_confidence=0.5)
    assert (figures["cmps"], figures["largest"]["largest_change"]) == (45, 0)


def test_units_and_sample_intervals_may_differ():
    time = 0.1 + np.arange(40) * 0.033
    in_feet = field(gradient(5, time) / 0.3048, time, "ft")
    figures = velflow.compare(field(gradient(8)), in_feet)
    assert figures["largest"]["largest_change"] == 0 and figures["cmps_only_in_first"] == 3
    assert figures["samples"] == 5 * 65


def sectors():
    """Each lacks other bins, so that their `cmp` numbers differ. One is 3% faster on inline 4."""
    inline, crossline = np.indices((6, 8)).reshape(2, -1) + 1
    for bins, faster in ((np.arange(3, 48), 1), (np.arange(0, 44), 1.03)):
        velocity = gradient(48) * np.where(inline == 4, faster, 1)[:, None]
        yield field(
            velocity[bins], inline=("cmp", inline[bins]), crossline=("cmp", crossline[bins])
        )


def test_azimuth_sectors_are_matched_by_bin(tmp_path):
    figures = velflow.compare(*sectors(), tmp_path / "sectors.html")
    assert [figures[f"cmps{x}"] for x in ("", "_only_in_first", "_only_in_second")] == [41, 4, 3]
    assert {(row["inline"], row["mean_change"]) for row in figures["most_changed"][:8]} == {
        (4, 0.03)
    }
    assert figures["most_changed"][8]["mean_absolute_change"] == 0


def test_the_command_prints_json_and_writes_a_page(nights, tmp_path, capsys, browser_page):
    paths = [str(tmp_path / name) for name in ("$a$.zarr", "<b>.zarr")]
    for night, path in zip(nights, paths, strict=True):
        velflow.write(night, path)
    page = tmp_path / "moved.html"
    assert run(["compare", *paths, "-o", str(page), "--json", "--warn-above", "0.02"]) == 0
    assert json.loads(capsys.readouterr().out)["largest"]["cmp"] == 13
    assert run(["compare", *paths, "-o", str(page)]) == 2
    assert run(["compare", *paths]) == 0 and "CMP 13: 2.12%" in capsys.readouterr().out
    browser_page.goto(page.as_uri())
    assert "more than 2% at 5 of 50 CMPs" in browser_page.inner_text("#warnings")
    assert "from $a$.zarr to <b>.zarr" in browser_page.inner_text("#where")
    assert browser_page.evaluate("[...document.images].filter((x) => x.naturalWidth).length") == 3


@pytest.mark.parametrize(
    ("other", "options", "complaint"),
    [
        (field(gradient(2), cmp=[100, 101]), {}, "no CMP in common"),
        (next(sectors()), {}, "2-D line and the other 3-D"),
        (field(gradient(2)), {"time_range": "500:900"}, "`time_range`, which is in seconds"),
        (field(gradient(2) * np.nan), {}, "No sample has a velocity"),
        (field(gradient(2)), {"warn_above": 2}, "as in 0.02 or 2%"),
        (field(gradient(2)), {"output": "moved.txt"}, "in .html for a page"),
    ],
)
def test_what_cannot_be_compared_is_refused(other, options, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(velflow.VelflowError, match=complaint):
        velflow.compare(field(gradient(5)), other, **options)
