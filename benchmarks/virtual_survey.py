"""A 3-D survey too large to exist: the driver does all its real work, and the samples are left out.

A small real survey, the *template*, is analyzed first, and its blocks are timed. Then, in every
process of the large run:

- the SEG-Y files are holes, and their traces are made up as they are read;
- a block that would compute a store's samples, or a stage of them, only takes its measured time,
  and returns a receipt of the usual size;
- a chunk that is read gives the template's values.

Ingest's sort, the planning, the dispatch, the metadata, the exports and the report are real.
Workers join in by ``--preload benchmarks.virtual_survey``, and the driver by `install`.
"""

import json
import os
import time
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import dask
import numpy as np

import velflow
from benchmarks.land3d import BIN_METRES, SAMPLE_SECONDS, Land3D
from benchmarks.segy import file_headers, trace_records
from velflow.engine import build_store
from velflow.engine.executors import Work
from velflow.engine.program import Program
from velflow.engine.stage_results import StageResults
from velflow.formats.segy import trace_table
from velflow.formats.segy.headers import TraceHeaders
from velflow.formats.segy.source import Source
from velflow.store.block_writer import Receipt
from velflow.store.ledger import checksums_as_text
from velflow.store.open_store import ChunkReader
from velflow.store.publish import Staging

#: Names a JSON file of `template`, `seconds` for each unit of work, `side`, `sleeps` and `log`.
SETTINGS = "VELFLOW_VIRTUAL_SURVEY"
SAMPLES, FOLD = 1500, 100
TEMPLATE = Land3D(bins=24, samples=SAMPLES)

_SWATH, _PATCH = 20, 50  # the inlines of a file, and the crosslines that one shot covers
_TEMPLATE_CMPS = 24
_FILE_HEADER_BYTES, _TRACE_BYTES = 3600, 240 + 4 * SAMPLES


def time_template(folder: Path) -> tuple[dict[str, float], float]:
    """Analyze the template: the processor seconds of each unit of work, and of all for one CMP."""
    files, seconds, units = TEMPLATE.write(folder / "files"), Counter(), Counter()
    run = Program.run

    def timed(program, given):
        results = run(program, given)
        for expression in program.results:
            started, result = time.thread_time(), next(results)
            name, count = _kind_of(expression) or ("other", 0)
            seconds[name] += time.thread_time() - started
            units[name] += count
            yield result

    with dask.config.set(num_workers=1):
        velflow.analyze(files, folder / "compiling")
        with mock.patch.object(Program, "run", timed):
            velflow.analyze(files, folder / "template")
    # The rest is left out, since on so small a survey it is mostly the report's pictures.
    del seconds["other"]
    return {
        name: seconds[name] / units[name] for name in seconds
    }, seconds.total() / TEMPLATE.bins**2


def write_files(folder: Path, side: int) -> list[Path]:
    """Files of `side` x `side` bins, that take no room."""
    folder.mkdir(parents=True)
    paths = [folder / f"{swath:04}.virtual.sgy" for swath in range(side // _SWATH)]
    for path in paths:
        with path.open("wb") as file:
            file.write(file_headers(b"C 1 virtual".ljust(3200), SAMPLES, SAMPLE_SECONDS))
            file.truncate(_FILE_HEADER_BYTES + _SWATH * side * FOLD * _TRACE_BYTES)
    return paths


@cache
def settings():
    return json.loads(Path(os.environ[SETTINGS]).read_text())


def install():
    """Make this process a part of the virtual run."""
    read_local, read_chunk = Source._read_local, ChunkReader.read
    Source._read_local = lambda source, ranges: _file_bytes(source, ranges, read_local)
    ChunkReader.read = lambda reader, *place: _chunk(reader, read_chunk, *place)
    trace_table._read = _scanned_piece
    Staging.check_space = lambda *_: None
    Work.__call__ = _stand_in(Work.__call__)


def dask_setup(_worker):
    install()


def _kind_of(expression):
    """What a block computes, and for how many CMPs or locations; None if it is to be real."""
    _, function, arguments = expression
    if function is build_store._write:
        writer, block = arguments[:2]
        count = next(iter(writer.layouts.values())).shape[0] - block * writer.block_size
        return Path(writer.workspace.folder.url).parent.name, min(count, writer.block_size)
    if function is StageResults.save:
        _, step, own = arguments[-1]
        first_array = next(x for x in own if isinstance(x, np.ndarray))
        return step.func.__name__, len(first_array)
    return None


def _stand_in(real):
    def call(work, *persisted):
        kinds = [_kind_of(expression) for expression in work.program.results]
        with _logged() as log:
            if None in kinds:
                return real(work, *persisted)
            log["seconds"] = sum(settings()["seconds"][name] * count for name, count in kinds)
            time.sleep(log["seconds"] * settings()["sleeps"])
        pairs = zip(work.program.results, kinds, strict=True)
        return [_result(expression, count) for expression, (_, count) in pairs], log["seconds"]

    return call


@contextmanager
def _logged():
    """A line for each task: when it started, and the seconds that it stood for."""
    entry = {"started": time.time(), "seconds": 0}
    yield entry
    with Path(settings()["log"]).open("a") as log:
        log.write(f"{entry['started']} {entry['seconds']}\n")


def _result(expression, count):
    _, function, arguments = expression
    if function is StageResults.save:
        return f"{arguments[1]}-{'0' * 32}"
    writer, block, names = arguments[:3]
    chunks = {
        writer.layouts[name].key(index): 2**31 + block
        for name in names
        for index, _ in writer.chunks(writer.layouts[name], block, count, None)
    }
    of_cmps = checksums_as_text(np.arange(count, dtype=np.uint64) + block * count)
    return Receipt(chunks, 0, dict.fromkeys(names, of_cmps))


def _chunk(reader, read, index, contents):
    layout, url = reader.layout, reader.folder.url
    is_whole = len(layout.shape) <= 1 and layout.chunks == layout.shape
    if is_whole or url.startswith(settings()["template"]):
        return read(reader, index, contents)
    store = Path(url).parent.parent.name.removesuffix(".partial") if "partial" in url else ""
    values = _template_values(store or Path(url).name, layout.name, layout.shape[1:])
    first = index[0] * layout.chunks[0]
    return values[np.arange(first, min(first + layout.chunks[0], layout.shape[0])) % len(values)]


@cache
def _template_values(store, name, shape):
    values = velflow.open(Path(settings()["template"], store))[name][:_TEMPLATE_CMPS].values
    return values[np.ix_(range(len(values)), *map(_stretched, values.shape[1:], shape))]


def _stretched(size, wanted):
    return np.arange(wanted) * size // wanted


def _records(source, traces, amplitude):
    """Each shot adds one trace to every bin of a patch. Its offsets are the template's."""
    shot, channel = np.divmod(traces, _SWATH * _PATCH)
    (patch, slot), (row, column) = np.divmod(shot, FOLD), np.divmod(channel, _PATCH)
    row, column = row + _SWATH * int(Path(source.url).name[:4]), column + _PATCH * patch
    offsets = _template_values("gathers.zarr", "offset", (FOLD,))
    offset = offsets[(row * settings()["side"] + column) % len(offsets), slot].round()
    x, y = 10 * (500_000 + BIN_METRES * column), 10 * (500_000 + BIN_METRES * row)
    return trace_records(
        amplitude,
        SAMPLE_SECONDS,
        shot=shot + 1,
        channel=channel + 1,
        offset=offset,
        coordinate_scalar=-10,
        source_x=x - 5 * offset,
        receiver_x=x + 5 * offset,
        source_y=y,
        receiver_y=y,
        inline=row + 1,
        crossline=column + 1,
        samples=SAMPLES,
    )


def _file_bytes(source, ranges, read):
    if not source.url.endswith(".virtual.sgy"):
        yield from read(source, ranges)
        return
    for start, end in ranges:
        head = next(read(source, [(start, _FILE_HEADER_BYTES)])) if start < 3600 else b""
        start, length = start - _FILE_HEADER_BYTES, end - start
        first, skipped = divmod(max(start, 0), _TRACE_BYTES)
        traces = np.arange(first, first + length // _TRACE_BYTES + 2)
        noise = np.random.default_rng(first).standard_normal((len(traces), SAMPLES), np.float32)
        yield (head + _records(source, traces, noise).tobytes()[skipped:])[:length]


def _scanned_piece(piece):
    traces = np.arange(piece.first, piece.end)
    records = _records(piece.layout.source, traces, np.zeros((len(traces), 1)))
    headers = TraceHeaders(piece.layout, records.view(np.uint8).reshape(len(traces), -1)[:, :240])
    return headers, np.ones(len(traces), np.float32), 0 * traces, traces.astype(np.uint64)
