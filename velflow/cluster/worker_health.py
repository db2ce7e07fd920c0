"""Which of a cluster's workers are healthy, judged from their heartbeats to the scheduler."""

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
_RECENT_SECONDS = 2.0  # a worker that used the processor this recently is computing


@dataclass
class _Record:
    last_seen: float
    silent_seconds: float = 0.0
    paused_seconds: float = 0.0


@dataclass
class WorkerHealth:
    """By address: each `healthy` worker's thread count, and what is wrong with each other one."""

    healthy: dict[str, int] = field(default_factory=dict)
    troubled: dict[str, Trouble] = field(default_factory=dict)
    #: Whether any worker is computing a block.
    is_computing: bool = False
    updated_at: float = -float("inf")
    _records: dict[str, _Record] = field(default_factory=dict)

    @property
    def interval(self) -> float:
        """Seconds between updates: more on a large cluster, whose scheduler's reply is long."""
        return max(1.0, len(self._records) / 100)

    def update(self, workers: Mapping[str, Mapping[str, Any]], timeout: float) -> None:
        """Read the scheduler's list of `workers`. A symptom counts after `timeout` seconds."""
        now = time.monotonic()
        # Limit the gap, since it may be this process that was suspended, and not the workers.
        elapsed, self.updated_at = min(now - self.updated_at, 2 * self.interval), now
        timeout += len(workers) / 50  # Dask slows the heartbeats of a large cluster
        latest = max((worker["last_seen"] for worker in workers.values()), default=0)
        earlier, self._records = self._records, {}
        self.healthy, self.troubled, self.is_computing = {}, {}, False
        for address, worker in workers.items():
            record = self._records[address] = earlier.get(address) or _Record(last_seen=-1)
            missed_heartbeat = worker["last_seen"] == record.last_seen
            record.silent_seconds = record.silent_seconds + elapsed if missed_heartbeat else 0
            record.last_seen = worker["last_seen"]
            idle = worker["metrics"].get(IDLE_METRIC)
            is_computing = idle is not None and idle < min(_RECENT_SECONDS, timeout)
            is_paused = worker["status"] == "paused" and not is_computing
            record.paused_seconds = record.paused_seconds + elapsed if is_paused else 0

            # A worker that went silent before the first update lags the others' heartbeats.
            behind = latest - record.last_seen if missed_heartbeat or address not in earlier else 0
            if max(record.silent_seconds, behind) > timeout:
                self.troubled[address] = "silent"
            elif record.paused_seconds > timeout:
                self.troubled[address] = "paused"
            elif (idle or 0) > 2 * timeout:  # storage is often slow, and seldom dead
                self.troubled[address] = "stuck"
            else:
                self.healthy[address] = worker["nthreads"]
                self.is_computing |= is_computing
