"""A dataset's traces and their headers, a block of CMPs at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.formats.segy.export_headers import OutgoingHeaders
from velflow.formats.segy.quantities import ANGLE_NAMES, DEGREES, from_degrees
from velflow.formats.segy.words import POSITIONS, WordPlaces
from velflow.formats.segy.writer import Batch
from velflow.graph.rows import CmpRows, GatherRows
from velflow.operators.gather_block import GatherBlock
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
    "datum": "source_datum",
}


@dataclass(frozen=True)
class Batches:
    """On a worker, ``make(*arguments(positions))`` is the traces of the CMPs at `positions`."""

    make: Callable[..., Batch]
    arguments: Callable[[NDArray[np.int64]], Sequence[Any]]
    bytes_per_cmp: int


@dataclass(frozen=True)
class _OwnHeaders:
    """How gathers' own headers go into a file that has `places`, and `width` bytes for each.

    The flags say whether the dataset's CDP numbers and midpoints stand for those words.
    """

    form: HeaderForm
    places: WordPlaces
    width: int
    has_cdps: bool
    has_midpoints: bool


def gather_batches(gathers: xr.Dataset, places: WordPlaces, header_bytes: int) -> Batches:
    """The live traces with so many bytes of their own headers, or else with new ones."""
    rows, of_cmps = GatherRows(gathers), _cmp_words(gathers)
    if not header_bytes and is_3d(gathers) and not has_distinct_cdps(gathers):
        of_cmps["cdp"] = gathers["cmp"].values  # as in a Seismic Unix parameter file
    names = [name for name in POSITIONS if _is_writable(gathers, name, ("cmp", "trace"))]
    own = None
    if header_bytes:
        names.append("header")
        form, has_cdps = (
            HeaderForm.of(gathers["header"]),
            not is_3d(gathers) or "cdp" in gathers.coords,
        )
        own = _OwnHeaders(form, places, header_bytes, has_cdps, not is_by_shot(gathers))
    sources: list[GatherRows | CmpRows] = [rows, *(CmpRows(gathers[name]) for name in names)]
    return Batches(
        partial(_gather_batch, own, names),
        lambda cmps: (_of_block(of_cmps, cmps), *(source.take(cmps) for source in sources)),
        rows.bytes_per_cmp,
    )


def _gather_batch(
    own: _OwnHeaders | None,
    names: Sequence[str],
    of_cmps: Words,
    block: GatherBlock,
    *of_traces: NDArray[Any],
) -> Batch:
    gather = np.repeat(np.arange(len(block)), block.fold)
    words = _of_block(of_cmps, gather)
    words["offset"] = block.offset
    words["cdp_trace"] = np.arange(len(gather)) - block.start[gather] + 1
    words |= {name: x[gather, block.slot] for name, x in zip(names, of_traces, strict=True)}
    if own is None:
        return block.amplitude, words
    headers = OutgoingHeaders.of(own.form.read(words.pop("header")), own.places, own.width)
    headers.assign(_changed(words, headers, gather, own))
    return block.amplitude, headers


def _changed(
    words: Words, headers: OutgoingHeaders, gather: NDArray[np.int64], kept: _OwnHeaders
) -> Words:
    """Those of a dataset's `words` that are to replace its traces' own; NaN where none is."""
    # `condition` has put any datum into these headers.
    words = {name: values for name, values in words.items() if not name.endswith("_datum")}
    is_rounding = np.abs(words["offset"] - headers.word("offset")) < 1
    words["offset"] = np.where(is_rounding, np.nan, words["offset"])
    if kept.form.is_binned:
        return words
    del words["cdp_trace"]
    if not kept.has_cdps:
        words.pop("cdp", None)
    is_length = words.pop("coordinate_units", None) is None
    x, y = (words.pop(name, None) for name in ("cdp_x", "cdp_y"))
    if x is not None and y is not None and is_length and kept.has_midpoints:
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


def panel_batches(store: xr.Dataset, name: str, places: WordPlaces) -> Batches:
    """A trace for each CMP and velocity; a field or a section is a panel of one trace."""
    rows, of_cmps, velocity = CmpRows(store[name]), _cmp_words(store), np.zeros(1)
    if store[name].ndim == 3:
        velocity = VelocityAxis.of(store).coordinates(length_unit(store))["velocity"].values
    if not places.get("cdp_x") and {"cdp_x", "cdp_y"} <= of_cmps.keys():
        # With no word for a midpoint, SU puts source and receiver on it.
        of_cmps |= {word: of_cmps[f"cdp_{word[-1]}"] for word in POSITIONS}
    return Batches(
        partial(_panel_batch, velocity),
        lambda cmps: (_of_block(of_cmps, cmps), rows.take(cmps)),
        rows.bytes_per_cmp,
    )


def _panel_batch(velocity: NDArray[Any], of_cmps: Words, panels: NDArray[Any]) -> Batch:
    words = {word: np.repeat(values, len(velocity)) for word, values in of_cmps.items()}
    words["offset"] = np.tile(velocity, len(panels))
    words["cdp_trace"] = np.tile(np.arange(len(velocity)) + 1, len(panels))
    return panels.reshape(-1, panels.shape[-1]), words


def _of_block(words: Words, positions: NDArray[np.int64]) -> Words:
    return {word: values[positions] for word, values in words.items()}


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
    if "source_datum" in words:
        words |= {"receiver_datum": words["source_datum"]}
    if "cdp_x" not in words and {"longitude", "latitude"} <= set(store.coords):
        codes = {name: code for code, name in ANGLE_NAMES.items()}
        unit = codes.get(store["longitude"].attrs.get("file_units", ""), DEGREES)
        words["coordinate_units"] = np.full(store.sizes["cmp"], unit)
        words["cdp_x"] = from_degrees(store["longitude"].values, unit)
        words["cdp_y"] = from_degrees(store["latitude"].values, unit)
    return words
