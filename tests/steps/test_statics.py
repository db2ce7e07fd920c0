"""`condition --statics` and `--datum`, on pulses whose times are known."""

import warnings

import numpy as np
import pytest

import velflow
from tests.formats.segy_files import line
from tests.land_lines import LandLine
from velflow import VelflowError, VelflowWarning
from velflow.cli.main import run
from velflow.operators.sinc import shift_traces

pytestmark = pytest.mark.filterwarnings("error::velflow.VelflowWarning")

LINE = line(samples=100)
WORDS, TIME = LINE.words, 0.004 * np.arange(100)
SOURCE, RECEIVER, TOTAL = (99, "h"), (101, "h"), (103, "h")
# In milliseconds, by position, and mostly between samples.
AT_SOURCE = np.round(9 * np.sin(WORDS["source_x"]), 1)
AT_RECEIVER = np.round(7 * np.cos(WORDS["receiver_x"]), 1)
IS_TURNED = np.median(AT_RECEIVER) > AT_RECEIVER


def pulses(milliseconds):
    """30 Hz Ricker wavelets that arrive so much later than 0.2 s."""
    square = (np.pi * 30 * (TIME - 0.2 - np.reshape(milliseconds, (-1, 1)) / 1e3)) ** 2
    return (1 - 2 * square) * np.exp(-square)


@pytest.fixture
def ingest(tmp_path):
    """The line, with its pulses early by `needed`."""

    def ingest(needed=AT_SOURCE + AT_RECEIVER, words=None, **parameters):
        path = LINE.but(amplitude=pulses(-needed), words=words or {}).write(tmp_path / "a.sgy")
        return velflow.ingest(path, tmp_path / "a.zarr", overwrite=True, **parameters)

    return ingest


def assert_aligned(gathers):
    assert np.abs(gathers.amplitude - pulses(0)).max() < 1e-3


def in_tenths(sign=1):
    tenths = {SOURCE: AT_SOURCE, RECEIVER: AT_RECEIVER}
    return {word: np.rint(10 * sign * x) for word, x in tenths.items()} | {"time_scalar": -10}


@pytest.mark.parametrize(("sign", "named"), [(1, "add"), (-1, "subtract")])
def test_header_words_are_told_of_applied_and_recorded(ingest, sign, named, tmp_path):
    with pytest.warns(VelflowWarning, match="static words.* 24 traces.*condition --statics header"):
        gathers = ingest(words=in_tenths(sign))
    corrected = velflow.condition(gathers, statics="header", statics_sign=named)
    assert_aligned(corrected)
    total = velflow.header_word(corrected, "total_static")
    np.testing.assert_allclose(total.values.ravel(), AT_SOURCE + AT_RECEIVER, atol=1e-9)

    velflow.export(corrected, tmp_path / "corrected.sgy")
    again = velflow.ingest(tmp_path / "corrected.sgy", tmp_path / "again.zarr")
    with pytest.warns(VelflowWarning, match="applied already"):
        velflow.condition(again, statics="header")


def test_inspect_tells_of_unapplied_statics_in_a_file_and_in_its_store(ingest, tmp_path, capsys):
    with pytest.warns(VelflowWarning):
        ingest(words=in_tenths())
    for name in ("a.sgy", "a.zarr"):
        assert run(["inspect", str(tmp_path / name)]) == 0
        assert "static words (bytes 99-102) are filled" in capsys.readouterr().err


def test_a_job_takes_the_word_header_for_no_path_and_then_does_not_warn(tmp_path, capsys):
    LINE.but(amplitude=pulses(-AT_SOURCE - AT_RECEIVER), words=in_tenths()).write(
        tmp_path / "a.sgy"
    )
    (tmp_path / "job.yaml").write_text(
        "inputs: a.sgy\nresults: out\nsteps:\n  - ingest: {}\n"
        "  - condition: {statics: header, output: corrected.zarr}\n"
    )
    for flags in (["--dry-run"], [], []):
        assert run(["run", str(tmp_path / "job.yaml"), *flags]) == 0
        assert "warning" not in "".join(capsys.readouterr())
    assert_aligned(velflow.open(tmp_path / "corrected.zarr"))
    job = tmp_path / "job.yaml"
    text = job.read_text()
    for source, is_warned in (("condition", False), ("ingest", True)):
        job.write_text(f"{text}  - scan: {{input: {source}}}\n")
        assert run(["run", str(job), "--dry-run"]) == 0
        assert ("The static words" in capsys.readouterr().err) == is_warned
    job.write_text(text.replace("statics: header", "agc: 0.1"))
    assert run(["run", str(job)]) == 0
    assert "from the last run of ingest: The static words" in capsys.readouterr().err


def rows(form, end, values, scale=1):
    return "".join(
        form.format(x, scale * v) for x, v in zip(WORDS[f"{end}_x"], values, strict=True)
    )


TABLES = {
    "by position": "x,y,source_static_ms,receiver_static_ms\n"
    + rows("{}.4,70000,{},\n", "source", AT_SOURCE)
    + rows("{}.4,70000,,{}\n", "receiver", AT_RECEIVER),
    "by type, in seconds": "Line 7\nType;X;Static (s)\n"
    + rows("S;{};{:.4f}\n", "source", AT_SOURCE, 1e-3).replace(".", ",")
    + rows("R;{};{:.4f}\n", "receiver", AT_RECEIVER, 1e-3).replace(".", ","),
    "by station": "type station statics\n"
    + rows("shot {} {}\n", "source", AT_SOURCE)
    + rows("receiver {} {}\n", "receiver", AT_RECEIVER),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(ingest, name, tmp_path):
    (tmp_path / "statics.csv").write_text(TABLES[name])
    gathers = ingest(words={(17, "i"): WORDS["source_x"], (233, "h"): WORDS["receiver_x"]})
    words = "source_point,233:i2" if name == "by station" else None
    assert_aligned(
        velflow.condition(gathers, statics=tmp_path / "statics.csv", station_words=words)
    )


@pytest.mark.parametrize(
    ("table", "turned"),
    [
        ("channel,polarity\n2,-1\n3,normal\n", WORDS["channel"] == 2),
        ("type;shot;channel;polarity\nS;1001;;reversed\n", WORDS["shot"] == 1001),
        (
            "type,x,channel,static_ms,polarity\nchannel,,2,0,-1.0\n"
            + rows("receiver,{},,0,{}\n", "receiver", np.where(IS_TURNED, -1, 1)),
            (WORDS["channel"] == 2) ^ (IS_TURNED),
        ),
        (
            "x,source_static_ms,polarity\n"
            + rows("{},0,{}\n", "source", np.where(AT_SOURCE > 0, -1, 1)),
            AT_SOURCE > 0,
        ),
        # A row for both ends is of the geophone.
        (
            "x,static_ms,polarity\n"
            + rows("{},0,{}\n", "receiver", np.where(IS_TURNED, -1, 1))
            + "".join(f"{x},0,-1\n" for x in set(WORDS["source_x"]) - set(WORDS["receiver_x"])),
            IS_TURNED,
        ),
    ],
)
def test_reversed_traces_are_turned_over(ingest, table, turned, tmp_path):
    (tmp_path / "statics.csv").write_text(table)
    corrected = velflow.condition(ingest(0 * AT_SOURCE), statics=tmp_path / "statics.csv")
    peaks = corrected.amplitude.sel(time=0.2).values.ravel()
    assert turned.any()
    np.testing.assert_allclose(peaks, np.where(turned, -1, 1), atol=1e-6)


def test_a_short_list_turns_only_its_own_stations(tmp_path):
    line = LandLine(shots=8, statics=0)
    gathers = velflow.ingest(line.write(tmp_path / "a.sgy"), tmp_path / "a.zarr")
    (table := tmp_path / "statics.csv").write_text("x,polarity\n10275,-1\n11400,R\n")
    is_turned = (velflow.condition(gathers, statics=table).amplitude * gathers.amplitude).sum(
        "time"
    ) < 0
    assert np.unique(gathers.receiver_x.values[is_turned]).tolist() == [10275, 11400]
    table.write_text("channel,polarity\n700,-1\n")
    with pytest.warns(VelflowWarning, match="No trace has any receiver that"):
        velflow.condition(gathers, statics=table)


def test_a_polarity_in_other_terms_does_not_spoil_the_statics(ingest, tmp_path):
    table = "Polarity,Channel\nx,y,type,static_ms,polarity,quality,quality\n" + "".join(
        rows(f"{{}},70000,{end},{{}},0,a,b\n", end, values)
        for end, values in (("source", AT_SOURCE), ("receiver", AT_RECEIVER))
    )
    (tmp_path / "statics.csv").write_text(table)
    with pytest.warns(VelflowWarning, match="the polarity '0'.* That column is ignored"):
        assert_aligned(velflow.condition(ingest(), statics=tmp_path / "statics.csv"))


@pytest.mark.parametrize(("receiver", "expected"), [(-120, 84), (-25, 20.67), (0, 4)])
def test_at_sea_an_elevation_of_zero_is_the_surface(ingest, receiver, expected):
    gathers = ingest(words={(41, "i"): receiver, (49, "i"): 6, "time_scalar": -100})
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        moved = velflow.condition(gathers, datum=0, replacement_velocity=1500)
    assert not any("missing" in str(each.message) for each in warned)
    np.testing.assert_allclose(velflow.header_word(moved, "total_static"), expected, atol=0.5)


def test_a_table_by_shot_moves_only_the_shots_that_it_lists(ingest, tmp_path):
    (tmp_path / "statics.csv").write_text("FFID,static\n1000,6.5\n1001,-3\n")
    gathers = ingest(np.select([WORDS["shot"] == 1000, WORDS["shot"] == 1001], [6.5, -3]))
    with pytest.warns(VelflowWarning, match="no shot for the sources of 16 of 24 traces"):
        assert_aligned(velflow.condition(gathers, statics=tmp_path / "statics.csv"))


def test_elevation_statics_bring_a_reflector_to_its_time_from_the_datum(ingest):
    source, receiver, hole = 300 + 2 * AT_SOURCE, 290 + 3 * AT_RECEIVER, 12
    # The reflector lies 180 m beneath a datum of 280 m: 0.2 s at 1800 m/s.
    arrival = ((source - hole - 100) + (receiver - 100)) / 1800
    words = {
        (45, "i"): np.rint(10 * source),
        (41, "i"): np.rint(10 * receiver),
        (49, "i"): 10 * hole,
    }
    gathers = ingest(1e3 * (0.2 - arrival), words | {(69, "h"): -10})
    with pytest.warns(VelflowWarning, match="the ground, which biases the velocities"):
        corrected = velflow.condition(gathers, datum=280, replacement_velocity=1800)
    assert_aligned(corrected)
    assert (velflow.header_word(corrected, "receiver_datum") == 280).all()
    np.testing.assert_allclose(velflow.header_word(corrected, "selev").values.ravel(), source)


@pytest.mark.parametrize(
    ("table", "parameters", "message"),
    [
        (None, {"datum": 0, "replacement_velocity": 2000}, "elevations.*all zero"),
        (None, {"replacement_velocity": 2000}, "only with a datum"),
        (None, {"datum": 0, "floating_datum": True}, "final `datum` to `velflow stack`"),
        ("shot,channel,polarity\n1000,1,-1\n", {}, "say which, by `type`"),
        ("channel,polarity\n1,0\n", {}, "line 2: the polarity '0' is neither"),
        ("type,x,static\nchannel,1,4\n", {}, "need a column `channel`"),
        ("type,x,y,static\n", {}, "holds no statics"),
        ("station,static\n1,4\n", {}, "station_words"),
        ("x,y,static\n1,2,4\n", {}, "no x and y for the sources of any trace"),
        ("shot,static\n1000,0.004\n", {}, "look like seconds"),
        ("shot,static_s\n1000,4\n", {}, "out of their record"),
        ("shot,static\n1000,4\n1000,5\n", {}, "line 3: this station has a different static"),
        ("shot,delay\n1000,4\n", {}, "no statics were found.*'delay'"),
    ],
)
def test_unfit_statics_are_refused(ingest, table, parameters, message, tmp_path):
    if table:
        (tmp_path / "statics.csv").write_text(table)
        parameters = {"statics": tmp_path / "statics.csv"}
    with pytest.raises(VelflowError, match=message):
        velflow.condition(ingest(), **parameters)


def test_shifts_by_whole_samples_are_exact_however_long():
    traces = np.tile(np.arange(1, 41, dtype=np.float32), (5, 1))
    shifted = shift_traces(traces, np.array([0, 3, -20, 39, -100.0]))
    expected = [np.arange(1, 41) - shift for shift in (0, 3, -20, 39, -100)]
    np.testing.assert_array_equal(shifted, [x * (x > 0) * (x <= 40) for x in expected])
