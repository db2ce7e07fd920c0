"""A survey as a lazy dataset of gathers, each block of which reads its own traces."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.files.locations import PathLike, display
from velflow.formats.segy.alignment import RecordingTimes
from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.options import GatherOptions
from velflow.formats.segy.quantities import ANGLE_NAMES
from velflow.formats.segy.readers import open_reader
from velflow.formats.segy.sort_traces import Gathers
from velflow.formats.segy.survey import (
    SegySurvey,
    common_places,
    file_starts,
    is_nmo_corrected,
    length_unit,
    little_endian_dialect,
    name_files,
    read_survey,
    refuse_one_huge_gather,
)
from velflow.formats.segy.words import POSITIONS, WordPlaces
from velflow.graph.blocks import Output, TraceValues, map_cmps, split_cmps
from velflow.steps.common.headers import HeaderForm
from velflow.steps.ingest.files import map_pieces, readable_layouts, refuse, seconds, warn
from velflow.store.block_sizes import BLOCK_BYTES, traces_per_chunk
from velflow.store.gather_sizes import declare_sizes
from velflow.store.schema import NMO_CORRECTED, labelled

_ORIGIN_LABELS = {
    "file": "index of the trace's file in the attribute `files`",
    "file_trace": "index of the trace in its file",
}


def lazy_gathers(files: Sequence[PathLike], options: GatherOptions) -> xr.Dataset:
    """Read the survey once to sort it, and describe its gathers without holding their samples."""
    layouts = readable_layouts(files, options)
    state = NMO_CORRECTED if is_nmo_corrected(layouts, options) else {}
    refuse_one_huge_gather(layouts, options)
    survey = read_survey(layouts, options, map_pieces)
    # Later faults often follow from the first.
    refuse(f"{name_files(layouts)}: {fault}" for fault in survey.findings.faults[:1])
    warn(survey.findings.warnings)
    assert survey.gathers is not None and survey.time is not None

    form = HeaderForm(
        common_places(layouts), bool(options.bin_size), little_endian_dialect(layouts)
    )
    variables = _lazy_variables(survey, survey.gathers, survey.time, form)
    amplitude = variables.pop("amplitude")
    coordinates = _cmp_coordinates(survey, survey.gathers) | {"time": seconds(survey.time)} | state
    names = [display(layout.source.url) for layout in layouts]
    attributes = {
        "key": survey.key,
        "files": names,
        **layouts[0].text_attribute(),
        **layouts[0].binary_attribute(),
        "trace_counts": survey.counts,
        "origins": json.dumps(layouts[0].origins | survey.findings.origins),
        "inputs": [
            {"source": name, "bytes": layout.source.size, "traces": layout.trace_count}
            for name, layout in zip(names, layouts, strict=True)
        ],
    }
    dataset = xr.Dataset({"amplitude": amplitude}, coordinates | variables, attributes)
    return labelled(dataset, length_unit(layouts))


def _cmp_coordinates(survey: SegySurvey, gathers: Gathers) -> dict[str, Any]:
    key = survey.key
    coordinates: dict[str, Any] = {} if survey.cdp is None else {"cdp": ("cmp", survey.cdp)}
    if len(gathers.keys) == 2:
        coordinates["cmp"] = np.arange(len(gathers.fold))
        coordinates["inline"], coordinates["crossline"] = (("cmp", each) for each in gathers.keys)
    else:
        coordinates["cmp"] = (
            "cmp",
            gathers.keys[0],
            {"long_name": "shot number"} if key == "shot" else {},
        )
    if gathers.centre is not None:
        for name, values in zip("xy", gathers.centre, strict=True):
            coordinates[name] = (
                "cmp",
                values,
                {"long_name": f"source {name}"} if key == "shot" else {},
            )
    if survey.angles:
        degrees, unit = survey.angles
        for name, values in zip(("longitude", "latitude"), degrees, strict=True):
            coordinates[name] = ("cmp", values, {"file_units": ANGLE_NAMES[unit]})
    return coordinates


def _lazy_variables(
    survey: SegySurvey, gathers: Gathers, time: RecordingTimes, form: HeaderForm
) -> dict[str, xr.Variable]:
    """What is known without reading has stages of its own.

    A new file can change the index of every other, and that must not make their samples be read.
    """
    starts, fold = file_starts(survey.layouts), gathers.fold
    traces, blocks = {"trace": int(fold.max())}, _blocks(gathers, time.count)
    width = max(layout.framing.header_bytes for layout in survey.layouts)
    length = Output(traces, np.float64, fill=np.nan)
    read = {
        "amplitude": Output(traces | {"time": time.count}, fold=fold),
        **dict.fromkeys(POSITIONS if survey.has_positions else (), length),
        "header": Output(traces, f"S{width}", form.attributes() | {"bytes": width}, b""),
        "file_trace": Output(traces, np.int64, {"long_name": _ORIGIN_LABELS["file_trace"]}, -1),
    }
    file = Output(traces, np.int32, {"long_name": _ORIGIN_LABELS["file"]}, -1)

    def part(column: NDArray[Any], block: slice) -> tuple[NDArray[Any], NDArray[np.int64]]:
        start = gathers.start[block.start : block.stop + 1]
        return column[start[0] : start[-1]], start - start[0]

    def to_read(block: slice) -> tuple[Any, ...]:
        trace, start = part(gathers.trace, block)
        used, which = np.unique(_files_of(starts, trace), return_inverse=True)
        layouts = [survey.layouts[index] for index in used]
        return layouts, _narrowed(which), _narrowed(trace - starts[used][which]), start

    def numbers(block: slice) -> tuple[Any, ...]:
        trace, start = part(gathers.trace, block)
        return _narrowed(_files_of(starts, trace)), start

    variables = {
        **map_cmps(
            partial(_known, "offset"), partial(part, gathers.offset), blocks, {"offset": length}
        ),
        **map_cmps(partial(_read_gathers, time, form.places, width), to_read, blocks, read),
        **map_cmps(partial(_known, "file"), numbers, blocks, {"file": file}),
    }
    widest = np.maximum.reduceat(np.abs(gathers.offset), gathers.start[:-1])
    declare_sizes(variables["offset"], fold, widest)
    return variables


def _blocks(gathers: Gathers, samples: int) -> list[slice]:
    """Blocks sized for the typical fold, unless a cluster of large gathers would overfill one."""
    fold, trace_bytes = gathers.fold, 4 * samples
    typical = traces_per_chunk(fold) * trace_bytes + 304 * int(fold.max())
    blocks = split_cmps(len(fold), typical)
    while (size := blocks[0].stop) > 1:
        largest = np.add.reduceat(fold, range(0, len(fold), size)).max()
        if largest * trace_bytes <= 2 * BLOCK_BYTES:
            break
        blocks = split_cmps(len(fold), typical, most=size // 2)
    return blocks


def _files_of(starts: NDArray[np.int64], trace: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.searchsorted(starts, trace, side="right") - 1


def _narrowed(indices: NDArray[np.int64]) -> NDArray[np.integer]:
    """The driver holds these for every trace of the survey."""
    return indices.astype(np.min_scalar_type(indices.max()))


def _known(name: str, values: NDArray[Any], start: NDArray[np.int64]) -> dict[str, TraceValues]:
    return {name: TraceValues(values, start)}


def _read_gathers(
    time: RecordingTimes,
    places: WordPlaces,
    header_bytes: int,
    layouts: Sequence[FileLayout],
    which: NDArray[np.integer],
    trace: NDArray[np.integer],
    start: NDArray[np.int64],
) -> dict[str, TraceValues]:
    """One block. For each trace, `which` of `layouts` holds it, and as what `trace` from 0."""
    values: dict[str, NDArray[Any]] = {}
    for index, layout in enumerate(layouts):
        rows = np.flatnonzero(which == index)
        read = _read_traces(layout, trace[rows].astype(np.int64), time, places, header_bytes)
        for name, part in read.items():
            if len(layouts) == 1:
                values[name] = part
            else:
                values.setdefault(name, np.empty((len(trace), *part.shape[1:]), part.dtype))
                values[name][rows] = part
    return {name: TraceValues(array, start) for name, array in values.items()}


def _read_traces(
    layout: FileLayout,
    traces: NDArray[np.int64],
    time: RecordingTimes,
    places: WordPlaces,
    header_bytes: int,
) -> dict[str, NDArray[Any]]:
    with open_reader(layout) as reader:
        headers, samples = reader.read(traces)
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(~np.isfinite(samples.max(axis=1) - samples.min(axis=1))):
            samples[row][~np.isfinite(samples[row])] = 0
    return headers.positions() | {
        "amplitude": time.align(samples, headers.start_time()),
        "header": headers.kept(places, header_bytes),
        "file_trace": traces,
    }
