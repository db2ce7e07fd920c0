"""Edits mean what they look like, and what rests on them is kept apart from what was measured."""

import numpy as np
import pytest
import xarray as xr

import velflow
from velflow.cli.main import run
from velflow.formats.picks.edits import edits_text, read_edits
from velflow.operators.velocity.doubt import Doubt, is_trusted
from velflow.steps.common.fields import impossible_edits, is_calibrated

TIME = np.arange(501) * 8000 / 1e6  # 4 s, so edits reach 0.5 s
HEADER = "cdp,time_s,velocity_m_s,action"


def marine_field(confidence=0.9, unit="m"):
    """Water down to 0.8 s, over sediments that grow 2% faster every 8 CMPs."""
    cmp = np.arange(1, 101)
    sediments = 450 * np.maximum(TIME - 0.8, 0) + 15 * np.sin(9 * np.maximum(TIME - 0.8, 0))
    velocity = (1496.123 + sediments) * np.where(
        TIME > 0.8, 1.0025 ** ((cmp[:, None] - 50) * np.minimum(TIME - 0.8, 1)), 1
    )
    velocity /= {"m": 1, "ft": 0.3048}[unit]
    doubt = Doubt.NONE if confidence >= 0.5 else Doubt.NOISE
    variables = {
        "stacking_velocity": (("cmp", "time"), velocity.astype("f4"), {"units": f"{unit}/s"}),
        "confidence": (("cmp", "time"), np.full(velocity.shape, confidence, "f4")),
        "doubt": (("cmp", "time"), np.full(velocity.shape, doubt, "u1")),
    }
    return xr.Dataset(variables, {"cmp": cmp, "time": TIME})


def row(field, seconds, factor=1.0, action="", cmp=50):
    velocity = np.interp(seconds, TIME, field.stacking_velocity.sel(cmp=cmp))
    return f"{cmp},{seconds},{factor * velocity:.2f},{action}"


@pytest.fixture
def edits(tmp_path):
    def written(*rows, header=HEADER):
        (tmp_path / "edits.csv").write_text("\n".join([header, *rows]) + "\n")
        return tmp_path / "edits.csv"

    return written


def change(result, field):
    return result.stacking_velocity / field.stacking_velocity - 1


@pytest.mark.parametrize("confidence", [0.9, 0.1])
@pytest.mark.parametrize("cmps_per_chunk", [None, 7])
def test_edits_that_repeat_the_automatic_picks_change_nothing(edits, confidence, cmps_per_chunk):
    field = marine_field(confidence)
    rows = [row(field, t, cmp=cmp) for t in (0.4, 1.203, 1.9) for cmp in (31, 50)]
    given = field.chunk(cmp=cmps_per_chunk) if cmps_per_chunk else field
    result = velflow.revise(given, edits=edits(*rows)).compute()
    for name in ("stacking_velocity", "confidence"):
        np.testing.assert_array_equal(result[name], field[name])


def test_picks_with_no_place_that_repeat_the_automatic_ones_change_nothing(edits):
    field = marine_field()
    result = velflow.revise(field, edits=edits("0.4,1496.12", header="time_s,velocity_m_s"))
    np.testing.assert_array_equal(result.stacking_velocity, field.stacking_velocity)


def test_a_nudge_moves_nothing_further_than_it_moved_its_pick(edits):
    field = marine_field()
    path = edits(row(field, 0.4), row(field, 1.2, 1.005), row(field, 2.0, 1.005))
    moved = abs(change(velflow.revise(field, edits=path), field))
    assert float(moved.max()) == pytest.approx(0.005, rel=0.2)
    assert float(moved.sel(cmp=50, time=0.8)) < 0.004, "the sea floor; a straight line is 6% off"


def test_picks_that_overrule_the_automatic_ones_replace_what_lies_between(edits):
    truth = marine_field()
    field = truth.copy(deep=True)
    field.stacking_velocity.loc[35:65, 1.9:3.1] *= 0.9
    field.stacking_velocity.loc[48:52, 2.3:2.7] *= 0.8
    rows = [row(truth, t, cmp=cmp) for t in (2.0, 3.0) for cmp in (40, 60)]
    result = velflow.revise(field, edits=edits(*rows))
    assert abs(change(result, truth)).sel(cmp=slice(40, 60), time=slice(2, 3)).max() < 0.02


def test_only_my_picks_are_straight_lines_held_level_beyond_them(edits):
    field = marine_field()
    path = edits("50,0.4,1500,only", "50,1.5,9000,delete", "50,2.0,9000,keep", "50,3.6,2800")
    result = velflow.revise(field, edits=path, reach=10).compute()
    wanted = np.interp(TIME, [0.4, 3.6], [1500, 2800])
    np.testing.assert_allclose(result.stacking_velocity.sel(cmp=50), wanted, rtol=1e-6)
    moved = abs(change(result, field)).max("time")
    assert moved.sel(cmp=55) > 0.02 and not moved.sel(cmp=[40, 60]).any()


def test_a_deletion_is_a_line_between_its_neighbours_that_nobody_vouches_for(edits):
    field = marine_field()
    field.stacking_velocity.loc[50] *= 1 - 0.15 * np.exp(-(((TIME - 2.5) / 0.15) ** 2))
    rows = row(field, 1.6, 1, "keep"), row(field, 2.5, 1, "delete"), row(field, 3.4, 1, "keep")
    result = velflow.revise(field, edits=edits(*rows)).sel(cmp=50).compute()
    before, span = field.stacking_velocity.sel(cmp=50), (TIME > 1.6) & (TIME < 3.4)
    line = np.interp(TIME, [1.6, 3.4], before.sel(time=[1.6, 3.4]))
    np.testing.assert_allclose(result.stacking_velocity[span], line[span], rtol=1e-5)
    np.testing.assert_array_equal(result.stacking_velocity[~span], before[~span])
    assert result.confidence.max() <= np.float32(0.9) and result.confidence.sel(time=2.496) < 0.01
    assert Doubt.EDITED not in result.doubt.values


def test_deleting_the_last_pick_holds_the_one_before(edits):
    field = marine_field()
    result = velflow.revise(field, edits=edits(row(field, 3, 1, "keep"), "50,3.5,2700,delete"))
    held = result.stacking_velocity.sel(cmp=50, time=slice(3, 4))
    np.testing.assert_allclose(held, field.stacking_velocity.sel(cmp=50, time=3), rtol=1e-5)
    with pytest.raises(velflow.VelflowError, match=r"only deletes picks at CMP 50.* `keep` row"):
        velflow.revise(field, edits=edits("50,3.5,2000,delete"))


def test_edits_add_nothing_to_the_trusted_share_but_count_in_depth(edits):
    field = marine_field(0.01)
    field.confidence.loc[:, :0.8], field.doubt.loc[:, :0.8] = 0.9, Doubt.NONE
    path = edits(*(row(field, t, 1.07) for t in (1.6, 2.4, 3.2, 4.0)))
    result = velflow.revise(field, edits=path).compute()
    np.testing.assert_array_equal(is_trusted(result.confidence, result.doubt), field.doubt == 0)
    assert np.count_nonzero(result.confidence > field.confidence) == 4
    assert (result.doubt.sel(cmp=slice(47, 53), time=slice(1.6, 4)) == Doubt.EDITED).all()
    assert Doubt.EDITED not in result.doubt.sel(cmp=70).values
    again = velflow.revise(result, edits=edits())
    np.testing.assert_array_equal(again.doubt, result.doubt)

    at_edits = result.sel(cmp=[50])
    certain = at_edits.assign(
        confidence=at_edits.confidence.where(at_edits.doubt != Doubt.EDITED, 1)
    )
    depths = [velflow.depth(x, depth="0:4000:20") for x in (at_edits, certain.drop_vars("doubt"))]
    xr.testing.assert_equal(*(x.interval_velocity for x in depths))


@pytest.mark.parametrize(("confidence", "time_reach"), [(np.nan, None), (0.1, 0.008)])
def test_the_confidence_of_a_pick_itself_is_never_taken_for_trust(edits, confidence, time_reach):
    field = marine_field(confidence)
    result = velflow.revise(field, edits=edits(row(field, 2.003, 1.005)), time_reach=time_reach)
    assert result.confidence.max() == 1 and not is_trusted(result.confidence, result.doubt).any()


@pytest.mark.parametrize("unit", ["m", "ft"])
def test_an_impossible_edit_is_named_and_has_no_confidence(edits, tmp_path, capsys, unit):
    field = marine_field(unit=unit)
    velflow.write(field, tmp_path / "field.zarr")
    rows = (
        row(field, 1.2, 1.02, cmp=10),
        row(field, 2.0),
        row(field, 2.2, 0.85),
        row(field, 3.6, 1.01),
    )
    path = edits(*rows, header=f"cdp,time_s,velocity_{unit}_s,action")
    output = tmp_path / "revised.zarr"
    assert run(["revise", f"{tmp_path}/field.zarr", "--edits", str(path), "-o", str(output)]) == 0
    said = " ".join(capsys.readouterr().err.split())
    assert "impossible interval velocity: CMP 50 at 2.2 s." in said
    result = velflow.open(output)
    assert impossible_edits(result) == ["CMP 50 at 2.2 s"]
    above, below = result.stacking_velocity.sel(cmp=50, time=[2.0, 2.2]).values
    assert 2.2 * below**2 < 2.0 * above**2, "Dix's equation has no root"
    there = result.sel(cmp=50, time=slice(2.1, 2.2))
    assert (there.doubt == Doubt.IMPOSSIBLE_EDIT).all() and not there.confidence.any()
    assert result.confidence.sel(cmp=10, time=1.2) == result.confidence.sel(cmp=50, time=3.6) == 1


def test_an_impossible_edit_at_a_cmp_that_the_field_lacks_is_named(edits):
    field = marine_field()
    path = edits(row(field, 2.0, 0.7, cmp=55), row(field, 1.2, 1.01, cmp=15))
    with pytest.warns(velflow.VelflowWarning, match="places that the field lacks"):
        result = velflow.revise(field.sel(cmp=slice(10, 100, 10)), edits=path, reach=10)
    assert impossible_edits(result) == ["CMP 55 at 2 s"]


@pytest.mark.parametrize(
    ("further", "named"),
    [
        ([], []),
        ([(1.0, 1.01, 70)], []),
        ([(1.6, 1, 53), (2.0, 1, 56)], []),
        ([(3.5, 0.8, 50)], ["CMP 50 at 3.5 s"]),
    ],
)
def test_a_harmless_pick_is_not_blamed_for_an_impossible_one(edits, further, named):
    field = marine_field()
    picks = [(1.0, 1.01, 50), (2.0, 0.7, 53), *further]
    path = edits(*(row(field, time, scale, cmp=cmp) for time, scale, cmp in picks))
    result = velflow.revise(field, edits=path)
    assert impossible_edits(result) == [*named, "CMP 53 at 2 s"]
    assert result.confidence.sel(cmp=50, time=1.0) == 1


def gradient_field():
    field = marine_field()
    field.stacking_velocity[:] = 1800 + 500 * TIME
    return field


@pytest.mark.parametrize(
    ("picks", "named"),
    [
        ([(1.6, 1.01, 40), (2.2, 0.7, 40)], ["CMP 40 at 2.2 s"]),
        ([(0.4, 1.4, 40), (0.8, 1.01, 40)], ["CMP 40 at 0.4 s"]),
        (
            [(2.0, 1.05, 20), (2.2, 0.95, 22), (2.9, 0.6, 44)],
            ["CMP 20 at 2 s", "CMP 22 at 2.2 s", "CMP 44 at 2.9 s"],
        ),
    ],
)
def test_the_picks_that_do_the_harm_are_blamed_and_not_the_nearest(edits, picks, named):
    field = gradient_field()
    path = edits(*(row(field, time, scale, cmp=cmp) for time, scale, cmp in picks))
    result = velflow.revise(field, edits=path, time_reach=0.375).compute()
    assert impossible_edits(result) == named
    for time, scale, cmp in picks:
        assert scale == 1.01 or result.confidence.sel(cmp=cmp, time=time, method="nearest") == 0


def test_edits_that_are_impossible_only_between_their_cmps_are_named(edits, tmp_path):
    field = gradient_field()
    path = edits(row(field, 1.0, 1.05, cmp=30), row(field, 1.2, 0.92, cmp=40))
    result = velflow.revise(field, edits=path, time_reach=0.375)
    share = (result.interval_velocity / result.stacking_velocity).min("time").compute()
    assert share.sel(cmp=33) == 0.5 < share.sel(cmp=[30, 40]).min(), "half is its limit"
    with pytest.warns(velflow.VelflowWarning, match="velocity: CMP 30 at 1 s"):
        velflow.write(result, tmp_path / "revised.zarr")
    velflow.report([tmp_path / "revised.zarr"], tmp_path / "report.html")
    assert "Not ready" in (tmp_path / "report.html").read_text()


def test_an_impossible_edit_is_named_in_a_part_of_the_field_and_in_an_earlier_store(edits):
    field = gradient_field()
    result = velflow.revise(field, edits=edits(row(field, 1.2, 0.7, cmp=30))).compute()
    assert impossible_edits(result.sel(cmp=slice(31, 60))) == ["CMP 30 at 1.2 s"]
    earlier = result.drop_vars("impossible_edit_cmp")
    del earlier.attrs["edit_reach"]
    assert impossible_edits(earlier) == ["CMP 30 at 1.2 s"]


def test_a_bad_pick_is_named_before_the_deletion_beside_it(edits):
    field = gradient_field()
    rows = row(field, 1.0, 1, "keep"), row(field, 1.1, 1, "delete"), row(field, 1.2, 0.8)
    assert impossible_edits(velflow.revise(field, edits=edits(*rows))) == ["CMP 50 at 1.2 s"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_bad_pick_at_a_cmp_without_velocities_is_named_and_has_no_confidence(edits, blank):
    field = gradient_field()
    path = edits(row(field, 1.2, 0.7))
    field.stacking_velocity.loc[50] = blank
    field.confidence.loc[50] = 0
    result = velflow.revise(field, edits=path).compute()
    assert impossible_edits(result) == ["CMP 50 at 1.2 s"]
    assert not result.confidence.sel(cmp=50, time=1.2) > 0


def test_a_pick_that_only_holds_does_not_hide_an_impossible_edit_that_the_field_lacks(edits):
    field = marine_field()
    path = edits(row(field, 1.0, cmp=50), row(field, 2.0, 0.7, cmp=53))
    with pytest.warns(velflow.VelflowWarning, match="places that the field lacks"):
        result = velflow.revise(field.sel(cmp=[10, 50, 90]), edits=path)
    assert impossible_edits(result) == ["CMP 53 at 2 s"]


def test_an_edit_is_not_blamed_for_what_was_impossible_already(edits):
    field = marine_field()
    field.stacking_velocity.loc[:, 2.2:] *= 0.8
    assert impossible_edits(velflow.revise(field, edits=edits(row(field, 2.0, 1.01)))) == []


def test_only_the_pickers_confidence_is_calibrated(edits):
    field = marine_field()
    assert is_calibrated(velflow.revise(field, edits=edits()))
    assert not is_calibrated(
        velflow.import_picks(field, picks=edits("1,2000", header="time_s,velocity_m_s"))
    )
    assert not is_calibrated(velflow.revise(field.drop_vars("doubt"), edits=edits()))


def test_actions_survive_the_file_and_plain_picks_need_no_column(edits):
    text = f"{HEADER}\n7,1,2000,keep\n7,1.5,1800,delete\n7,2,2500,pick\n9,1,2100,only\n"
    path = edits("9,1,2100,ONLY", "7,2,2500", "7,1.5,1800, Delete", "7,1,2000,keep")
    assert edits_text(["cmp"], "m", read_edits(path, ["cmp"], "m")) == text
    plain = read_edits(edits("7,2,2500,pick"), ["cmp"], "m")
    assert edits_text(["cmp"], "m", plain) == "cdp,time_s,velocity_m_s\n7,2,2500\n"
    with pytest.warns(velflow.VelflowWarning, match=r"'delte' under `action`.* taken as picks"):
        read_edits(edits("7,2,2500,delte"), ["cmp"], "m")
    with pytest.raises(velflow.VelflowError, match=r"line 3: .* two different actions"):
        read_edits(edits("7,2,2500,pick", "7,2,2500,delete"), ["cmp"], "m")


def test_a_deleted_pick_is_no_pick_to_the_other_steps(edits):
    path = edits("50,1,2000,keep", "50,2,1500,delete", "50,3,3000,pick")
    imported = velflow.import_picks(marine_field().sel(cmp=[50]), picks=path)
    np.testing.assert_allclose(imported.stacking_velocity.sel(time=2), 2500)
