"""Keeping the traces of one sector of source-to-receiver azimuths."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import BeforeValidator

from velflow._errors import InputError, VelflowWarning
from velflow.graph.blocks import Output, map_cmps, split_cmps
from velflow.graph.rows import CmpRows
from velflow.steps.common.parameters import Flag

_POSITIONS = ("source_x", "source_y", "receiver_x", "receiver_y")
_BIN = 10  # degrees, in the message that says where the traces lie


def _sector(value: Any) -> tuple[float, float]:
    try:
        first, last = map(float, value.split(":") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ValueError("write it as FIRST:LAST, in degrees") from None
    if not (abs(first) <= 360 and abs(last) <= 360):
        raise ValueError("azimuths lie between -360 and 360 degrees")
    if first == last or last - first > 180:
        raise ValueError("a sector is up to 180 degrees wide, and includes its opposite")
    return first, last


Sector = Annotated[tuple[float, float], BeforeValidator(_sector), Flag("FIRST:LAST")]


def in_sector(gathers: xr.Dataset, sector: tuple[float, float]) -> xr.Dataset:
    """`gathers` with every trace outside `sector` turned into padding. Only headers are read."""
    if any(name not in gathers.variables for name in _POSITIONS):
        raise InputError(
            f"--azimuth-range needs {', '.join(_POSITIONS)}, and these gathers lack some. "
            "`velflow inspect FILE` shows which trace header words are filled."
        )
    is_geographic = str(gathers["source_y"].attrs.get("units")).startswith("degree")
    sizes = gathers["offset"].sizes
    rows = [CmpRows(gathers[name].variable.set_dims(sizes)) for name in ("offset", *_POSITIONS)]
    found = map_cmps(
        partial(_select, sector, is_geographic),
        lambda block: [each.take(block) for each in rows],
        split_cmps(sizes["cmp"], 64 * sizes["trace"]),
        {
            "offset": Output({"slot": sizes["trace"]}, gathers["offset"].dtype),
            "counts": Output({"count": 2 + 180 // _BIN}, np.int64),
        },
    )
    kept, unplaced, *in_bins = found["counts"].sum("cmp").values.tolist()
    _check_counts(sector, kept, unplaced, in_bins)
    offset = xr.Variable(tuple(sizes), found["offset"].data, gathers["offset"].attrs)
    return gathers.assign_coords(offset=offset)


def _select(
    sector: tuple[float, float], is_geographic: bool, offset: NDArray[Any], *positions: NDArray[Any]
) -> dict[str, NDArray[Any]]:
    source_x, source_y, receiver_x, receiver_y = (each.astype(np.float64) for each in positions)
    east, north = receiver_x - source_x, receiver_y - source_y
    if is_geographic:
        east = ((east + 180) % 360 - 180) * np.cos(np.radians(source_y + receiver_y) / 2)
    # Rounded, so that a trace on the edge between two sectors falls in exactly one.
    azimuth = np.round(np.degrees(np.arctan2(east, north)), 6)
    is_far = np.isfinite(offset) & (offset != 0)
    is_placed = is_far & (np.hypot(east, north) > 0)
    first, last = sector
    inside = is_placed & (
        np.round(azimuth - first, 6) % 180 < (round(last - first, 6) % 180 or 180)
    )
    bins = np.where(is_placed, azimuth % 180 // _BIN, -1)
    kinds = [inside, is_far & ~is_placed, *(bins == each for each in range(180 // _BIN))]
    return {
        "offset": np.where(inside | (offset == 0), offset, np.nan),
        "counts": np.sum(kinds, axis=2).T,
    }


def _check_counts(
    sector: tuple[float, float], kept: int, unplaced: int, in_bins: list[int]
) -> None:
    if not any(in_bins):
        raise InputError(
            "--azimuth-range needs source and receiver positions, but no trace has two that "
            "differ. `velflow inspect FILE` shows which trace header words are filled."
        )
    if not kept:
        edges = _BIN * np.flatnonzero(np.diff(np.pad(np.sign(in_bins), 1))).reshape(-1, 2)
        raise InputError(
            f"--azimuth-range {sector[0]:g}:{sector[1]:g} holds no trace. They lie within "
            f"{', '.join(f'{low}:{high}' for low, high in edges)}, in degrees clockwise from north."
        )
    if unplaced:
        warnings.warn(
            f"{unplaced:,} traces have an offset but no source and receiver positions that differ, "
            "so no azimuth. They are left out.",
            VelflowWarning,
            stacklevel=3,
        )
