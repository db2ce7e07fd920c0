"""One stage of a step: calls of a function, each planned only when it is needed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, groupby
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from numpy.typing import NDArray

from velflow.engine.cmp_pieces import fetchers, locate
from velflow.engine.planner import Call, LazyLayer, Pending, Planner, Stage
from velflow.graph.call_identities import CallIdentities, remembering_latest
from velflow.graph.step_names import name_and_inputs
from velflow.store.identities import Positions

_CALLS_REMEMBERED = 1024  # each is asked for twice: for its identity, and to be planned


class StepCalls:
    """``function(*arguments_at(number))`` for the CMPs between each two `edges`.

    The progress shows them as `activity` where their results are saved for other tasks.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments_at: Callable[[int], Sequence[Any]],
        edges: NDArray[np.int64],
        activity: str | None,
    ) -> None:
        self.name, inputs = name_and_inputs(function, arguments_at, edges)
        self.function, self.edges = function, edges
        remembered = lru_cache(_CALLS_REMEMBERED)(arguments_at)
        self.identities = CallIdentities(function, remembered, edges)
        self._located = remembering_latest(lambda cmps: list(locate(edges, cmps)))
        self._edge_set = set(edges.tolist())
        layer = LazyLayer(
            self.name,
            (len(edges) - 1,),
            lambda index: Call(function, *remembered(*index)),
            Stage(activity or self.name.partition("-")[0].replace("_", " "), len(edges) - 1),
        )
        graph = HighLevelGraph.from_collections(self.name, layer, dependencies=inputs)
        reached = {*graph.dependencies[self.name], *chain.from_iterable(map(_behind, inputs))}
        self.graph = HighLevelGraph(graph.layers, {**graph.dependencies, self.name: reached})

    def __reduce__(self) -> Any:
        """In the name of a later stage, this one counts as the array of its results."""
        return tuple, ([self.results],)

    @cached_property
    def results(self) -> da.Array:
        """The calls' results, as the chunks of a lazy array of objects."""
        counts = tuple(np.diff(self.edges).tolist())
        return da.Array(self.graph, self.name, (counts,), meta=np.empty(0, object))

    def own_result(self, number: int) -> Pending:
        """One call's result, for the task of its own CMPs."""
        return _Result(self, number, None)

    def saved_part(self, number: int, part: int) -> Pending:
        """One item of a call's result, which is a list whose other items go to other tasks."""
        return _Result(self, number, part)

    def holding(self, planner: Planner, cmps: Positions) -> tuple[list[Any], list[Positions]]:
        """Expressions for the results that hold these CMPs, and the CMPs' rows in each."""
        located, saved = self._located(cmps), not self.fills_calls(cmps)
        results = [planner.chunk(self.graph, (self.name, n), saved=saved) for n, _ in located]
        return results, [rows for _, rows in located]

    def fills_calls(self, cmps: Positions) -> bool:
        """Whether these are a block's own CMPs, and all that some calls give."""
        return isinstance(cmps, slice) and {cmps.start, cmps.stop} <= self._edge_set

    def computing(
        self, planner: Planner, cmps: Positions, arguments: Callable[[Any], Sequence[Any]]
    ) -> tuple[list[Any], list[Positions]]:
        """As `holding`, by a call for just those CMPs that the task has not yet computed."""
        known = planner.computed_cmps[self.name]
        wanted = range(cmps.start, cmps.stop) if isinstance(cmps, slice) else cmps.tolist()
        calls: Mapping[Key, Call] = {}
        if new := [position for position in wanted if position not in known]:
            key = self.name, "from", new[0]
            calls = {key: Call(self.function, *arguments(np.array(new)))}
            known.update((position, (key, row)) for row, position in enumerate(new))
        if len(new) == len(wanted):
            return [planner.once(key, calls[key])], [slice(0, len(new))]
        results, rows = [], []
        for holder, places in groupby(map(known.__getitem__, wanted), lambda place: place[0]):
            results.append(planner.once(holder, calls.get(holder)))
            rows.append(np.array([row for _, row in places]))
        return results, list(rows)


def _behind(array: da.Array) -> set[str]:
    """The layers to which a task goes directly for a step's `array`: its calls, and their inputs.

    Dask must be told, since a persisted copy may take that array's place in the graph.
    """
    if not fetchers.of(array):
        return set()
    (calls,) = array.dask.dependencies[array.name]
    return {calls, *array.dask.dependencies[calls]}


@dataclass(frozen=True)
class _Result(Pending):
    calls: StepCalls
    number: int
    part: int | None

    def planned(self, planner: Planner) -> Any:
        key = self.calls.name, self.number
        return planner.chunk(self.calls.graph, key, saved=self.part is not None, part=self.part)

    def described(self) -> Any:
        return self.calls.identities.of_number(self.number), self.part
