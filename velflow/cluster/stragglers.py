"""Finding the tasks that wait for a worker in trouble, and keeping new ones away from it.

The worker itself is left alone. On a shared cluster it is not ours to remove, and since a block
may be written twice, it does no harm if it wakes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from velflow.cluster.monitor import Watch


@dataclass(frozen=True, eq=False)
class _Lineage:
    """A task and those before it. Their futures would keep their results in memory."""

    key: Any
    needs: tuple[_Lineage, ...]
    allowed: frozenset[str]  # empty for any worker


class Stragglers:
    """What one run has submitted, set against the latest census."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._lineages: WeakKeyDictionary[Any, _Lineage] = WeakKeyDictionary()
        self._held_up: set[Any] = set()
        self._verdicts: dict[_Lineage, bool] = {}
        self._has_restricted = False

    def allowed_workers(self) -> list[str] | None:
        """Where a new task may run; None for anywhere."""
        census = self._watch.census
        return list(census.fit) if census.troubled and census.fit else None

    def note_task(self, future: Any, needs: Sequence[Any], allowed: list[str] | None) -> None:
        earlier = tuple(self._lineages[need] for need in needs if need in self._lineages)
        self._lineages[future] = _Lineage(future.key, earlier, frozenset(allowed or ()))
        self._has_restricted |= allowed is not None

    def update(self) -> bool:
        """Ask what the troubled workers hold up, and say whether any task may be stranded."""
        watch, census = self._watch, self._watch.census
        self._held_up, self._verdicts = set(), {}
        if not (census.fit and census.troubled):
            return self._has_restricted
        # For all workers, since the scheduler refuses the address of one that has just left.
        answers = [(watch.ask_scheduler("processing"), list(census.troubled))]
        if silent := [name for name, trouble in census.troubled.items() if trouble == "silent"]:
            answers.append((watch.ask_scheduler("has_what", workers=silent), silent))
        for keys, addresses in answers:
            self._held_up.update(key for name in addresses for key in keys.get(name, ()))
        return True

    def is_stranded(self, future: Any) -> bool:
        is_any_stranded = bool(self._held_up) or self._has_restricted
        lineage = self._lineages.get(future) if is_any_stranded else None
        return lineage is not None and self._is_stranded(lineage)

    def _is_stranded(self, task: _Lineage) -> bool:
        if task not in self._verdicts:
            fit = self._watch.census.fit
            has_nowhere = bool(task.allowed and fit and task.allowed.isdisjoint(fit))
            self._verdicts[task] = (
                has_nowhere or task.key in self._held_up or any(map(self._is_stranded, task.needs))
            )
        return self._verdicts[task]
