"""Where Seismic Unix differs from SEG-Y: its own header words, and the sign of its statics."""

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.formats.segy_files import line, volume
from tests.steps.test_statics import AT_RECEIVER, AT_SOURCE, LINE, assert_aligned, pulses
from velflow import VelflowWarning
from velflow.cli.main import run

pytestmark = pytest.mark.filterwarnings("error::velflow.VelflowWarning")

# From SU's segy.h: d1, f1, d2, f2, ungpow, unscale, ntr, mark and shortpad.
SU_OWN = slice(180, 212)
VOLUME = volume().but(
    inline=volume().words["inline"] + 70_000,  # too large for one of SU's spare short words
    crossline=volume().words["crossline"] - 3,
    words={(197, "i"): 1234, (201, "h"): -10, (205, "i"): 5, (209, "h"): 2, (233, "i"): 77},
)


def headers_of(path, skip=0):
    return np.fromfile(path, np.uint8, offset=skip).reshape(-1, 240 + 4 * 50)[:, :240]


@pytest.fixture
def ingest(tmp_path):
    def ingest(*files):
        paths = [
            file.write(tmp_path / f"{index}.in") if hasattr(file, "but") else file
            for index, file in enumerate(files)
        ]
        return velflow.ingest(paths, tmp_path / "in.zarr", overwrite=True).compute()

    return ingest


def assert_same_bins(found, expected):
    assert found.inline.values.tolist() == expected.inline.values.tolist()
    assert found.crossline.values.tolist() == expected.crossline.values.tolist()
    np.testing.assert_array_equal(found.amplitude, expected.amplitude)


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize("headers", ["all", "none"])
def test_a_volume_leaves_su_s_words_empty_and_comes_back(ingest, tmp_path, order, headers):
    gathers = ingest(VOLUME)
    velflow.export(gathers, tmp_path / "a.su", byte_order=order, headers=headers)
    assert not headers_of(tmp_path / "a.su")[:, SU_OWN].any()
    again = ingest(tmp_path / "a.su")
    assert_same_bins(again, gathers)

    velflow.export(again, tmp_path / "b.su", byte_order=order)
    assert (tmp_path / "b.su").read_bytes() == (tmp_path / "a.su").read_bytes()
    velflow.export(again, tmp_path / "b.sgy")
    words = headers_of(tmp_path / "b.sgy", 3600).copy().view(">i4")
    np.testing.assert_array_equal(words[:, 188 // 4], VOLUME.words["inline"])
    np.testing.assert_array_equal(words[:, 192 // 4], VOLUME.words["crossline"])
    assert not words[:, 220 // 4 : 232 // 4].any()


def test_a_3d_field_comes_back_from_su(ingest, tmp_path):
    gathers = ingest(VOLUME)
    (tmp_path / "picks.csv").write_text(
        "inline,crossline,time_s,velocity_m_s\n70001,-2,0,1500\n70003,1,0,2500\n"
    )
    field = velflow.import_picks(gathers, picks=tmp_path / "picks.csv")
    velflow.export(field, tmp_path / "field.su")
    assert not headers_of(tmp_path / "field.su")[:, SU_OWN].any()
    with pytest.warns(VelflowWarning, match="does not say what its samples are"):
        again = velflow.import_picks(gathers, picks=tmp_path / "field.su")
    xr.testing.assert_allclose(again.stacking_velocity, field.stacking_velocity)


def test_line_numbers_at_segy_s_bytes_are_still_read(ingest, tmp_path):
    """Earlier releases exported them there, and `segyread` leaves them there."""
    gathers = ingest(VOLUME)
    assert_same_bins(ingest(VOLUME.but(su=True, order="<")), gathers)

    velflow.export(gathers.isel(cmp=slice(6)), tmp_path / "new.su")
    mixed = ingest(tmp_path / "new.su", VOLUME.traces(slice(24, None)).but(su=True))
    assert_same_bins(mixed, gathers)
    np.testing.assert_array_equal(velflow.header_word(mixed, "inline")[:, 0], gathers.inline)


def test_su_s_axis_does_not_become_segy_s_line_numbers(ingest, tmp_path):
    own = {(189, "f"): 12.5, (193, "f"): -500, (197, "f"): 0.5, (205, "i"): 24}
    velflow.export(ingest(line().but(su=True, words=own)), tmp_path / "a.sgy")
    assert not headers_of(tmp_path / "a.sgy", 3600)[:, SU_OWN].any()


@pytest.mark.parametrize("share", [1, 0.9])
def test_negative_zeros_are_not_taken_for_big_endian_headers(tmp_path, share):
    file = line(cmps=20, samples=1001).but(su=True, order="<")
    muted = np.random.default_rng(0).random((80, 950)) < share
    file.amplitude[:, :950] = np.where(muted, -0.0, 0.0)
    traces = velflow.open_segy(file.write(tmp_path / "a.su"))
    np.testing.assert_array_equal(traces.amplitude, file.amplitude)


def test_statics_from_su_are_warned_of_until_their_sign_is_given(ingest, tmp_path, capsys):
    """sustatic reads its output at t from its input at t + sstat + gstat: late traces have +."""
    source, receiver = np.rint(AT_SOURCE), np.rint(AT_RECEIVER)
    words = {(99, "h"): source, (101, "h"): receiver}
    with pytest.warns(VelflowWarning, match="Seismic Unix subtracts.*--statics-sign subtract"):
        gathers = ingest(LINE.but(amplitude=pulses(source + receiver), words=words, su=True))
    assert_aligned(velflow.condition(gathers, statics="header", statics_sign="subtract"))
    velflow.condition(gathers, statics="header", statics_sign="add")
    with pytest.warns(VelflowWarning, match="came from SU.*`statics_sign` subtract"):
        velflow.condition(gathers, statics="header")

    (tmp_path / "job.yaml").write_text(
        "inputs: in.zarr\nresults: out\nsteps:\n  - condition: {statics: header}\n"
    )
    assert run(["run", str(tmp_path / "job.yaml")]) == 0
    assert "came from SU" in capsys.readouterr().err


def test_su_is_known_for_su_though_its_cmps_are_placed(tmp_path):
    path = LINE.but(words={(99, "h"): 4}, su=True).write(tmp_path / "a.su")
    with pytest.warns(VelflowWarning):
        gathers = velflow.ingest(path, tmp_path / "a.zarr", header="cdp_x=73,cdp_y=77")
    with pytest.warns(VelflowWarning, match="came from SU"):
        velflow.condition(gathers, statics="header")


def test_segy_is_not_taken_for_su_whatever_words_are_placed(tmp_path):
    path = LINE.but(words={(197, "i"): 1234}).write(tmp_path / "a.sgy")
    gathers = velflow.ingest(path, tmp_path / "a.zarr", header="cdp_x=73,cdp_y=77,time_scalar=none")
    velflow.export(gathers, tmp_path / "b.sgy")
    assert np.fromfile(tmp_path / "b.sgy", ">i4", 1, offset=3600 + 196) == 1234


def test_revision_2_has_three_words_for_the_source_s_direction(ingest, tmp_path):
    direction = {(219, "h"): 900, (221, "h"): -450, (223, "h"): 3478}
    gathers = ingest(line().but(order="<", revision=2, words=direction))
    velflow.export(gathers, tmp_path / "a.sgy")
    words = headers_of(tmp_path / "a.sgy", 3600)[0, 218:224].copy().view(">i2")
    assert words.tolist() == [900, -450, 3478]
    names = ("direction_vertical", "direction_crossline", "direction_inline", "221:i2")
    assert [velflow.header_word(gathers, x)[0, 0] for x in names] == [900, -450, 3478, -450]
