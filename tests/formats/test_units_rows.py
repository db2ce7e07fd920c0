"""A row of units beneath a table's headings."""

import numpy as np
import pytest

from velflow import VelflowError, VelflowWarning
from velflow.formats.picks.edits import read_edits
from velflow.formats.picks.reader import read_pick_file
from velflow.formats.statics import read_statics

# Without their units these times are in doubt, and these velocities would pass for m/s.
PICKS = "1,20,4000\n1,60,5000\n"


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return saved


@pytest.mark.parametrize(
    "text",
    [
        f"cdp,time,velocity\n,ms,ft/s\n{PICKS}",
        f"cdp,time_ms,velocity_ft_s\n-,[ms],[ft/s]\n{PICKS}",
        f"cdp,time_ms,velocity\nno.,,(feet per second)\n{PICKS}",
        f"cdp,time,velocity\n#,ms,ft/s\n{PICKS}",
        f"cdp,time,velocity\n,ms,ft/s\n{PICKS}" * 2,
        f"cdp time velocity\n    ms   ft/s\n{PICKS.replace(',', ' ')}",
        f"cdp,time,velocity\n1,ms,ft/s\n{PICKS}",
        "cdp,time,velocity,eta\n--,ms,ft/s,n/a\n1,20,4000,0\n1,60,5000,0\n",
        "cdp time velocity eta\n# ms ft/s\n1 20 4000 0\n1 60 5000 0\n",
        f"# cdp time velocity\n# - ms ft/s\n{PICKS.replace(',', ' ')}",
    ],
)
def test_picks_and_edits_take_their_units_from_it(saved, text):
    for picks in (read_pick_file(saved(text)), *read_edits(saved(text), ["cmp"], "m")):
        np.testing.assert_allclose(picks.time, [0.02, 0.06])
        np.testing.assert_allclose(picks.velocity, [1219.2, 1524])


def test_a_comment_that_mentions_a_unit_stays_a_comment(saved):
    picks = read_pick_file(saved("cdp time velocity\n# velocities in m/s\n1 0.5 2000\n"))
    assert (picks.time[0], picks.velocity[0]) == (0.5, 2000)
    assert read_statics(saved("shot static\n# S\n#TODO!\n1 4\n")).statics["source"].value == [4]


def test_units_that_fit_no_columns_are_not_guessed_at(saved):
    with pytest.warns(VelflowWarning, match="units on line 2 are ignored"):
        assert read_statics(saved("shot uphole static\n# s ms\n1 9 4\n")).statics[
            "source"
        ].value == [4]


def test_a_unit_for_x_holds_for_y(saved):
    assert read_pick_file(saved("x_km,y,t,v\n1,2,1,2000\n")).keys["y"] == [2000]
    assert read_statics(saved("x_km,y,static\n1,2,4\n")).statics["source"].place.tolist() == [
        [1e3, 2e3]
    ]


def test_positions_in_an_unknown_unit_are_taken_in_the_survey_s(saved):
    with pytest.warns(VelflowWarning, match="'UTM' is not a unit for 'x'"):
        assert read_statics(saved("x,static\nUTM,ms\n7,4\n")).statics["source"].place == [[7]]


@pytest.mark.parametrize("heading", ["shifts", "statics", "corrections"])
def test_a_plural_heading_does_not_mean_seconds(saved, heading):
    assert read_statics(saved(f"shot,{heading}\n1,4\n")).statics["source"].value == [4]


def test_edits_may_end_with_it(saved):
    assert read_edits(saved("cdp,time_s,velocity_m_s\n,s,m/s\n"), ["cmp"], "m") == []


@pytest.mark.parametrize("head", ["x,y,t,v\nft,km,s,m/s", "x_ft,y_km,t,v"])
def test_positions_of_picks_come_to_the_survey_s_unit(saved, head):
    keys = read_pick_file(saved(f"{head}\n1000,2,1,2000\n")).keys
    np.testing.assert_allclose([keys["x"], keys["y"]], [[304.8], [2000]])


@pytest.mark.parametrize(
    ("head", "milliseconds"),
    [("x,static\nm,s", 100), ("x,static\nm,ms", 0.1), ("x_m,static_s\n,seconds", 100)],
)
def test_statics_take_their_units_from_it(saved, head, milliseconds):
    found = read_statics(saved(f"{head}\n304.8,0.1\n"), "ft").statics["source"]
    np.testing.assert_allclose([found.place[0, 0], found.value[0]], [1000, milliseconds])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_pick_file, f"cdp,time_s,v\n,ms,m/s\n{PICKS}", "line 2: .*'time_s' is in s.*says ms"),
        (read_pick_file, f"cdp,t,v_m_s\n#,ms,ft/s\n{PICKS}", "is in m/s.*says ft/s"),
        (read_pick_file, f"cdp,t,v\n,ms,m/s\n{PICKS}cdp,t,v\n,s,m/s\n", "line 6: .*says s"),
        (read_pick_file, f"cdp,t,v\n,µs,m/s\n{PICKS}", "'µs' is not a unit for 't'.*s, ms"),
        (read_pick_file, f"cdp,t,v\n,m/s,ms\n{PICKS}", "'m/s' is not a unit for 't'"),
        (read_pick_file, f"cdp,z,v\n,m,m/s\n{PICKS}", "'m' is not a unit for 'z'"),
        (read_pick_file, "t,v,eta\ns,m/s,%\n1,2000,5\n", "'%' is not a unit for 'eta'"),
        (read_statics, "shot,static_ms\n,s\n1,4\n", "line 2: .*'static_ms' is in ms.*says s"),
        (read_statics, "shot uphole static\ns ms\n1 9 4\n", "2 values, under 3 headings"),
        (read_statics, "type shot static\nS 1\nS 2 4\n", "2 values, under 3 headings"),
        (read_statics, "x,static\n#REF!,4\n1,4\n", "line 2: #REF! is a spreadsheet's error"),
        (read_pick_file, f"cdp,t,v\n#N/A,9,1500\n{PICKS}", "line 2: #N/A is a spreadsheet's"),
    ],
)
def test_a_conflict_or_an_unknown_unit_is_an_error(saved, read, text, message):
    with pytest.raises(VelflowError, match=message):
        read(saved(text))
