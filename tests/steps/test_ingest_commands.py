"""`velflow inspect` and `velflow ingest` on SEG-Y, as a user meets them."""

import json
import re

import numpy as np
import pytest

import velflow
from tests.formats.segy_files import NO_POSITIONS, line, text_block, volume
from velflow.cli.main import run

LINE = line()


@pytest.fixture
def inspect(tmp_path, capsys):
    def inspect(file, *flags, status=0):
        assert run(["inspect", str(file.write(tmp_path / "a.sgy")), *flags]) == status
        return capsys.readouterr()

    return inspect


@pytest.mark.parametrize("encoding", ["ascii", "cp037"])
def test_report_shows_each_value_and_where_it_came_from(inspect, encoding):
    file = LINE.but(text=text_block("C 1 NORTH SEA \x1b[2J", encoding), binary_samples=9, order="<")
    said = inspect(file, "--units", "ft")
    for expected in [
        r"C 1 NORTH SEA  \[2J\n",
        r"byte order +little",
        r"samples +50 +from the trace headers; the binary header says 9",
        r"units +ft +from --units",
        r"cdp +101 to 106 +byte 21",
        r"key +2-D",
        r"fold +4 ",
        r"offset +100 to 250 ft +from the offset word",
    ]:
        assert re.search(expected, said.out), expected
    assert "warning" not in said.err


def test_json(inspect):
    survey = json.loads(inspect(volume().but(offset=0), "--json").out)
    assert survey["files"][0]["layout"]["dt"]["value"] == 0.004
    assert survey["header_ranges"]["crossline"] == {"byte": 193, "type": "i4", "min": 1, "max": 4}
    assert survey["geometry"]["key"]["value"] == "inline,crossline"
    assert survey["geometry"]["offset"] == {
        "min": 100,
        "max": 250,
        "origin": "source and receiver positions",
    }
    assert survey["errors"] == survey["warnings"] == []


@pytest.mark.parametrize(
    ("file", "warning"),
    [
        (LINE.but(offset=0, **NO_POSITIONS), "no offsets"),
        (LINE.but(cdp=np.arange(24)), "fold 1"),
        (LINE.but(offset=LINE.words["offset"] * 2), "disagrees with the source and receiver"),
        (LINE.but(interval=0, binary_interval=0), "--dt"),
        (LINE.but(tail=LINE.bytes()[3600:3900]), "24 whole traces"),
        (LINE.but(trace_id=2), "No trace is live"),
    ],
)
def test_report_is_given_with_warnings(inspect, file, warning):
    said = inspect(file)
    assert "A TEST LINE" in said.out
    assert warning in said.err


def test_text_header_is_shown_even_if_the_traces_cannot_be_found(inspect):
    said = inspect(LINE.but(format=0), status=2)
    assert "A TEST LINE" in said.out
    assert "--sample-format" in said.err


def test_ingest_on_workers_reports_what_it_left_out_and_keeps_feet(tmp_path, capsys):
    file = LINE.traces([*range(24), 0, 1, 2]).but(trace_id=[1] * 25 + [2, 5], measurement=2)
    file = file.but(cdp=0, words={(233, "i"): file.words["cdp"]})
    store = str(tmp_path / "a.zarr")
    command = ["ingest", str(file.write(tmp_path / "a.sgy")), "-o", store, "--header", "cdp=233"]
    assert run([*command, "--workers", "1"]) == 0
    said = capsys.readouterr().out
    assert "24 of 27 traces kept: 1 dead, 1 auxiliary, 1 duplicate" in said
    assert "2-D" in said
    assert run(["inspect", store]) == 0
    assert "24 of 27 traces kept" in capsys.readouterr().out
    assert velflow.scan(velflow.open(store)).velocity.units == "ft/s"
