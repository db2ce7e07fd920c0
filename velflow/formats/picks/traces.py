"""A velocity field as SEG-Y or SU: one trace of stacking velocities for each CMP."""

from __future__ import annotations

import os
import re
import warnings

import numpy as np

from velflow._errors import InputError, VelflowWarning
from velflow.files.locations import PathLike
from velflow.formats.picks.records import Listing
from velflow.formats.segy.layout import FileLayout, detect_layout
from velflow.formats.segy.options import ReadOptions
from velflow.formats.segy.readers import open_reader
from velflow.formats.segy.source import Source

_MOST_SAMPLES = 5_000_000
_STATED = re.compile(r"Samples: (.*), as IEEE floats")


def layout_of(url: PathLike) -> FileLayout | None:
    """How to read the file as traces, if it holds any."""
    try:
        return detect_layout(Source.find(os.fspath(url)), ReadOptions())
    except InputError:
        return None


def parse(layout: FileLayout) -> Listing:
    """Every sample as a pick, whose `line` is its trace's number."""
    if layout.faults:
        raise InputError("it is cut off, or has no sample interval: `velflow inspect` tells which.")
    count, samples = layout.trace_count, layout.framing.samples
    stated = _STATED.search(layout.text_attribute().get("text_header", ""))
    if stated and not stated[1].startswith("stacking velocity"):
        raise InputError(f"it holds {stated[1]}, and not stacking velocities.")
    if count * samples > _MOST_SAMPLES:
        raise InputError(
            f"it has over {_MOST_SAMPLES:,} samples, the limit for picks. Thin it out, as with "
            "`velflow export --every`."
        )
    with open_reader(layout) as reader:
        headers, velocity = reader.read(np.arange(count))
    keys = {"cmp": headers.number("cdp")}
    lines = {name: headers.number(name) for name in ("inline", "crossline")}
    keys |= lines if all(numbers.any() for numbers in lines.values()) else {}
    distinct = np.unique(np.column_stack(list(keys.values())), axis=0)
    if len(distinct) < count or np.any(velocity < 0):
        raise InputError("it is no velocity field, which has one trace of velocities for each CDP.")
    if not stated:
        warnings.warn(
            f"{layout.source.name} does not say what its samples are. They are taken as stacking "
            "velocities in time, and not as interval velocities.",
            VelflowWarning,
            stacklevel=2,
        )
    time = (headers.start_time()[:, None] + layout.interval * np.arange(samples)) / 1e6
    trace, sample = np.nonzero((velocity > 0) & (time >= 0))
    return Listing(
        keys={name: numbers[trace].tolist() for name, numbers in keys.items()},
        time=time[trace, sample].tolist(),
        velocity=velocity[trace, sample].tolist(),
        line=(trace + 1).tolist(),
        time_unit="s",
        remarks=stated[1] if stated else "",
    )
