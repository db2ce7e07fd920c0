"""A few gathers at a time, conditioned by the same code and in the same order as in the job."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from velflow.graph.rows import CmpRows, GatherRows
from velflow.operators.gather_block import GatherBlock
from velflow.steps.common.azimuths import in_sector
from velflow.steps.condition import Conditioner, ConditionStepParameters

#: The parameters of each conditioning step, first to last.
Chain = Sequence[ConditionStepParameters]

_CACHE_BYTES = 64 * 2**20
_THREADS = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))


class ConditionedGathers:
    """`raw` gathers under a `chain`, whose sectors and statics are checked once and then fixed."""

    def __init__(self, raw: xr.Dataset, chain: Chain) -> None:
        for sector in filter(None, (step.azimuth_range for step in chain)):
            raw = in_sector(raw, sector)
        self.raw, self._rows = raw, GatherRows(raw)
        self._statics = [x.statics if (x := step.trace_statics(raw)) else None for step in chain]
        self._headers = CmpRows(raw["header"]) if any(self._statics) else None
        self._cache: OrderedDict[tuple[int, str], GatherBlock] = OrderedDict()
        self._lock = threading.Lock()

    def conditioners(self, chain: Chain) -> list[Conditioner]:
        """Check a `chain` that may differ from the first in its filters and gains."""
        steps = zip(chain, self._statics, strict=True)
        return [Conditioner(step.conditioning(self.raw), statics) for step, statics in steps]

    def take(self, positions: NDArray[np.integer], chain: Chain) -> GatherBlock:
        """The gathers by rising absolute offset. Recent ones are kept for the next CMP's sake."""
        cache, recipe = self._cache, repr(chain)
        keys = [(position, recipe) for position in positions.tolist()]
        with self._lock:
            if missing := sorted(position for position, _ in set(keys) - set(cache)):
                wanted = np.array(missing)
                block = self._rows.take(wanted).compute()
                headers = self._headers.take(wanted).compute() if self._headers else None
                prepare = partial(_conditioned, self.conditioners(chain), block, headers, wanted)
                gathers = _THREADS.map(prepare, range(len(missing)))
                cache.update(zip(((x, recipe) for x in missing), gathers, strict=True))
            found = [cache.setdefault(key, cache.pop(key)) for key in keys]
            held = sum(gather.amplitude.nbytes for gather in cache.values())
            while held > _CACHE_BYTES and len(cache) > 1:
                held -= cache.popitem(last=False)[1].amplitude.nbytes
        return GatherBlock(
            np.concatenate([gather.amplitude for gather in found]),
            np.concatenate([gather.offset for gather in found]),
            np.cumsum([0, *(len(gather.offset) for gather in found)]),
        )


def _conditioned(
    conditioners: list[Conditioner],
    block: GatherBlock,
    headers: NDArray[np.bytes_] | None,
    positions: NDArray[np.integer],
    index: int,
) -> GatherBlock:
    rows = slice(*block.start[index : index + 2])
    gather = GatherBlock.single(block.amplitude[rows], block.offset[rows])
    own = None if headers is None or block.slot is None else headers[index, block.slot[rows]]
    for each in conditioners:
        statics = each.statics and each.statics.at(positions[index : index + 1])
        gather = Conditioner(each.conditioning, statics)(gather, own)[0]
    order = np.argsort(np.abs(gather.offset), kind="stable")
    return GatherBlock.single(gather.amplitude[order], np.abs(gather.offset[order]))
