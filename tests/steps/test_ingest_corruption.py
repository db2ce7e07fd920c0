"""Whatever happens to a file's bytes, reading it gives a result or a `VelflowError`."""

import contextlib
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import velflow
from tests.formats.segy_files import WORDS, line, text_block, volume
from velflow._errors import InputError
from velflow.steps.ingest.gathers import lazy_gathers
from velflow.steps.ingest.inspection import describe_segy
from velflow.steps.ingest.step import IngestParameters

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::velflow.VelflowWarning")

LINE = line(3, 3, 12)
EXTENSION = {(240 + 233, "Q"): int.from_bytes(b"SEG00001", "big")}
FILES = [
    LINE,
    LINE.traces([0]),
    LINE.but(code=1, order="<", delay=8),
    LINE.but(code=7, samples=0, interval=0),
    LINE.but(su=True, offset=0),
    LINE.but(revision=2, extra_headers=1, trace_headers=1, words=EXTENSION),
    LINE.but(revision=2, text_headers=-1, before_traces=text_block("((SEG: EndText))")),
    volume(2, 2).but(code=6),
]
VALID = [(file, file.bytes()) for file in FILES]
FLAGS = [{}, {}, {"salvage": True}, {"bin_size": 25}, {"key": "shot", "dt": 0.004}]
EXTREMES = [b"\0" * 8, b"\xff" * 8, b"\x7f\xff\xff\xff", b"\x80\0\0\0", b"\0\1", b"\1\0", b"\0\2"]


def corrupted(seed):
    """A valid file with a few words overwritten, and perhaps a stretch lost or its end cut off."""
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    file, valid = pick(VALID)
    data, start = bytearray(valid), 0 if file.su else 3600 + len(file.before_traces)
    stride = (len(data) - start) // len(file.amplitude)
    for _ in range(random.integers(0, 6)):
        byte = pick([*(byte for byte, _ in WORDS.values()), *random.integers(1, stride, 12)]) - 1
        value = pick([*EXTREMES, *map(random.bytes, (1, 2, 2, 4, 4, 8, 300))])
        heads = range(start, len(valid), stride)
        for head in [0] if byte >= 3200 else pick([heads, [start], [pick(heads)]]):
            place = slice(head + byte, head + byte + len(value))
            data[place] = value[: len(data[place])]
    if random.random() < 0.15:
        place = random.integers(len(data))
        data[place : place + random.integers(300)] = random.bytes(random.integers(300))
    if random.random() < 0.25:
        del data[pick([random.integers(len(data)), -random.integers(1, 2 * stride)]) :]
    return bytes(data), pick(FLAGS)


def read_every_way(path, seed):
    data, flags = corrupted(seed)
    path.write_bytes(data)
    parameters = IngestParameters(**flags)
    # A RunError would be a fault of ours that the engine had wrapped.
    with contextlib.suppress(InputError):
        json.dumps(describe_segy([path], parameters), allow_nan=False)
    with contextlib.suppress(InputError):
        velflow.open_segy(path, salvage=parameters.salvage).compute(scheduler="sync")
    with contextlib.suppress(InputError):
        gathers = lazy_gathers([path], parameters).compute(scheduler="sync")
        assert np.isfinite(gathers.amplitude).all()
        assert gathers.offset.count() == gathers.attrs["trace_counts"]["kept"]


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_result_or_error(tmp_path, seed):
    read_every_way(tmp_path / "file", seed)


FRAMING_WORDS = [
    "binary_samples",
    "samples",
    "extended_samples",
    "text_headers",
    "trace_headers",
    "first_trace",
    "trailers",
    "revision",
]


@settings(max_examples=150)
@given(
    file=st.sampled_from(
        [LINE, LINE.but(code=3, order="<"), LINE.but(amplitude=0 * LINE.amplitude)]
    ),
    revision=st.sampled_from([0, 1, 2]),
    name=st.sampled_from(FRAMING_WORDS),
    value=st.integers(0, 255) | st.sampled_from([84, 156, 588, 3600 + 288, 3600 + 576]),
)
def test_one_wrong_word_never_changes_the_traces(tmp_path, file, revision, name, value):
    changes = {"revision": revision, name: value % 256 if name == "revision" else value}
    traces = velflow.open_segy(file.but(**changes).write(tmp_path / "file"))
    np.testing.assert_array_equal(traces.amplitude, file.amplitude)


def test_no_header_value_sizes_an_allocation(tmp_path):
    largest = {"binary_samples": 65_535, "extended_samples": 999_999, "trace_headers": 99}
    path = LINE.but(revision=2, text_headers=9999, trailers=2**31 - 1, **largest).write(
        tmp_path / "a"
    )
    velflow.open_segy(path)
    tracemalloc.start()
    traces = velflow.open_segy(path).compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(traces.amplitude, LINE.amplitude)
    assert peak < 1e6
