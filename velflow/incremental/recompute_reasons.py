"""Saying why nothing of the previous store could be kept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from velflow._code_identity import code_identity
from velflow.incremental.previous_store import PreviousStore
from velflow.store.provenance import inputs_of, provenance_of


def why_all_is_computed(
    dataset: xr.Dataset, previous: PreviousStore, doubt: str | None, has_cmps_in_common: bool
) -> str:
    """The likeliest cause, as a clause. `doubt` is why the data have no identity, if so."""
    if previous.ledger is None:
        return "the previous store does not say what its blocks were made from"
    if previous.ledger.code != code_identity():
        return "velflow's code changed since the previous store was made"
    changes = [
        *_changed_parameters(provenance_of(previous.dataset), provenance_of(dataset)),
        *_changed_axes(previous.dataset, dataset),
    ]
    if changes or doubt:
        return " and ".join(changes) or str(doubt)
    if not has_cmps_in_common:
        return "no block of the previous store has the same CMPs now"
    return "the input of each one changed"


def _changed_parameters(before: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    if before.get("step") != now.get("step"):
        yield "other steps made the previous store"
        return
    old, new = before.get("parameters", {}), now.get("parameters", {})
    if changed := [f"`{name}`" for name in old | new if old.get(name) != new.get(name)]:
        yield f"{', '.join(changed)} of `{now['step']}` changed"
    for earlier, later in zip(inputs_of(before), inputs_of(now), strict=False):
        if not later.get("digest"):  # a step that is not stored runs as part of this one
            yield from _changed_parameters(*(x.get("provenance", {}) for x in (earlier, later)))


def _changed_axes(before: xr.Dataset, now: xr.Dataset) -> Iterator[str]:
    for dim in now.indexes:
        if dim != "cmp" and dim in before.indexes and not np.array_equal(before[dim], now[dim]):
            yield f"the {dim} axis changed from {_described(before[dim])} to {_described(now[dim])}"


def _described(axis: xr.DataArray) -> str:
    return f"{axis.size:,} values ({float(axis[0]):g}:{float(axis[-1]):g})"
