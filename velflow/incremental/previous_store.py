"""Deciding what a new store can keep of the one that it replaces.

Each block of the old store is looked for, by its CMPs, in the new dataset. If a variable has the
same identity there as the ledger notes, those values are what computing would give.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow._code_identity import code_identity
from velflow._errors import InputError
from velflow.store.arrays import ArrayLayout
from velflow.store.copy_chunks import BlockToCopy
from velflow.store.folder import Folder
from velflow.store.identities import UntraceableError, combined, identifier
from velflow.store.ledger import Ledger, checksums_as_text, read_checksums, read_ledger
from velflow.store.manifest import read_contents
from velflow.store.open_store import open_store
from velflow.store.provenance import inputs_of, provenance_of
from velflow.store.store_plan import StorePlan


class BlockIdentities:
    """The identities of a planned store's variables."""

    def __init__(self, plan: StorePlan) -> None:
        self._plan = plan
        self._forms = {
            name: combined(
                [code_identity().encode(), name.encode(), plan.layouts[name].form.encode()]
            )
            for name in plan.blockwise
        }
        self._needed = {name: plan.needed_to_write([name]) for name in plan.blockwise}
        self._of_blocks = {name: [""] * plan.block_count for name in plan.blockwise}
        self._is_noted = np.zeros(plan.block_count, bool)
        self._untraceable: dict[str, str] = {}

    def of(self, cmps: slice) -> dict[str, str]:
        """For each variable, that of what would be stored of these CMPs; empty if it is unknown."""
        block = cmps.start // self._plan.block_size
        if cmps != self._plan.cmps(block):
            return self._find(cmps)
        self.note(block)
        return {name: identities[block] for name, identities in self._of_blocks.items()}

    def note(self, block: int) -> None:
        """Find a block's identities now, before any task can touch its arguments."""
        if not self._is_noted[block]:
            for name, identity in self._find(self._plan.cmps(block)).items():
                self._of_blocks[name][block] = identity
            self._is_noted[block] = True

    def of_blocks(self) -> dict[str, list[str]]:
        """The identities of every block, for the ledger."""
        for block in np.flatnonzero(~self._is_noted).tolist():
            self.note(block)
        # Only so is the ledger the same, whichever block first showed that a variable has none.
        return self._of_blocks | {name: [""] * len(self._is_noted) for name in self._untraceable}

    def why_untraceable(self, name: str) -> str | None:
        """Why a variable has no identity, as a clause; None if it has."""
        self.note(0)
        return self._untraceable.get(name)

    def _find(self, cmps: slice) -> dict[str, str]:
        found = {}
        for name in self._plan.blockwise.keys() - self._untraceable.keys():
            try:
                found[name] = identifier(self._plan.blockwise[name])(cmps)
            except UntraceableError as untraceable:
                self._untraceable[name] = str(untraceable)
        identities = dict.fromkeys(self._needed, "")
        for name, needed in self._needed.items():
            if lacking := self._untraceable and [each for each in needed if each not in found]:
                self._untraceable.setdefault(name, self._untraceable[lacking[0]])
            else:
                identities[name] = combined(
                    [self._forms[name], *map(found.__getitem__, needed)]
                ).hex()
        return identities


@dataclass(frozen=True)
class PreviousStore:
    """The store that is about to be replaced."""

    folder: Folder
    digest: str
    dataset: xr.Dataset
    layouts: Mapping[str, ArrayLayout]
    ledger: Ledger | None

    @classmethod
    def at(cls, folder: Folder) -> PreviousStore | None:
        """The store in `folder`, unless there is none that opens."""
        try:
            contents, dataset = read_contents(folder), open_store(folder.url)
        except InputError:
            return None
        layouts = {
            name: replace(ArrayLayout.from_metadata(name, metadata), attrs={})
            for name, metadata in contents.arrays.items()
        }
        return cls(folder, contents.digest, dataset, layouts, read_ledger(folder, contents.digest))


class Reuse:
    """For each variable of `plan`, where each reusable CMP lies in `previous`."""

    def __init__(
        self, plan: StorePlan, identities: BlockIdentities, previous: PreviousStore
    ) -> None:
        self._plan, self._previous = plan, previous
        self._positions = {name: np.full(plan.cmp_count, -1) for name in plan.blockwise}
        self._checksums: dict[str, NDArray[np.uint64]] = {}
        #: Whether the CMPs of any old block are still consecutive.
        self.has_cmps_in_common = False
        ledger = previous.ledger
        if ledger is None or ledger.code != code_identity():
            return
        for name in self._positions.keys() & ledger.identities.keys():
            if (found := read_checksums(previous.folder, previous.digest, name)) is not None:
                self._checksums[name] = found
        for block, old, new in self._old_blocks(ledger.block_size):
            self.has_cmps_in_common, now = True, identities.of(new)
            for name in self._checksums:
                if now[name] and now[name] == ledger.identities[name][block]:
                    self._positions[name][new] = np.arange(old.start, old.stop)

    @property
    def changes_nothing(self) -> bool:
        """Whether the new store's data are just those of the old one."""
        in_place = np.arange(self._previous.dataset.sizes["cmp"])
        return all(np.array_equal(self._positions[name], in_place) for name in self._plan.data)

    def to_copy(self, block: int, names: set[str]) -> BlockToCopy | None:
        """Which of these variables of a block can be reused, and from where."""
        cmps = self._plan.cmps(block)
        found = {name: self._positions[name][cmps] for name in sorted(names)}
        positions = {name: each for name, each in found.items() if each.min() >= 0}
        if not positions:
            return None
        checksums = {n: checksums_as_text(self._checksums[n][positions[n]]) for n in positions}
        fold = None if self._plan.fold_bound is None else self._plan.whole["fold"][cmps]
        return BlockToCopy(block, positions, checksums, fold)

    def _old_blocks(self, size: int) -> Iterator[tuple[int, slice, slice]]:
        """Each old block whose CMPs the new store has too: its number, and its place in both."""
        dataset = self._previous.dataset
        old = _cmp_keys({str(n): v.data for n, v in dataset.variables.items() if v.chunks is None})
        new = _cmp_keys(self._plan.whole)
        order = np.argsort(new)
        starts = order[np.minimum(np.searchsorted(new, old[::size], sorter=order), len(new) - 1)]
        for block, start in enumerate(starts.tolist()):
            before = slice(block * size, min((block + 1) * size, len(old)))
            now = slice(start, start + before.stop - before.start)
            if np.array_equal(old[before], new[now]):
                yield block, before, now


def _cmp_keys(coordinates: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    """A number for each CMP that stays the same as others come and go. In 3-D, `cmp` does not."""
    cmp = coordinates["cmp"]
    if all(np.shape(coordinates.get(name, ())) == cmp.shape for name in ("inline", "crossline")):
        return coordinates["inline"] + 1j * coordinates["crossline"]
    return cmp


def why_all_is_computed(
    dataset: xr.Dataset, previous: PreviousStore, untraceable: str | None, has_cmps_in_common: bool
) -> str:
    """The likeliest cause, as a clause. `untraceable` is why the data have no identity, if so."""
    if previous.ledger is None:
        return "the previous store does not say what its blocks were made from"
    if previous.ledger.code != code_identity():
        return "velflow's code changed since the previous store was made"
    changes = [
        *_changed_parameters(provenance_of(previous.dataset), provenance_of(dataset)),
        *_changed_axes(previous.dataset, dataset),
    ]
    if changes or untraceable:
        return " and ".join(changes) or str(untraceable)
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
