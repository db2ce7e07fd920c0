"""SEG-2 gives the samples that ObsPy gives, and says what it assumes of the strings."""

import contextlib
import gzip
import json
import warnings
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import velflow
from benchmarks.field_records import Line
from tests.counted_storage import counting, web_folder
from tests.formats.seg2_files import record
from tests.formats.segy_files import line
from velflow._errors import InputError, VelflowWarning
from velflow.steps.ingest.inspection import describe_segy
from velflow.steps.ingest.step import IngestParameters

pytestmark = pytest.mark.filterwarnings("error::velflow.VelflowWarning")

TRACES = np.random.default_rng(0).integers(-30_000, 30_000, (6, 40))
PLACES = [{"SOURCE_LOCATION": 3, "RECEIVER_LOCATION": 5 + 2 * at} for at in range(6)]
LINE = Line.split_spread(shots=3, channels=24, before=-2, samples=300, noise=0.03)


@pytest.fixture
def write(tmp_path):
    def write(data, name="1.dat"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


def by_obspy(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stream = obspy.read(str(path), format="SEG2")
    return np.array([x.data.astype(float) * x.stats.calib for x in stream], np.float32)


def shot(index, before=0, **strings):
    """A shot of LINE, recorded from `before` samples ahead of it."""
    noise = np.random.default_rng(index).normal(0, 0.03, (24, before))
    own = [{"RECEIVER_LOCATION": 50 * (index + at) + 125} for at in range(24)]
    strings = {"SHOT_SEQUENCE_NUMBER": index + 1, "SOURCE_LOCATION": 50 * index} | strings
    return record(np.hstack([noise, LINE.record(index)]), own, SAMPLE_INTERVAL=0.004, **strings)


@settings(max_examples=40)
@given(
    code=st.sampled_from([1, 2, 3, 4, 5]),
    order=st.sampled_from("<>"),
    seed=st.integers(0, 99),
    factor=st.sampled_from([None, 1.7e-4, 250]),
)
def test_every_format_and_order_gives_obspy_s_samples(write, code, order, seed, factor):
    generator = np.random.default_rng(seed)
    traces = generator.integers(-(2**15) + 1, 2**15, (3, 4 * generator.integers(1, 20)))
    traces <<= generator.integers(0, 1 if code == 1 else 9, traces.shape)
    path = write(record(traces, PLACES[:3], code, order, DESCALING_FACTOR=factor))
    found = velflow.open_segy(path).amplitude.values
    np.testing.assert_array_equal(found, by_obspy(path))
    np.testing.assert_allclose(found, traces * (factor or 1), rtol=1e-6)


def test_obspy_s_own_test_files(write):
    folder = Path(obspy.__file__).parent / "io/seg2/tests/data"
    files = sorted(folder.glob("*.seg2*"))
    assert len(files) >= 2
    for file in files:
        data = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
        path = write(data)
        np.testing.assert_array_equal(velflow.open_segy(path).amplitude, by_obspy(path))


def test_the_real_records_and_their_traps(public_data, tmp_path):
    files = sorted((public_data / "field/refraction").glob("*.seg2"))
    with pytest.warns(VelflowWarning) as said:
        traces = velflow.open_segy(files)
        velflow.ingest(files, tmp_path / "wrong.zarr")
    np.testing.assert_array_equal(traces.amplitude, np.vstack([by_obspy(x) for x in files]))
    assert traces.time[0] == -0.2
    assert any("misplaced in shots 15 (" in str(x.message) for x in said)

    (tmp_path / "shots.csv").write_text("shot,source_x\n1,0\n15,26\n29,50\n")
    options = {"geometry": tmp_path / "shots.csv", "start_time": -0.2, "key": "shot"}
    gathers = velflow.ingest(files, tmp_path / "right.zarr", **options)
    expected = np.arange(60) - np.array([[0], [26], [50]])
    np.testing.assert_array_equal(np.sort(gathers.offset), expected)


def test_strings_become_header_words(write, tmp_path):
    own = [{"RECEIVER_LOCATION": f"{1000.25 + 3 * at} 20.5 31"} for at in range(6)]
    own[0] |= {"TRACE_TYPE": "UPHOLE"}
    own[1] |= {"TRACE_TYPE": "DEAD"}
    strings = {"SOURCE_LOCATION": "990 20.5 30", "SHOT_SEQUENCE_NUMBER": 77, "DELAY": -0.0125}
    strings |= {"STATIC_CORRECTIONS": "N/A"}
    path = write(record(TRACES, own, units="FEET", SAMPLE_INTERVAL="0,0000625", **strings))
    gathers = velflow.ingest(path, tmp_path / "out.zarr", key="shot")
    assert (gathers.cmp, gathers.length_unit) == (77, "ft")
    assert (gathers.trace_counts["auxiliary"], gathers.trace_counts["dead"]) == (1, 1)
    np.testing.assert_allclose(gathers.time[:2], [-0.0125, -0.0125 + 62.5e-6])
    np.testing.assert_array_equal(gathers.offset[0], 10.25 + 3 * np.arange(2, 6))
    np.testing.assert_array_equal(gathers.receiver_y, 20.5)
    np.testing.assert_array_equal(velflow.header_word(gathers, "receiver_elevation"), 31)
    np.testing.assert_array_equal(gathers.amplitude[0], TRACES[2:])


def test_a_unit_after_a_location_is_read_and_may_not_differ_from_another(write):
    in_feet = [{name: f"{x} ft" for name, x in each.items()} for each in PLACES]
    assert velflow.open_segy(write(record(TRACES, in_feet, units="NONE"))).length_unit == "ft"
    with pytest.raises(InputError, match="more than one unit"):
        velflow.open_segy(write(record(TRACES, in_feet, units="METERS")))
    assert velflow.open_segy(write(record(TRACES, in_feet)), units="ft").length_unit == "ft"
    with pytest.raises(InputError, match="more than one unit"):
        mixed = [*in_feet[1:], {"RECEIVER_LOCATION": "9 m"}]
        velflow.open_segy(write(record(TRACES, mixed, units="NONE")))


def test_centimetres_become_metres(write):
    traces = velflow.open_segy(write(record(TRACES, PLACES, units="CENTIMETERS")))
    np.testing.assert_allclose(traces.receiver_x, 0.05 + 0.02 * np.arange(6))


@pytest.mark.parametrize(
    ("before", "start", "said"), [(200, -0.8, "before the shot"), (0, 0.8, "standard")]
)
def test_a_positive_delay_is_judged_by_the_arrivals(write, before, start, said):
    path = write(shot(0, before, DELAY=0.8))
    with pytest.warns(VelflowWarning, match=f"{said}.*--start-time {start} confirms"):
        assert velflow.open_segy(path).time[0] == start
    assert velflow.open_segy(path, start_time=start).time[0] == start


def test_no_start_time_is_advised_for_records_whose_delays_differ(write):
    files = [write(shot(at, 100 * at, DELAY=0.4 * at), f"{at}.dat") for at in (1, 2)]
    with pytest.warns(VelflowWarning) as said:
        assert velflow.open_segy(files).time[0] == -0.8
    assert str(said[0].message).endswith("only then.")


def test_su_may_begin_as_seg2_does(write):
    file = line().but(su=True, order="<", sequence=0x3A55 + np.arange(24))
    np.testing.assert_array_equal(velflow.open_segy(write(file.bytes())).amplitude, file.amplitude)


def test_records_are_binned_without_a_flag_and_read_alike_from_a_server(write, tmp_path):
    files = [write(shot(index), f"{index}.dat") for index in range(3)]
    local = velflow.ingest(files, tmp_path / "local.zarr")
    np.testing.assert_allclose(np.diff(local.x), 25)
    assert (local.sizes["cmp"], local.fold.max()) == (28, 3)
    with counting(web_folder(tmp_path), lambda path: "input") as (url, _):
        remote = velflow.ingest([f"{url}/{x.name}" for x in files], tmp_path / "remote.zarr")
    np.testing.assert_array_equal(remote.amplitude, local.amplitude)


def test_file_names_number_the_shots_when_the_strings_do_not(write, tmp_path):
    files = [write(shot(at, SHOT_SEQUENCE_NUMBER=1), f"rec{40 + at}_line7.sg2") for at in range(3)]
    gathers = velflow.ingest(files, tmp_path / "out.zarr", key="shot")
    assert gathers.cmp.values.tolist() == [40, 41, 42]
    assert "names" in json.loads(gathers.origins)["shots"]


def test_locations_that_may_count_stations_are_warned_of(write):
    with pytest.warns(VelflowWarning, match="may count stations.*--geometry"):
        velflow.open_segy(write(record(TRACES, [{"RECEIVER_LOCATION": x} for x in range(6)])))


def test_traces_of_one_record_may_differ_in_interval_and_length(write):
    intervals, counts = [62.5e-6, 125e-6], [400, 300]
    traces = [
        np.sin(2 * np.pi * 300 * dt * np.arange(n)) for dt, n in zip(intervals, counts, strict=True)
    ]
    path = write(record(traces, [{"SAMPLE_INTERVAL": dt} for dt in intervals]))
    with pytest.warns(VelflowWarning, match="resampled"):
        found = velflow.open_segy(path)
    true = np.sin(2 * np.pi * 300 * found.time.values)
    np.testing.assert_allclose(found.amplitude[0, :400], true[:400], atol=1e-6)
    np.testing.assert_allclose(found.amplitude[1, 30:570], true[30:570], atol=2e-3)


def test_a_cut_off_record_is_refused_or_salvaged(write):
    path = write(record(TRACES, PLACES)[:-10])
    with pytest.raises(InputError, match=r"1\.dat: trace 6 is cut off.*--salvage"):
        velflow.open_segy(path)
    with pytest.warns(VelflowWarning, match="The 5 before it"):
        np.testing.assert_array_equal(velflow.open_segy(path, salvage=True).amplitude, TRACES[:5])


@pytest.mark.parametrize(
    ("strings", "message"),
    [
        ({"SAMPLE_INTERVAL": None}, "no SAMPLE_INTERVAL.*--dt"),
        ({"SAMPLE_INTERVAL": 4e-10}, "radar"),
        ({"DELAY": "soon"}, "trace 1 has DELAY 'soon'"),
        ({"DESCALING_FACTOR": "nan"}, "trace 1 has DESCALING_FACTOR"),
    ],
)
def test_unfit_strings_are_named(write, strings, message):
    with pytest.raises(InputError, match=rf"1\.dat.*{message}"):
        velflow.open_segy(write(record(TRACES, PLACES, **strings)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=150)
@given(seed=st.integers(0, 2**32))
def test_damage_gives_a_result_or_names_the_file(write, seed):
    warnings.simplefilter("ignore", VelflowWarning)
    generator = np.random.default_rng(seed)
    data = bytearray(record(TRACES[:, :8], PLACES, generator.integers(1, 6), DELAY=0.002))
    for at in generator.integers(4, len(data) if seed % 2 else 200, generator.integers(1, 6)):
        data[at] = generator.choice([0, 255, ord("9"), ord("e"), generator.integers(256)])
    path = write(bytes(data[: None if seed % 5 else generator.integers(4, len(data))]))
    try:
        json.dumps(describe_segy([path], IngestParameters(salvage=True)), allow_nan=False)
    except InputError as error:
        assert "1.dat" in str(error)
    with contextlib.suppress(InputError):
        velflow.open_segy(path, salvage=True).compute(scheduler="sync")


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (bytes.fromhex("0231 8058 0000 0000 0000 98 1203") + bytes(4000), "SEG-D.*segdread"),
        (b"   1SD2.1RECORD".ljust(128) + bytes(4000), "SEG-D"),
        (b"000001D BALST  LHECH".ljust(512, b"\0"), "miniSEED.*ObsPy"),
        (b'sfspike rsf/rsf:\n\tn1=100\n\tin="data.rsf@"\n', "RSF.*sfsegywrite"),
        (b"\x89HDF\r\n\x1a\n" + bytes(500), "HDF5"),
        (b"H00 SPS format version num.     SPS V2.1\n" * 100, "SPS file.*--geometry"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_formats_that_are_not_read_are_named(write, head, message):
    with pytest.raises(InputError, match=message):
        velflow.open_segy(write(head))
