"""What the driver keeps of the workers' receipts: a few bytes for each CMP and each chunk."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from velflow.store.block_writer import Receipt
from velflow.store.ledger import checksums_in
from velflow.store.store_plan import StorePlan


class Receipts:
    """Which variables of which blocks are finished, their checksums, and the bytes written."""

    def __init__(self, plan: StorePlan) -> None:
        self._plan = plan
        self._finished = {name: np.zeros(plan.block_count, bool) for name in plan.blockwise}
        self.cmp_checksums = {name: np.zeros(plan.cmp_count, np.uint64) for name in plan.blockwise}
        self.chunk_checksums: dict[str, int] = {}
        self.size = 0

    def add(self, block: int, receipt: Receipt) -> None:
        for name, text in receipt.cmp_checksums.items():
            self._finished[name][block] = True
            self.cmp_checksums[name][self._plan.cmps(block)] = checksums_in(text)
        self.chunk_checksums |= receipt.checksums
        self.size += receipt.size

    def missing(self, block: int) -> set[str]:
        """The variables that a block still lacks."""
        return {name for name, finished in self._finished.items() if not finished[block]}

    def blocks_lacking(self, names: Iterable[str]) -> NDArray[np.int64]:
        """The blocks that lack any of these variables."""
        is_lacking = np.zeros(self._plan.block_count, bool)
        for name in names:
            is_lacking |= ~self._finished[name]
        return np.flatnonzero(is_lacking)
