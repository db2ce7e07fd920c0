"""Which of a cluster's workers are fit for work, going by what their scheduler knows of them."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from velflow.cluster.worker_activity import IDLE_METRIC

Trouble = Literal["silent", "paused", "stuck"]

#: What a worker in trouble does, as in "Worker X ... for 20 s".
SYMPTOMS: dict[Trouble, str] = {
    "silent": "has not answered",
    "paused": "has been paused for lack of memory",
    "stuck": "has been waiting for a file or the network",
}
_RECENT_SECONDS = 2.0


@dataclass
class _Record:
    last_seen: float
    silent_seconds: float = 0.0
    paused_seconds: float = 0.0


@dataclass
class Census:
    """The workers by address: the threads of those that are `fit`, and the others' troubles."""

    fit: dict[str, int] = field(default_factory=dict)
    troubled: dict[str, Trouble] = field(default_factory=dict)
    #: Whether any worker is computing a block.
    is_computing: bool = False
    taken_at: float = -float("inf")
    _records: dict[str, _Record] = field(default_factory=dict)

    @property
    def interval(self) -> float:
        """Seconds between counts. A large cluster's answer is long."""
        return max(1.0, len(self._records) / 100)

    def update(self, workers: Mapping[str, Mapping[str, Any]], patience: float) -> None:
        """Take in the scheduler's account. A symptom is trouble after `patience` seconds."""
        now = time.monotonic()
        # A long gap may mean that this process was the one that stood still.
        elapsed, self.taken_at = min(now - self.taken_at, 2 * self.interval), now
        patience += len(workers) / 50  # Dask slows the heartbeats of a large cluster
        latest = max((worker["last_seen"] for worker in workers.values()), default=0)
        earlier, self._records = self._records, {}
        self.fit, self.troubled, self.is_computing = {}, {}, False
        for address, worker in workers.items():
            record = self._records[address] = earlier.get(address) or _Record(-1)
            is_unheard = worker["last_seen"] == record.last_seen
            record.silent_seconds = record.silent_seconds + elapsed if is_unheard else 0
            record.last_seen = worker["last_seen"]
            idle = worker["metrics"].get(IDLE_METRIC)
            is_computing = idle is not None and idle < min(_RECENT_SECONDS, patience)
            is_paused = worker["status"] == "paused" and not is_computing
            record.paused_seconds = record.paused_seconds + elapsed if is_paused else 0

            # The others' heartbeats show a worker that fell silent before we came.
            behind = latest - record.last_seen if is_unheard or address not in earlier else 0
            if max(record.silent_seconds, behind) > patience:
                self.troubled[address] = "silent"
            elif record.paused_seconds > patience:
                self.troubled[address] = "paused"
            elif (idle or 0) > 2 * patience:  # storage is often slow, and seldom dead
                self.troubled[address] = "stuck"
            else:
                self.fit[address] = worker["nthreads"]
                self.is_computing |= is_computing
