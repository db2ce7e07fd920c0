"""A dataset's traces and header words, for the SEG-Y writer."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow._version import __version__
from velflow.formats.segy.writer import Batch, Sorting, write_segy
from velflow.graph.rows import CmpRows, GatherRows, in_turn
from velflow.steps.common.parameters import suggest
from velflow.steps.common.velocity_axis import VelocityAxis
from velflow.store.provenance import steps_behind
from velflow.store.schema import is_3d, is_by_shot, kind_of, length_unit

_CMP_WORDS = {"inline": "inline", "crossline": "crossline", "x": "cdp_x", "y": "cdp_y"}
_TRACE_WORDS = ("source_x", "source_y", "receiver_x", "receiver_y")


def export_segy(
    store: xr.Dataset, chosen: NDArray[np.int64], path: Path, variable: str | None
) -> str:
    """Write the CMPs at the positions `chosen`, and say what was written."""
    kind = kind_of(store)
    if "time" not in store.dims:
        raise InputError(f"SEG-Y holds traces in time, and these are {kind.described}, in depth.")
    name = variable or kind.variable
    fitting = [
        str(n) for n, each in store.data_vars.items() if each.dims == store[kind.variable].dims
    ]
    if name not in fitting or (kind.name == "gathers" and name != kind.variable):
        raise InputError(f"--variable {name} is not one to export here. {suggest(name, fitting)}")
    sorting: Sorting = "shot" if is_by_shot(store) else "cmp"
    if kind.name == "gathers":
        fold = (abs(store["offset"].variable) < np.inf).sum("trace").values[chosen]
        batches = _gather_batches(store, chosen)
    else:
        fold = np.full(len(chosen), store[name][0, ..., 0].size)
        batches = _panel_batches(store, chosen, name)
        sorting = sorting if kind.name == "cube" else "stacked"
    write_segy(
        path,
        batches,
        trace_count=int(fold.sum()),
        time=store["time"].values,
        units=length_unit(store),
        text=_text(store, name),
        sorting=sorting,
        fold=int(fold.max()),
        overwrite=True,
    )
    return f"{fold.sum():,} SEG-Y traces of {store[name].attrs['long_name']}"


def _is_writable(store: xr.Dataset, name: str, dims: tuple[str, ...]) -> bool:
    """The file says that its coordinates are lengths, so those in degrees are left out."""
    if name not in store.variables or store[name].dims != dims:
        return False
    return store[name].attrs["units"] in ("1", length_unit(store))


def _cmp_words(store: xr.Dataset) -> dict[str, NDArray[Any]]:
    words = {"shot" if is_by_shot(store) else "cdp": store["cmp"].values}
    return words | {
        word: store[name].values
        for name, word in _CMP_WORDS.items()
        if _is_writable(store, name, ("cmp",))
    }


def _gather_batches(gathers: xr.Dataset, chosen: NDArray[np.int64]) -> Iterator[Batch]:
    rows, of_cmps = GatherRows(gathers), _cmp_words(gathers)
    of_traces = {
        name: CmpRows(gathers[name])
        for name in _TRACE_WORDS
        if _is_writable(gathers, name, ("cmp", "trace"))
    }
    for positions in in_turn(chosen, rows.bytes_per_cmp, "exporting"):
        block = rows.take(positions).compute()
        gather = np.repeat(np.arange(len(block)), block.fold)
        words = {word: values[positions[gather]] for word, values in of_cmps.items()}
        words["offset"] = block.offset
        words["cdp_trace"] = np.arange(len(gather)) - block.start[gather] + 1
        for word, values in of_traces.items():
            words[word] = values.take(positions).compute()[gather, block.slot]
        yield block.amplitude, words


def _panel_batches(store: xr.Dataset, chosen: NDArray[np.int64], name: str) -> Iterator[Batch]:
    """A field or a section is a panel of one trace."""
    rows, of_cmps, velocity = CmpRows(store[name]), _cmp_words(store), np.zeros(1)
    if store[name].ndim == 3:
        velocity = VelocityAxis.of(store).coordinates(length_unit(store))["velocity"].values
    count = len(velocity)
    for positions in in_turn(chosen, rows.bytes_per_cmp, "exporting"):
        words = {word: np.repeat(values[positions], count) for word, values in of_cmps.items()}
        words["offset"] = np.tile(velocity, len(positions))
        words["cdp_trace"] = np.tile(np.arange(count) + 1, len(positions))
        yield rows.take(positions).compute().reshape(-1, store.sizes["time"]), words


def _text(store: xr.Dataset, name: str) -> list[str]:
    kind, unit, time = kind_of(store), length_unit(store), store["time"].values
    meaning, units = (store[name].attrs[key] for key in ("long_name", "units"))
    source = Path(store.encoding.get("source") or "a dataset in memory").name
    lines = [
        f"Exported by velflow {__version__}: {kind.described}, from {source}",
        f"Made by: {' > '.join(steps_behind(store)) or 'no step of velflow'}",
        f"Samples: {meaning}{f' in {units}' * (units != '1')}, as IEEE floats",
        f"{len(time)} samples from {time[0]:g} to {time[-1]:g} s; lengths in {unit}",
        "",
        "Trace header bytes:",
        "Shot 9-12" if is_by_shot(store) else "CDP 21-24",
        "Trace within the ensemble 25-28",
        "Delay in ms 109-110, its scalar 215-216",
        "CDP x 181-184, CDP y 185-188, their scalar 71-72",
    ]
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
