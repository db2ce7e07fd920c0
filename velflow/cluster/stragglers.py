"""Finding the tasks that wait for a worker in trouble, and keeping new ones away from it.

The worker itself is left alone. On a shared cluster it is not ours to remove, and if it recovers
it does no harm, because writing a block twice is safe.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from velflow.cluster.monitor import ClusterMonitor


class Stragglers:
    """Tracks a run's tasks. One is *stranded* if it needs a worker that is in trouble."""

    def __init__(self, monitor: ClusterMonitor) -> None:
        self._monitor = monitor
        #: By future: the only workers that may run it, if there are such.
        self._allowed: WeakKeyDictionary[Any, frozenset[str]] = WeakKeyDictionary()
        self._held_up: set[Any] = set()

    def allowed_workers(self) -> list[str] | None:
        """Where a new task may run; None for anywhere."""
        health = self._monitor.health
        return list(health.healthy) if health.troubled and health.healthy else None

    def note_task(self, future: Any, allowed: list[str] | None) -> None:
        if allowed:
            self._allowed[future] = frozenset(allowed)

    def update(self) -> bool:
        """Ask what the troubled workers hold up, and say whether any task may be stranded."""
        monitor, health = self._monitor, self._monitor.health
        self._held_up = set()
        if not (health.healthy and health.troubled):
            return bool(self._allowed)
        # Ask about all workers, since the scheduler refuses the address of one that has just left.
        answers = [(monitor.ask_scheduler("processing"), list(health.troubled))]
        if silent := [name for name, trouble in health.troubled.items() if trouble == "silent"]:
            answers.append((monitor.ask_scheduler("has_what", workers=silent), silent))
        for keys, addresses in answers:
            self._held_up.update(key for name in addresses for key in keys.get(name, ()))
        return True

    def is_stranded(self, future: Any) -> bool:
        fit, allowed = self._monitor.health.healthy, self._allowed.get(future)
        return future.key in self._held_up or bool(allowed and fit and allowed.isdisjoint(fit))
