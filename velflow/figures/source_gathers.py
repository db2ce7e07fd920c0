"""Finding the gathers that a cube was made from, through its provenance."""

from __future__ import annotations

import warnings
from pathlib import Path

import xarray as xr

from velflow._errors import VelflowError, VelflowWarning
from velflow.figures.excerpts import Wanted
from velflow.figures.places import position_in
from velflow.files.locations import is_local
from velflow.store.manifest import DIGEST_KEY
from velflow.store.open_store import as_dataset
from velflow.store.provenance import inputs_of, provenance_of


def gather_behind(cube: xr.Dataset, one: xr.Dataset) -> Wanted | None:
    """The gather that the CMP `one` of a cube was made from, if it is still there and unchanged."""
    made_from = next(iter(inputs_of(provenance_of(cube))), {})
    if not isinstance(source := made_from.get("source"), str):
        return None
    for place in _places(source, cube.encoding.get("source") or ""):
        try:
            gathers = as_dataset(place, "gathers")
        except VelflowError:
            continue
        is_same = gathers.attrs.get(DIGEST_KEY) == made_from.get("digest")
        if is_same and (position := position_in(gathers, one)) is not None:
            return Wanted(gathers, [position])
    warnings.warn(
        f"The cube was made from {source}, which is gone, out of reach or has changed, so the "
        "panel is drawn alone. --gathers names gathers to show beside it.",
        VelflowWarning,
        stacklevel=2,
    )
    return None


def _places(source: str, cube: str) -> list[str]:
    """Where the gathers were, and beside the cube, in case the two were moved together."""
    beside = [f"{cube.rpartition('/')[0]}/{Path(source).name}"] if "/" in cube else []
    # A store's own record must not send us to a server that the user did not name.
    is_near = is_local(source) or source.split("/")[:3] == cube.split("/")[:3]
    return [source, *beside] if is_near else beside
