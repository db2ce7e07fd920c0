"""Finding the tasks that wait for a worker in trouble, and keeping new ones away from it.

The worker itself is left alone. On a shared cluster it is not ours to remove, and if it recovers
it does no harm, because writing a block twice is safe.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from velflow.cluster.monitor import ClusterMonitor


@dataclass(frozen=True, eq=False)
class _Lineage:
    """A task and its dependencies, by key: holding futures would keep their results in memory."""

    key: Any
    needs: tuple[_Lineage, ...]
    allowed: frozenset[str]  # empty for any worker


class Stragglers:
    """Tracks a run's tasks. One is *stranded* if it, or a dependency, needs a troubled worker."""

    def __init__(self, monitor: ClusterMonitor) -> None:
        self._monitor = monitor
        self._lineages: WeakKeyDictionary[Any, _Lineage] = WeakKeyDictionary()
        self._held_up: set[Any] = set()
        self._stranded: dict[_Lineage, bool] = {}
        self._has_restricted = False

    def allowed_workers(self) -> list[str] | None:
        """Where a new task may run; None for anywhere."""
        health = self._monitor.health
        return list(health.healthy) if health.troubled and health.healthy else None

    def note_task(self, future: Any, needs: Sequence[Any], allowed: list[str] | None) -> None:
        earlier = tuple(self._lineages[need] for need in needs if need in self._lineages)
        self._lineages[future] = _Lineage(future.key, earlier, frozenset(allowed or ()))
        self._has_restricted |= allowed is not None

    def update(self) -> bool:
        """Ask what the troubled workers hold up, and say whether any task may be stranded."""
        monitor, health = self._monitor, self._monitor.health
        self._held_up, self._stranded = set(), {}
        if not (health.healthy and health.troubled):
            return self._has_restricted
        # Ask about all workers, since the scheduler refuses the address of one that has just left.
        answers = [(monitor.ask_scheduler("processing"), list(health.troubled))]
        if silent := [name for name, trouble in health.troubled.items() if trouble == "silent"]:
            answers.append((monitor.ask_scheduler("has_what", workers=silent), silent))
        for keys, addresses in answers:
            self._held_up.update(key for name in addresses for key in keys.get(name, ()))
        return True

    def is_stranded(self, future: Any) -> bool:
        is_any_stranded = bool(self._held_up) or self._has_restricted
        lineage = self._lineages.get(future) if is_any_stranded else None
        return lineage is not None and self._is_stranded(lineage)

    def _is_stranded(self, task: _Lineage) -> bool:
        if task not in self._stranded:
            fit = self._monitor.health.healthy
            has_no_worker = bool(task.allowed and fit and task.allowed.isdisjoint(fit))
            self._stranded[task] = (
                has_no_worker
                or task.key in self._held_up
                or any(map(self._is_stranded, task.needs))
            )
        return self._stranded[task]
