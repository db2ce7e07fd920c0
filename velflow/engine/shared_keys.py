"""Finding which results of a user's own xarray or Dask operations several blocks need.

A global maximum is one. Only the whole graph can tell, whereas velflow's steps say what they share.
"""

from __future__ import annotations

from collections.abc import Iterable

from dask.core import reverse_dict, toposort
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from velflow.engine.inputs import STEP_MARK
from velflow.engine.planner import GraphPlanner, Pending, dependencies_of, is_future, is_literal

# Reading a chunk again is cheaper than saving a copy of it and reading that, up to a point.
_MOST_READS = 8


def shared_keys(blocks: Iterable[Pending]) -> set[Key]:
    """The keys to compute once, in tasks of their own, for these `blocks`."""
    dependencies: dict[Key, set[Key]] = {}
    graphs: dict[int, HighLevelGraph] = {}
    for index, block in enumerate(blocks):
        planner = GraphPlanner()
        block.planned(planner)
        dependencies["velflow-block", index] = set(planner.dependencies)
        graphs |= {id(graph): graph for graph in planner.dependencies.values()}
    owner: dict[Key, Key] = {key: key for key in dependencies}
    graph, given = HighLevelGraph.merge(*graphs.values()), set()
    unseen = [key for needs in dependencies.values() for key in needs]
    while unseen:
        if (key := unseen.pop()) not in dependencies:
            node = graph[key]
            dependencies[key] = set() if is_future(node) else dependencies_of(node, graph)
            unseen.extend(dependencies[key])
            if not dependencies[key] and (is_future(node) or is_literal(node)):
                given.add(key)

    shared, dependents = set(), reverse_dict(dependencies)
    for key in reversed(toposort(dependencies, dependencies=dependencies)):
        if key in owner or key in given:
            continue
        users = {owner[dependent] for dependent in dependents[key]}
        is_read = all(map(_is_a_store, dependencies[key])) and STEP_MARK not in str(key)
        if len(users) > (_MOST_READS if is_read else 1):
            shared.add(key)
            users = {key}
        owner[key] = users.pop()
    return shared


def _is_a_store(key: Key) -> bool:
    """`dask.array.from_array` gives such a key to what it reads, as for `xarray.open_zarr`."""
    return isinstance(key, str) and key.startswith("original-")
