"""The verdict, and the ranking of where to look, in the report and as `analyze` prints them."""

import json
import re

import numpy as np
import pytest

import velflow
from tests.datasets import between, field_of, gathers_of, with_doubt
from tests.figures.doubtful_fields import line, plain, volume
from velflow.cli.main import run
from velflow.figures.overview import overview_picture
from velflow.figures.reported_stores import ReportedStores
from velflow.figures.stakes import Stakes
from velflow.figures.trust import Trust
from velflow.figures.verdict import Verdict
from velflow.jobs.verdict_lines import _verdict
from velflow.operators.synthetic import SyntheticSurvey
from velflow.operators.velocity.doubt import Doubt
from velflow.steps.autopick.settings import AutopickParameters
from velflow.steps.common.datum import datum_coordinate
from velflow.steps.common.dip_bias import where_dips_bias
from velflow.steps.common.spans import time_span
from velflow.store.open_store import as_dataset

CMP, TIME = plain().cmp, plain().time


def printed(field, folder, name=None):
    velflow.write(field, folder / "field.zarr", overwrite=True)
    return " ".join(" ".join(_verdict([str(folder / "field.zarr")], name)).split())


def patch(first_cmp, last_cmp, first_time, last_time):
    return between(CMP, first_cmp, last_cmp) & between(TIME, first_time, last_time)


@pytest.fixture
def words_of_report(tmp_path, monkeypatch):
    """The text of a report, and of the titles and labels in its pictures."""

    def words(*stores):
        texts = []

        def undrawn(pictures):
            for picture in pictures:
                texts.extend(x.get_title("left") for x in picture.draw().axes)
            return [b""] * len(pictures)

        monkeypatch.setattr("velflow.figures.page.drawn", undrawn)
        velflow.report(list(stores), tmp_path / "words.html", overwrite=True)
        body = (tmp_path / "words.html").read_text().partition("<body>")[2]
        return " ".join([*re.sub("<.*?>", " ", body).split(), *texts])

    return words


def test_what_can_spoil_the_stack_comes_before_what_is_larger_or_cannot():
    fold = np.minimum(np.arange(400) // 2 + 1, 24)
    field = with_doubt(
        plain().assign_coords(fold=("cmp", fold)),
        (Doubt.SHORT_SPREAD, patch(200, 500, 3, 3.5)),
        (Doubt.MULTIPLES, patch(301, 341, 1, 1.6)),
        (Doubt.NOISE, patch(401, 441, 1, 1.6)),
        (Doubt.BETTER_VELOCITY, TIME > 3.89),  # the record's end
        (Doubt.BETTER_VELOCITY, CMP < 121),  # the tapering edge
        (Doubt.ABOVE_REFLECTIONS, TIME <= 0.5),
    )
    stakes = Stakes(field)
    assert [(x.doubt, x.where) for x in stakes.checks] == [
        (Doubt.MULTIPLES, "from 1.00 to 1.60 s at CMPs 301 to 341"),
        (Doubt.NOISE, "from 1.00 to 1.60 s at CMPs 401 to 441"),
        (Doubt.SHORT_SPREAD, "from 3.00 to 3.50 s at CMPs 200 to 500"),
    ]
    first = stakes.checks[0]
    assert (CMP[first.position], first.time) == (321, pytest.approx(1.3))
    assert first.share == pytest.approx(float((field.doubt == Doubt.MULTIPLES).mean()))
    numbers = CMP.values[stakes.to_check(50)]
    assert numbers[:2].tolist() == [321, 421] and numbers.min() >= 200
    assert np.diff(np.sort(numbers)).min() > 12


def test_noise_matters_among_the_reflections_and_not_beneath_them():
    field = with_doubt(plain(), (Doubt.NOISE, (TIME > 2.5) | patch(201, 221, 1, 1.5)))
    assert [x.where for x in Stakes(field).checks] == ["from 1.00 to 1.50 s at CMPs 201 to 221"]


def test_the_top_is_left_out_only_where_the_stretch_mute_takes_most_of_the_spread():
    field = with_doubt(plain(), (Doubt.AT_LIMIT, TIME < 0.4))
    long, short = (field.assign_coords(max_offset=0 * CMP + x) for x in (3000.0, 300.0))
    assert not Stakes(as_dataset(long)).checks
    assert [x.doubt for x in Stakes(as_dataset(short)).checks] == [Doubt.AT_LIMIT]


def test_without_causes_the_water_is_still_left_out():
    field = with_doubt(plain(), (Doubt.NOISE, (TIME < 2) | patch(201, 221, 2.5, 3)))
    field["confidence"][110, 130] = np.nan
    checks = Stakes(field.drop_vars("doubt")).checks
    assert [x.where for x in checks] == ["from 2.50 to 3.00 s at CMPs 201 to 221"]
    assert Trust.of(field).share == pytest.approx(1 - (400 * 100 + 21 * 26) / (400 * 201))


def test_in_3d_the_first_place_is_in_the_middle_of_its_patch():
    field = volume()
    first = Stakes(field).checks[0]
    assert first.where == "from 1.00 to 3.00 s at inlines 5 to 12, crosslines 61 to 70"
    assert field.inline[first.position] in (8, 9) and field.crossline[first.position] in (65, 66)


@pytest.mark.parametrize(
    ("patches", "opening"),
    [
        ([(Doubt.ABOVE_REFLECTIONS, TIME < 2)], "Good"),  # deep water
        ([(Doubt.NOISE, TIME > 2)], "Fair"),
        ([(Doubt.MULTIPLES, TIME > 1)], "Poor"),
        ([(Doubt.ABOVE_REFLECTIONS, TIME < 3.6)], "Poor"),
        ([(Doubt.SHORT_SPREAD, TIME > 1)], "Good for the stack, but the spread"),
        ([(Doubt.SHORT_SPREAD, TIME > 0)], "Poor"),
        ([(Doubt.EDITED, TIME > 2.5)], "Good, if your edits"),
        ([(Doubt.EDITED, TIME > 1)], "Mostly your own picks"),
    ],
)
def test_the_headline_judges_what_could_be_measured(patches, opening):
    assert Verdict(as_dataset(with_doubt(plain(), *patches)), None).grade[1].startswith(opening)


def test_blanks_between_trusted_reflections_are_explained_and_rank_low_but_raise_no_grade():
    blanks = (
        (Doubt.NOISE, between(TIME, 1, 1.8) | (TIME > 3)),
        (Doubt.NOISE, patch(201, 231, 2.2, 2.6)),
    )
    clean = Verdict(as_dataset(with_doubt(plain(), *blanks)), None)
    assert clean.grade[0] == "fair" and "that stand out are trusted" in clean.grade[1]
    assert "survey: for example, from 1.00 to 1.80 s and from 3.02 to" in clean.sentences()[-1]
    first, second = clean.where_to_look(5)
    assert "CMPs 201 to 231" in first.heading and "1.80 s at every CMP" in second.heading
    assert "nothing needs mending. If you do, " in first.text
    filled = with_doubt(plain(), blanks[0], (Doubt.EDITED, between(TIME, 1, 1.8)))
    assert [round(first, 1) for first, _ in Stakes(as_dataset(filled)).blanks] == [3.0]
    lost = with_doubt(plain(), *blanks, (Doubt.NOISE, CMP > 420))
    lost = Verdict(as_dataset(lost), None)
    assert lost.grade[1].startswith("Fair: check the picks")
    assert "needs mending" not in str([lost.sentences(), lost.where_to_look(5)])


def test_analyze_prints_the_verdict_and_then_places_causes_and_remedies(tmp_path):
    said = printed(line(), tmp_path)
    share = float((line().confidence >= 0.5).mean())
    assert said.startswith("Fair: ") and f"{share:.0%} of the velocities can be trusted" in said
    assert "1. Multiples, from 1.00 to 2.00 s at CMPs 151 to 300: Slower events" in said
    assert "2. Multiples, from 2.20 to 3.00 s at CMPs 401 to 450" in said
    assert said.count("Pick the faster trend") == 1 and "Noise" not in said
    brief = printed(line(), tmp_path, "north")
    assert "Main doubt: multiples, from 1.00 to 2.00 s at CMPs 151 to 300. Look first" in brief
    assert "Where to look" not in printed(with_doubt(plain()), tmp_path)


def test_edits_are_counted_apart_from_trust_and_an_impossible_one_heads_the_page(
    tmp_path, words_of_report
):
    field, edits = with_doubt(plain(60), (Doubt.NOISE, TIME > 0.3)), tmp_path / "edits.csv"
    header = "cmp,time_s,velocity_m_s\n"
    edits.write_text(header + "".join(f"130,{t},{1560 + 400 * t}\n" for t in (1, 1.5, 2, 2.5)))
    revised = velflow.revise(field, edits=edits).compute()
    before, after = Trust.of(field), Trust.of(revised)
    edited = float((revised.doubt == Doubt.EDITED).mean())
    assert after.share <= before.share and after.edited_share == pytest.approx(edited)
    assert edited > 0.05
    for said in (words_of_report(revised), printed(revised, tmp_path)):
        assert f"{before.share:.0%} of the velocities can be trusted" in said
        assert f"{edited:.0%} rest on your edits" in said
    assert f"Edited: {edited:.0%}." in printed(revised, tmp_path, "north")

    edits.write_text(f"{header}130,2,2600\n130,2.1,1800\n")
    with pytest.warns(velflow.VelflowWarning, match="impossible"):
        revised = velflow.write(velflow.revise(field, edits=edits), tmp_path / "revised.zarr")
    for said in (words_of_report(revised), printed(revised.drop_encoding(), tmp_path)):
        top = said.partition("Not ready: an edit needs mending")[2].partition("Where to look")[0]
        assert "Impossible edit" in top and "CMP 130 at 2" in top
        assert "revise: An edit" not in said


def test_a_run_ends_with_the_verdict_and_names_an_impossible_edit_in_any_field(tmp_path, capsys):
    field = with_doubt(plain(20))
    velflow.write(field, tmp_path / "stacking.zarr")
    velflow.write(field.assign_attrs(provenance='{"step": "migrate"}'), tmp_path / "migration.zarr")
    header = "cmp,time_s,velocity_m_s\n"
    (tmp_path / "wrong.csv").write_text(f"{header}110,2,1200\n")
    (tmp_path / "none.csv").write_text(header)
    (tmp_path / "job.yaml").write_text(
        "results: .\nsteps:\n"
        "  - revise: {input: stacking.zarr, edits: wrong.csv}\n"
        "  - revise: {name: last, input: migration.zarr, edits: none.csv}\n"
    )
    assert run(["run", str(tmp_path)]) == 0
    said = capsys.readouterr().out.partition("Ran 2 of 2 steps")[2].partition("\n")[2]
    assert said.startswith("Not ready") and "CMP 110 at 2 s" in said
    mending = ["run", str(tmp_path), "--set", f"revise.edits={tmp_path / 'none.csv'}"]
    assert run([*mending, "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["state"] == "succeeded" and "Good: the velocities are well" in err
    assert run(mending) == 0
    assert capsys.readouterr().out.endswith("Nothing to do.\n")

    revised = velflow.revise(tmp_path / "migration.zarr", edits=tmp_path / "wrong.csv")
    with pytest.warns(velflow.VelflowWarning, match="in `velflow view --migration`"):
        velflow.write(revised, tmp_path / "revised.zarr")


def test_a_verdict_says_what_it_leaves_out_and_outlasts_a_later_mistake(tmp_path, capsys):
    velflow.write(with_doubt(plain(20)), tmp_path / "field.zarr")
    header = "cmp,time_s,velocity_m_s\n"
    (tmp_path / "none.csv").write_text(header)
    (tmp_path / "wrong.csv").write_text(f"{header}110,2,1200\n")
    (tmp_path / "job.yaml").write_text(
        "results: .\nsteps:\n"
        "  - revise: {input: field.zarr, edits: none.csv}\n"
        "  - revise: {name: last, edits: wrong.csv, store: false}\n"
        "  - export: {input: last, output: picks.csv}\n"
    )
    assert run(["run", str(tmp_path), "--dry-run"]) == 0
    assert "are not checked" in capsys.readouterr().err
    assert run(["run", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    assert "velocities of `revise`, and not those of `last`:\nGood" in out
    assert err.count("are not checked") == 1
    assert run(["run", str(tmp_path)]) == 0
    assert "are not checked" in capsys.readouterr().err

    (tmp_path / "none.csv").write_text(f"{header}110,2,1200\n")
    (tmp_path / "wrong.csv").write_text(f"{header}110,soon,1200\n")
    assert run(["run", str(tmp_path)]) == 2
    assert "Not ready" in capsys.readouterr().out


def test_a_field_that_an_earlier_release_revised_is_said_to_count_edits_as_trusted():
    def said(step, causes):
        field = with_doubt(plain(20)).assign_attrs(provenance=json.dumps({"step": step}))
        field.doubt.attrs["flag_meanings"] = causes
        return " ".join(Verdict(as_dataset(field), None).sentences())

    assert "counted any edits as trusted" in said("revise", "none near_edit")
    assert "edits" not in said("revise", "none edited") + said("autopick", "none near_edit")


def test_the_warning_of_dips_stands_with_the_verdict_and_only_there(tmp_path, words_of_report):
    field = with_doubt(plain(20))
    field["event_dip"] = 0 * field.doubt + 25
    assert velflow.autopick  # whose review of a field is declared as it is imported
    record = {"step": "autopick", "parameters": AutopickParameters().recorded(), "inputs": []}
    with pytest.warns(velflow.VelflowWarning, match="Dips of up to 25°"):
        field = velflow.write(field.assign_attrs(provenance=json.dumps(record)), tmp_path / "f")
    said = words_of_report(field)
    verdict = said.partition("but dips spoil the depths")[2].partition("Where to look")[0]
    assert "Dips of up to 25°" in verdict and "--migrate --overwrite" in verdict
    assert said.count("Dips of up to") == 1


def test_a_stack_on_a_flat_datum_and_an_image_each_have_their_own_velocities():
    field, raised = plain(20), np.full(20, 500.0)
    stack = field.rename(stacking_velocity="amplitude")
    migration = {"provenance": json.dumps({"step": "migrate"})}
    migrated = [(0.9 * x).assign_attrs(migration) for x in (stack, field)]
    stack = stack.assign_coords(
        datum_coordinate(raised, 2000, "m")
        | datum_coordinate(0 * raised, 2000, "m", "floating_datum")
    )
    stores = ReportedStores([as_dataset(x) for x in (*migrated, stack, field)], None, gain=False)
    (picture,) = overview_picture(stores, [])
    left, right = picture.draw().axes
    assert left.get_title("left").startswith("Stack") and right.get_title("left").startswith(
        "Image"
    )
    at_2_s = [axes.images[1].get_array()[100, 0] for axes in (left, right)]
    assert at_2_s == pytest.approx([1500 + 400 * (2 - 0.5), 0.9 * (1500 + 400 * 2)])


def test_only_a_calibrated_field_is_called_trusted(words_of_report, tmp_path):
    survey = SyntheticSurvey(cmps=4, fold=12, samples=150, reflectors=2, noise=0.5)
    gathers = gathers_of(survey)
    (tmp_path / "picks.csv").write_text("cmp,time_s,velocity_m_s\n1,0.2,1700\n1,0.5,2000\n")
    imported = velflow.import_picks(gathers, picks=tmp_path / "picks.csv")
    for field in (velflow.pick(velflow.scan(gathers)).compute(), imported):
        for said in (
            words_of_report(field),
            printed(field, tmp_path),
            printed(field, tmp_path, "a"),
        ):
            assert "Not judged" in said
            assert not re.search(r"trust|(within|to) 3%", said, re.IGNORECASE)
    assert "trusted to 3%" in words_of_report(with_doubt(field_of(survey)))


def test_no_range_has_ends_that_print_alike():
    assert time_span(1.281, 1.284) == "near 1.28 s" and time_span(1.2, 1.3) == "from 1.20 to 1.30 s"
    field = with_doubt(plain(), (Doubt.NOISE, ~patch(200, 200, 1.27, 1.29)))
    field["event_dip"] = 0 * field.doubt + 14
    assert where_dips_bias(field).endswith(
        "3% faster than the rock's, mostly near 1.28 s at CMP 200."
    )
    assert "3% to" not in where_dips_bias(field)
    one_time = with_doubt(plain(), (Doubt.NOISE, ~between(TIME, 1.27, 1.29)))
    assert "mostly near 1.28 s." in Verdict(as_dataset(one_time), None).sentences()[0]
