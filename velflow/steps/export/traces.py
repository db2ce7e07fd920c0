"""A dataset's traces and their headers, a block of CMPs at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.formats.segy.export_headers import OutgoingHeaders
from velflow.formats.segy.quantities import ANGLE_NAMES, DEGREES, from_degrees
from velflow.formats.segy.words import POSITIONS, WordPlaces
from velflow.formats.segy.writer import Batch
from velflow.graph.rows import CmpRows, GatherRows, serial_blocks
from velflow.steps.common.headers import HeaderForm
from velflow.steps.common.velocity_axis import VelocityAxis
from velflow.store.schema import has_distinct_cdps, is_3d, is_by_shot, length_unit

Words = dict[str, NDArray[Any]]
_CMP_WORDS = {
    "cdp": "cdp",
    "inline": "inline",
    "crossline": "crossline",
    "x": "cdp_x",
    "y": "cdp_y",
}


def gather_batches(
    gathers: xr.Dataset, chosen: NDArray[np.int64], places: WordPlaces, header_bytes: int
) -> Iterator[Batch]:
    """The live traces with so many bytes of their own headers, or else with new ones."""
    rows, of_cmps = GatherRows(gathers), _cmp_words(gathers)
    if not header_bytes and is_3d(gathers) and not has_distinct_cdps(gathers):
        of_cmps["cdp"] = gathers["cmp"].values  # as in a Seismic Unix parameter file
    of_traces = {
        name: CmpRows(gathers[name])
        for name in POSITIONS
        if _is_writable(gathers, name, ("cmp", "trace"))
    }
    kept = CmpRows(gathers["header"]) if header_bytes else None
    for positions in serial_blocks(chosen, rows.bytes_per_cmp, "exporting"):
        block = rows.take(positions).compute()
        gather = np.repeat(np.arange(len(block)), block.fold)
        words = {word: values[positions[gather]] for word, values in of_cmps.items()}
        words["offset"] = block.offset
        words["cdp_trace"] = np.arange(len(gather)) - block.start[gather] + 1
        for word, values in of_traces.items():
            words[word] = values.take(positions).compute()[gather, block.slot]
        if kept is None:
            yield block.amplitude, words
        elif len(gather):
            form = HeaderForm.of(gathers["header"])
            own = form.read(kept.take(positions).compute()[gather, block.slot])
            headers = OutgoingHeaders.of(own, places, header_bytes)
            headers.assign(_changed(words, headers, gather, gathers, form.is_binned))
            yield block.amplitude, headers


def _changed(
    words: Words,
    headers: OutgoingHeaders,
    gather: NDArray[np.int64],
    gathers: xr.Dataset,
    is_binned: bool,
) -> Words:
    """Those of a dataset's `words` that are to replace its traces' own; NaN where none is."""
    words = dict(words)
    is_rounding = np.abs(words["offset"] - headers.word("offset")) < 1
    words["offset"] = np.where(is_rounding, np.nan, words["offset"])
    if is_binned:
        return words
    del words["cdp_trace"]
    if is_3d(gathers) and "cdp" not in gathers.coords:
        words.pop("cdp", None)
    is_length = words.pop("coordinate_units", None) is None
    x, y = (words.pop(name, None) for name in ("cdp_x", "cdp_y"))
    if x is not None and y is not None and is_length and not is_by_shot(gathers):
        ends = [np.nan_to_num(words.get(name, headers.quantity(name))) for name in POSITIONS]
        own = headers.bin_centre(np.array(ends[:2]), np.array(ends[2:]))
        # `x` and `y` are the mean of the traces' own, unless somebody has moved them.
        firsts = np.searchsorted(gather, gather)
        is_shared = np.bincount(gather, (own != own[:, firsts]).any(axis=0))[gather] == 0
        slack = np.where(is_shared, 0.01, 100 + 0.1 * np.abs(headers.word("offset")))
        is_near = (np.hypot(x - own[0], y - own[1]) <= slack) & own.any(axis=0)
        is_moved = np.bincount(gather, is_near)[gather] == 0
        words |= {"cdp_x": np.where(is_moved, x, np.nan), "cdp_y": np.where(is_moved, y, np.nan)}
    return words


def panel_batches(
    store: xr.Dataset, chosen: NDArray[np.int64], name: str, places: WordPlaces
) -> Iterator[Batch]:
    """A trace for each CMP and velocity; a field or a section is a panel of one trace."""
    rows, of_cmps, velocity = CmpRows(store[name]), _cmp_words(store), np.zeros(1)
    if store[name].ndim == 3:
        velocity = VelocityAxis.of(store).coordinates(length_unit(store))["velocity"].values
    if not places.get("cdp_x") and {"cdp_x", "cdp_y"} <= of_cmps.keys():
        # With no word for a midpoint, SU puts source and receiver on it.
        of_cmps |= {word: of_cmps[f"cdp_{word[-1]}"] for word in POSITIONS}
    count = len(velocity)
    for positions in serial_blocks(chosen, rows.bytes_per_cmp, "exporting"):
        words = {word: np.repeat(values[positions], count) for word, values in of_cmps.items()}
        words["offset"] = np.tile(velocity, len(positions))
        words["cdp_trace"] = np.tile(np.arange(count) + 1, len(positions))
        yield rows.take(positions).compute().reshape(-1, store[name].shape[-1]), words


def _is_writable(store: xr.Dataset, name: str, dims: tuple[str, ...]) -> bool:
    """The file has one unit of length, so coordinates in any other are left out."""
    if name not in store.variables or store[name].dims != dims:
        return False
    return store[name].attrs["units"] in ("1", length_unit(store))


def _cmp_words(store: xr.Dataset) -> Words:
    words = {"shot" if is_by_shot(store) else "cdp": store["cmp"].values}
    words |= {
        word: store[name].values
        for name, word in _CMP_WORDS.items()
        if _is_writable(store, name, ("cmp",)) and (name != "cdp" or is_3d(store))
    }
    if "cdp_x" not in words and {"longitude", "latitude"} <= set(store.coords):
        codes = {name: code for code, name in ANGLE_NAMES.items()}
        unit = codes.get(store["longitude"].attrs.get("file_units", ""), DEGREES)
        words["coordinate_units"] = np.full(store.sizes["cmp"], unit)
        words["cdp_x"] = from_degrees(store["longitude"].values, unit)
        words["cdp_y"] = from_degrees(store["latitude"].values, unit)
    return words
