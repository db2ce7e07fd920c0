"""A dataset as a SEG-Y or SU file."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError, VelflowWarning
from velflow._version import __version__
from velflow.files.assembly import Bytes
from velflow.formats.segy.file_header import NMO_MARK
from velflow.formats.segy.samples import ByteOrder
from velflow.formats.segy.words import TRACE_HEADER_BYTES
from velflow.formats.segy.writer import (
    Batch,
    Sorting,
    SurveyHeaders,
    TraceFormat,
    segy_format,
    su_format,
)
from velflow.steps.common.datum import datum_in_words
from velflow.steps.common.headers import has_headers
from velflow.steps.common.parameters import suggest
from velflow.steps.common.velocity_axis import VelocityAxis
from velflow.steps.export.pieces import ExportFile
from velflow.steps.export.traces import Batches, gather_batches, panel_batches
from velflow.store.block_sizes import BLOCK_BYTES, power_of_two
from velflow.store.gather_sizes import gather_sizes
from velflow.store.provenance import steps_behind
from velflow.store.schema import is_3d, is_by_shot, is_nmo_corrected, kind_of, length_unit

_LONGEST_DEPTH_STEP = 65.535


def export_traces(
    store: xr.Dataset,
    chosen: NDArray[np.int64],
    file: ExportFile,
    variable: str | None,
    headers: Literal["all", "standard", "none"],
    su_byte_order: ByteOrder | None,
) -> str:
    """Write the CMPs at the positions `chosen`, as SU if given its byte order; describe them."""
    kind, name, time = kind_of(store), _variable_name(store, variable), _sample_times(store)
    sorting: Sorting = "shot" if is_by_shot(store) else "cmp"
    survey, header_bytes, unit = SurveyHeaders(), 0, length_unit(store)
    if kind.name == "gathers":
        if headers != "none" and has_headers(store):
            is_whole = headers == "all" and not su_byte_order
            header_bytes = store["header"].dtype.itemsize if is_whole else TRACE_HEADER_BYTES
            binary = bytes.fromhex(store.attrs.get("binary_header", ""))
            survey = SurveyHeaders(store.attrs.get("text_header"), binary, header_bytes)
        fold = gather_sizes(store).fold[chosen]
    else:
        fold = np.full(len(chosen), math.prod(store[name].shape[1:-1]))
        sorting = sorting if kind.name == "cube" else "stacked"
    if su_byte_order:
        layout = su_format(time, su_byte_order)
    else:
        text = _history(store) if survey.text else _description(store, name)
        layout = segy_format(time, unit, text, sorting, int(fold.max()), survey)
    if not (count := int(fold.sum())):
        raise InputError(f"There are no traces to write to {file}.")
    if kind.name == "gathers":
        batches = gather_batches(store, layout.places, header_bytes)
    else:
        batches = panel_batches(store, name, layout.places)

    caveats = layout.caveats(_write_traces(file, layout, batches, chosen, fold))
    if su_byte_order:
        if kind.name == "gathers" and "x" in store.coords and "source_x" not in store.coords:
            caveats.append("SU has no word for a CMP's position: to keep it, export to SEG-Y.")
        if unit == "ft":
            caveats.append("SU cannot say that lengths are in feet: ingest it with --units ft.")
    if "eta" in store and name == kind.variable:
        caveats.append("The field's `eta` is not in this file: export it too, with --variable eta.")
    for caveat in caveats:
        warnings.warn(caveat, VelflowWarning, stacklevel=2)
    form = f"{su_byte_order}-endian SU" if su_byte_order else "SEG-Y"
    return f"{count:,} {form} traces of {store[name].attrs['long_name']}"


def _write_traces(
    file: ExportFile,
    layout: TraceFormat,
    batches: Batches,
    chosen: NDArray[np.int64],
    fold: NDArray[np.int64],
) -> bool:
    """Write the `chosen` CMPs, which have `fold` traces. Says whether any delay has a scalar."""
    # A block's traces share their choice of scalars, so its size shows in the file.
    size = power_of_two(BLOCK_BYTES / batches.bytes_per_cmp)
    firsts = np.arange(0, len(chosen), size)
    counts = np.add.reduceat(fold, firsts)
    firsts, counts = firsts[counts > 0], counts[counts > 0]
    traces_before = np.cumsum(counts) - counts
    sizes = counts * layout.trace_bytes
    sizes[0] += len(layout.head)
    blocks = [chosen[first : first + size] for first in firsts]
    return any(
        file.write(
            partial(_encode, layout, batches.make),
            lambda index: (int(traces_before[index]), *batches.arguments(blocks[index])),
            blocks,
            sizes=sizes.tolist(),
        )
    )


def _encode(
    layout: TraceFormat, make: Callable[..., Batch], first: int, *arguments: Any
) -> tuple[Bytes, bool]:
    data, has_scaled_delay = layout.encode(make(*arguments), first)
    return data if first else layout.head + data, has_scaled_delay


def _variable_name(store: xr.Dataset, variable: str | None) -> str:
    kind = kind_of(store)
    name, dims = variable or kind.variable, store[kind.variable].dims
    fitting = [str(other) for other, each in store.data_vars.items() if each.dims == dims]
    if kind.name == "gathers":
        fitting = [kind.variable]
    if name not in fitting:
        raise InputError(f"--variable {name} is not one to export here. {suggest(name, fitting)}")
    return name


def _sample_times(store: xr.Dataset) -> NDArray[np.float64]:
    """In seconds. By custom a metre, or a foot, of depth is written as a millisecond."""
    kind = kind_of(store)
    axis = store[kind.variable].dims[-1]
    if axis not in ("time", "depth"):
        raise InputError(f"SEG-Y holds traces in time or depth, and these are {kind.described}.")
    values = store[axis].values.astype(np.float64)
    if axis == "depth" and np.diff(values).max(initial=0) > _LONGEST_DEPTH_STEP:
        raise InputError(
            f"SEG-Y holds depths at most {_LONGEST_DEPTH_STEP} {length_unit(store)} apart: "
            "run `velflow depth` with a smaller step."
        )
    return values / 1e3 if axis == "depth" else values


def _history(store: xr.Dataset) -> list[str]:
    steps = " > ".join([*steps_behind(store), "export"])
    return [
        *_nmo_lines(store),
        *_datum_lines(store),
        f"Processed by velflow {__version__}: {steps}",
    ]


def _nmo_lines(store: xr.Dataset) -> list[str]:
    return [NMO_MARK] if kind_of(store).name == "gathers" and is_nmo_corrected(store) else []


def _datum_lines(store: xr.Dataset) -> list[str]:
    zero = "Depth" if "depth" in store.dims else "Time"
    return [f"{zero} zero is {words} (bytes 53-60)"] if (words := datum_in_words(store)) else []


def _description(store: xr.Dataset, name: str) -> list[str]:
    kind, unit, axis = kind_of(store), length_unit(store), store[store[name].dims[-1]]
    meaning, units = (store[name].attrs[key] for key in ("long_name", "units"))
    source = Path(store.encoding.get("source") or "a dataset in memory").name
    first, last = axis.values[[0, -1]]
    lines = [
        f"Exported by velflow {__version__}: {kind.described}, from {source}",
        f"Made by: {' > '.join(steps_behind(store)) or 'no step of velflow'}",
        *_nmo_lines(store),
        *_datum_lines(store),
        f"Samples: {meaning}{f' in {units}' * (units != '1')}, as IEEE floats",
        f"{axis.size} samples from {first:g} to {last:g} {axis.attrs['units']}; lengths in {unit}",
        "",
        "Trace header bytes:",
        "Shot 9-12" if is_by_shot(store) else "CDP 21-24",
        "Trace within the ensemble 25-28",
        "Delay in ms 109-110, its scalar 215-216",
        "CDP x 181-184, CDP y 185-188, their scalar 71-72",
    ]
    if axis.name == "depth":
        lines.append(f"DEPTH: the delay is in {unit}, and the interval in thousandths of that")
    if is_3d(store):
        lines.append("Inline 189-192, crossline 193-196")
    if kind.name == "gathers":
        lines.append("Offset 37-40, source x,y 73-80, receiver x,y 81-88")
    if kind.name == "cube":
        axis = store[VelocityAxis.of(store).dim]
        lines += [
            f"Velocity in {unit}/s, rounded, 37-40; 0 where there is none",
            f"Each CMP has {axis.size} traces: {axis.attrs['long_name']} from {axis.values[0]:g} "
            f"to {axis.values[-1]:g} {axis.attrs['units']}",
        ]
    return lines
