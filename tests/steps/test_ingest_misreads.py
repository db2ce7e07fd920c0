"""Header words that are not what they claim are read right, or named with a flag that works."""

import re
import warnings
from itertools import permutations

import numpy as np
import pytest

import velflow
from tests.formats.segy_files import CMPS, FOLD, NO_POSITIONS, ibm_word, line, volume
from velflow import VelflowError, VelflowWarning
from velflow.cli.main import run
from velflow.steps.ingest.gathers import lazy_gathers
from velflow.steps.ingest.step import IngestParameters

pytestmark = pytest.mark.filterwarnings("error::velflow.VelflowWarning")

LINE = line()
WORDS, COUNT = LINE.words, CMPS * FOLD
RANDOM = np.random.default_rng(3)
BYTES = {
    "cdp": 21,
    "offset": 37,
    "source_x": 73,
    "source_y": 77,
    "receiver_x": 81,
    "receiver_y": 85,
}
EXTENDED = LINE.but(
    extra_headers=1, trace_headers=1, revision=2, words={(473, "Q"): int.from_bytes(b"SEG00001")}
)


@pytest.fixture
def gather(tmp_path):
    def gather(*files, **parameters):
        paths = [
            file.write(tmp_path / f"{name}.sgy") for name, file in zip("abc", files, strict=False)
        ]
        return lazy_gathers(paths, IngestParameters.parse(parameters)).compute(scheduler="sync")

    return gather


def assert_twin(gathers, scale=1):
    np.testing.assert_array_equal(gathers.amplitude.values.reshape(COUNT, -1), LINE.amplitude)
    np.testing.assert_allclose(gathers.offset.values.ravel(), scale * WORDS["offset"], atol=0.011)
    assert gathers.cmp.values.tolist() == list(range(101, 107))


def first_advice(gather, file):
    """The first flag that a refusal or a warning names, as parameters."""
    with pytest.raises((VelflowError, VelflowWarning)) as said:
        gather(file)
    flag, value = re.search(r"--([a-z-]+) ([\w=:,.-]*\w)", str(said.value)).groups()
    return {flag.replace("-", "_"): value}


def as_floats(file, kind, names):
    if kind == "ibm":
        return file.but(words={(BYTES[x], "I"): np.vectorize(ibm_word)(WORDS[x]) for x in names})
    return file.but(words={(BYTES[x], "f"): WORDS[x] for x in names})


FLOATS = {
    "offsets": (LINE.but(**NO_POSITIONS), ["offset"]),
    "offsets beside positions": (LINE, ["offset"]),
    "positions": (LINE.but(offset=0), NO_POSITIONS),
    "positions under a scalar": (LINE.but(offset=0, scalar=-100), NO_POSITIONS),
    "positions under a scalar, beside offsets": (LINE.but(scalar=-100), NO_POSITIONS),
    "both": (LINE, ["offset", *NO_POSITIONS]),
    "CDP numbers": (LINE, ["cdp"]),
}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["ibm", "ieee"])
@pytest.mark.parametrize("case", FLOATS)
def test_float_words_are_named_with_their_type(gather, case, kind, order):
    file, names = FLOATS[case]
    file = as_floats(file.but(order=order, code=1 if kind == "ibm" else 5), kind, names)
    assert_twin(gather(file, **first_advice(gather, file)))


@pytest.mark.parametrize(("kind", "code"), [("ibm", 5), ("ieee", 1)])
@pytest.mark.parametrize("case", ["offsets beside positions", "both"])
def test_float_words_need_not_be_of_the_samples_kind(gather, case, kind, code):
    file = as_floats(FLOATS[case][0].but(code=code), kind, FLOATS[case][1])
    assert_twin(gather(file, **first_advice(gather, file)))


def test_irregular_float_offsets_are_told_apart_by_being_whole(gather):
    offset = WORDS["offset"] + np.random.default_rng(0).integers(-20, 20, COUNT)
    file = LINE.but(words={(37, "I"): np.vectorize(ibm_word)(offset)}, **NO_POSITIONS)
    assert first_advice(gather, file) == {"header": "offset=37:ibm"}


def test_integers_as_large_as_floats_are_left_alone(gather):
    large = {name: 1000 * WORDS[name] + 1_100_000_000 for name in NO_POSITIONS}
    assert_twin(gather(LINE.but(scalar=-1000, **large)))


def in_extension(**values):
    places = {"source_x": 337, "source_y": 345, "receiver_x": 353, "receiver_y": 361}
    return {(places[name], "d"): value for name, value in values.items()}


ENDS = {name: WORDS[name] for name in NO_POSITIONS}
IN_CM = {name: 100 * values for name, values in ENDS.items()}
EXTENSIONS = {
    "beside scaled words": (IN_CM, ENDS),
    "alone": (NO_POSITIONS, ENDS),
    "copies of the scaled words": (IN_CM, IN_CM),
    "not numbers": (IN_CM, dict.fromkeys(ENDS, np.nan)),
    "junk": (IN_CM, dict.fromkeys(ENDS, 5e-310)),
}


@pytest.mark.parametrize("case", EXTENSIONS)
def test_positions_in_revision_2_s_extension(gather, case):
    short, wide = EXTENSIONS[case]
    gathers = gather(EXTENDED.but(offset=0, scalar=-100, words=in_extension(**wide), **short))
    assert_twin(gathers)
    assert gathers.x[0] == 10_000


def test_interval_in_revision_2_s_extension(gather):
    file = EXTENDED.but(words={(385, "d"): 62.5})
    assert gather(file.but(interval=0, binary_interval=0)).time[2] == 0.000125
    assert gather(file.but(interval=62, binary_interval=62)).time[2] == 0.000125
    assert gather(file).time[1] == 0.004


def weighted(exponent, code=2):
    factor = 2.0 ** np.reshape(exponent, (-1, 1))
    return LINE.but(amplitude=LINE.amplitude * factor, code=code, words={(169, "h"): exponent})


@pytest.mark.parametrize("code", [2, 3, 7])
@pytest.mark.parametrize("exponent", [5, np.resize([0, 4, 8, 1], COUNT)])
def test_integer_samples_are_scaled_by_their_weighting_factor(gather, exponent, code, tmp_path):
    gathers = gather(weighted(exponent, code))
    assert_twin(gathers)
    np.testing.assert_array_equal(velflow.open_segy(tmp_path / "a.sgy").amplitude, LINE.amplitude)
    assert not velflow.header_word(gathers, "weighting").any()


def test_traces_that_each_fill_their_integers_get_their_true_sizes(gather):
    exponent = np.resize([0, 9, 18, 3], COUNT)
    gathers = gather(LINE.but(amplitude=LINE.amplitude * 256, code=3, words={(169, "h"): exponent}))
    expected = LINE.amplitude * 2.0 ** (8 - exponent[:, None])
    np.testing.assert_array_equal(gathers.amplitude.values.reshape(COUNT, -1), expected)


def test_junk_for_a_weighting_factor_spoils_nothing(gather):
    for code, junk in [
        (5, 3),
        (1, np.arange(COUNT)),
        (3, -7),
        (2, RANDOM.integers(0, 9999, COUNT)),
    ]:
        assert_twin(gather(LINE.but(code=code, words={(169, "h"): junk})))
    counting = LINE.but(code=3, words={(169, "h"): WORDS["channel"]})
    with pytest.warns(VelflowWarning, match="--header weighting=169 applies it"):
        assert_twin(gather(counting))
    assert_twin(gather(counting, header="weighting=none"))
    assert gather(counting, header="weighting=169").amplitude[0, 0, 0] == LINE.amplitude[0, 0] / 2


def short_spread(word):
    """Offsets of 1.5, 2.25, 3 and 3.75, with positions in centimetres."""
    ends = {"source_x": 0, "receiver_x": np.rint(1.5 * WORDS["offset"])}
    ends = {name: 50_000_000 + 2500 * WORDS["cdp"] + x for name, x in ends.items()}
    return LINE.but(scalar=-100, offset=word(0.015 * WORDS["offset"]), **ends)


@pytest.mark.parametrize("word", [np.rint, np.floor, np.ceil])
def test_positions_beat_an_offset_word_that_rounds_them(gather, word):
    assert_twin(gather(short_spread(word)), 0.015)
    assert_twin(gather(short_spread(lambda x: -word(x))), -0.015)
    assert not (gather(short_spread(word), offsets="header").offset % 1).any()


def test_an_offset_word_that_is_no_rounding_is_kept(gather):
    jitter = RANDOM.integers(-180, 180, COUNT)
    assert_twin(gather(LINE.but(scalar=-100, **IN_CM | {"source_x": IN_CM["source_x"] + jitter})))


@pytest.mark.parametrize("interval", [4000, 2000, 250, 62])
@pytest.mark.parametrize("in_binary", [True, False])
def test_a_negative_interval_is_refused_with_its_likely_size(gather, interval, in_binary):
    file = LINE.but(interval=2**16 - interval, binary_interval=(2**16 - interval) * in_binary)
    assert gather(file, **first_advice(gather, file)).time[1] == interval / 1e6


def test_a_long_interval_that_is_said_twice_is_believed(gather):
    assert gather(LINE.but(interval=40_000, binary_interval=40_000)).time[1] == 0.04
    assert gather(LINE.but(interval=40_000, su=True)).time[1] == 0.04


@pytest.mark.parametrize("short", [0, 400])
def test_radar_s_interval_is_named_as_beyond_the_limit(gather, short):
    file = LINE.but(revision=2, extended_interval=0.0004, interval=short, binary_interval=short)
    with pytest.raises(VelflowError, match=r"0\.4 ns.*beyond the limit"):
        gather(file)
    assert gather(file, **first_advice(gather, file)).time[1] == 0.0004


@pytest.mark.parametrize(
    ("code", "label"),
    [
        *permutations([1, 2, 5], 2),
        (5, 10),
        (6, 9),
        (9, 6),
        (2, 10),
        (3, 11),
        (8, 16),
        (11, 3),
        (16, 8),
    ],
)
@pytest.mark.parametrize("order", "<>")
def test_a_sample_format_that_the_bytes_contradict_is_named(gather, code, label, order):
    noise = RANDOM.normal(0, 12, LINE.amplitude.shape).astype(np.float32)
    centre = {11: 2**15, 16: 2**7}.get(code, 0)
    amplitude = noise if code in (1, 5, 6) else np.rint(noise) + centre
    file = LINE.but(amplitude=amplitude, code=code, order=order)
    gather(file)
    assert first_advice(gather, file.but(format=label)) == {"sample_format": str(code)}


def test_wavelets_with_long_tails_are_still_known_for_floats(gather):
    square = (np.pi * 25 * (0.004 * np.arange(250) - RANDOM.uniform(0.3, 0.7, (COUNT, 1)))) ** 2
    file = LINE.but(amplitude=(1 - 2 * square) * np.exp(-square))
    gather(file)
    assert first_advice(gather, file.but(format=2)) == {"sample_format": "5"}


def test_components_are_separated_by_the_flag_that_the_warning_names(gather):
    file = LINE.traces(np.repeat(np.arange(COUNT), 3)).but(
        trace_id=np.resize([12, 13, 14], 3 * COUNT)
    )
    file.amplitude[1::3] *= 2
    file.amplitude[2::3] *= 3
    gathers = gather(file, **first_advice(gather, file))
    assert_twin(gathers)
    assert gathers.attrs["trace_counts"]["unselected"] == 2 * COUNT


@pytest.mark.parametrize(
    ("select", "kept"),
    [
        ("shot=1000:1001,1004", np.isin(WORDS["shot"], [1000, 1001, 1004])),
        (["fldr=1002:", "channel=1:4:2"], (WORDS["shot"] >= 1002) & (WORDS["channel"] % 2 == 1)),
        ("cdp=101,106,offset=:150", np.isin(WORDS["cdp"], [101, 106]) & (WORDS["offset"] <= 150)),
        ({"21:i4": range(102, 104)}, np.isin(WORDS["cdp"], [102, 103])),
        (
            {"source_x": slice(9950, 9975), "tracf": [1, 2]},
            (abs(WORDS["source_x"] - 9962) < 14) & (WORDS["channel"] < 3),
        ),
    ],
)
def test_select(gather, select, kept):
    with warnings.catch_warnings(action="ignore"):  # of a fold of 1
        taken = gather(LINE, select=select).file_trace.values
    assert sorted(taken[taken >= 0]) == np.flatnonzero(kept).tolist()


def test_select_a_range_of_lines_on_the_command_line(tmp_path, capsys):
    command = ["ingest", str(volume().write(tmp_path / "a.sgy")), "-o", f"{tmp_path}/a.zarr"]
    assert run([*command, "--select", "inline=2:3", "--select", "xline=1,4"]) == 0
    assert "16 of 48 traces kept: 32 not selected" in "".join(capsys.readouterr())
    assert velflow.open(tmp_path / "a.zarr").inline.values.tolist() == [2, 2, 3, 3]


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ("shot=5", "no live trace: shot runs from 997 to 1005"),
        ("shoot=5", "no word 'shoot'.*shot"),
        ("shot=9:1", "reversed"),
        ("shot=a", "WORD=VALUES"),
        ("shot", "WORD=VALUES"),
        ("239:i4=1", "reaches past"),
    ],
)
def test_unfit_selection_is_explained(gather, select, message):
    with pytest.raises(VelflowError, match=message):
        gather(LINE, select=select)


def other_line(apart):
    ends = {name: WORDS[name] + apart for name in ("source_y", "receiver_y")}
    return LINE.but(amplitude=LINE.amplitude + apart, **ends)


@pytest.mark.parametrize("apart", [100, 5000])
def test_lines_that_share_cdp_numbers_are_refused_unless_a_key_is_given(gather, apart):
    files = LINE, other_line(apart), other_line(2 * apart)
    with pytest.raises(
        VelflowError, match=rf"a\.sgy and .*b\.sgy share.* {apart:,} apart.*for_each"
    ):
        gather(*files)
    with warnings.catch_warnings(action="ignore"):
        assert gather(*files, key="cdp").sizes["trace"] == 3 * FOLD


def test_without_positions_such_lines_are_known_by_their_repeated_offsets(gather):
    files = [file.but(**NO_POSITIONS) for file in (LINE, other_line(5000))]
    with pytest.warns(VelflowWarning, match="repeat each other's offsets.*for_each"):
        gather(*files)
    gather(*files, key="cdp")


def test_one_feathered_line_in_files_of_near_and_far_traces_is_one_survey(gather):
    feathered = LINE.but(receiver_y=WORDS["receiver_y"] + WORDS["offset"] // 5)
    assert_twin(gather(*(feathered.traces((WORDS["channel"] > 2) == x) for x in (False, True))))
    assert_twin(gather(LINE, LINE))


def test_a_split_spread_without_signs_in_two_files_is_one_survey(gather):
    shot, channel = np.divmod(np.arange(20 * 12), 12)
    offset = 50 * (channel - 5.5)
    file = line(20, 12).but(
        shot=shot, cdp=2 * shot + channel + 1, offset=abs(offset), **NO_POSITIONS
    )
    assert gather(file.traces(shot < 10), file.traces(shot >= 10)).offset.count() == 240
