"""Cutting a Dask graph into few large tasks, so that a block's samples stay on one worker.

Everything that only one block needs runs inside that block's task. What several blocks need, such
as a neighbour's picks or a global maximum, becomes a task of its own and is computed once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask.core import get_dependencies, reverse_dict, toposort
from dask.task_spec import TaskRef
from dask.typing import Key

# Reading a chunk again is cheaper than sending it from one worker to another, up to a point.
_MOST_COPIES = 8


@dataclass
class Group:
    """The part of a graph that computes one key, given the results of other groups."""

    graph: dict[Key, Any] = field(default_factory=dict)
    needs: list[Key] = field(default_factory=list)


def is_future(node: Any) -> bool:
    """Whether a graph's node is a result that the user has persisted on the cluster."""
    return isinstance(node, TaskRef) and hasattr(node, "client")


def fuse(graph: Mapping[Key, Any], outputs: Sequence[Key]) -> dict[Key, Group]:
    """The groups that compute `outputs`, each under the key that it computes."""
    dependencies: dict[Key, set[Key]] = {}
    unseen = list(outputs)
    while unseen:
        key = unseen.pop()
        if key not in dependencies:
            dependencies[key] = set() if is_future(graph[key]) else get_dependencies(graph, key)
            unseen.extend(dependencies[key])
    dependents = reverse_dict(dependencies)

    groups = {key: Group() for key in outputs}
    owner: dict[Key, Key] = {}
    for key in reversed(toposort(dependencies, dependencies=dependencies)):
        users = {owner[dependent] for dependent in dependents[key]}
        most_users = 1 if dependencies[key] else _MOST_COPIES
        if key in groups or is_future(graph[key]) or len(users) > most_users:
            for user in users:
                groups[user].needs.append(key)
            groups.setdefault(key, Group())
            users = {key}
        for user in users:
            groups[user].graph[key] = graph[key]
            owner[key] = user
    return groups
