"""Turning the arguments of a few blocks into the `Program` of one task.

All that the blocks need is computed inside that task, so samples stay on their worker. The
exception is a result that other tasks need too, such as a neighbour's picks. That is a `Need`: the
runner has it computed once, and saved.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.core
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from velflow.engine.program import Expression, Program, apply, shared
from velflow.engine.stage_results import StageResults
from velflow.store.identities import UntraceableError


class Pending:
    """An argument that becomes a real value inside its task."""

    def planned(self, planner: Planner) -> Any:
        """The expression that gives the value, in the task that `planner` is planning."""
        raise NotImplementedError

    def described(self) -> Any:
        """Plain values that are equal only if the value is: what its identity is made from."""
        raise UntraceableError("its values pass through xarray or Dask operations")

    def compute(self) -> Any:
        """The value at once, in this thread."""
        planner = Planner()
        program = planner.program([self.planned(planner)])
        return next(program.run({key: x.result() for key, x in planner.persisted.items()}))


class Call(Pending):
    """``function(*arguments)``, where each argument is a plain value or is `Pending` too."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def planned(self, planner: Planner) -> Expression:
        return apply(self.function, *map(planner.plan, self.arguments))

    def described(self) -> Any:
        return "call", self.function, [describe(each) for each in self.arguments]


@dataclass(frozen=True)
class Incidental(Pending):
    """Gives a task a value that does not affect its result, such as a path for its errors."""

    value: Any

    def planned(self, planner: Planner) -> Any:
        return self.value

    def described(self) -> Any:
        return "incidental"


def describe(argument: Any) -> Any:
    """`Pending.described`, for any argument."""
    return argument.described() if isinstance(argument, Pending) else ("value", argument)


@dataclass(frozen=True, eq=False)
class Stage:
    """Blocks of one kind, as the progress shows them: what is being done, and to how many."""

    activity: str
    total: int


class Need(NamedTuple):
    """A result that some tasks share. With `in_parts` it is a list, and each needs an item."""

    stage: Stage | None  # None if it is of the user's own operations
    pending: Pending
    in_parts: bool


class Planner:
    """Plans one task. Without `results` to save them in, it computes even what others need too.

    ``find_shared()`` gives the keys of a user's own operations that several blocks need. It looks
    at the whole graph, so it is called only if there are such operations.
    """

    def __init__(
        self,
        results: StageResults | None = None,
        find_shared: Callable[[], Container[Key]] = frozenset,
    ) -> None:
        self._results, self._find_shared = results, find_shared
        self._shared_by_tasks: Container[Key] = ()
        self._expressions: dict[Key, Expression] = {}
        self._uses: dict[Key, int] = {}
        self._unplanned: list[tuple[HighLevelGraph, Key]] = []
        self._met: set[Key] = set()
        #: By key: what must be saved before the task starts. It is given each one's file name.
        self.needs: dict[Key, Need] = {}
        #: By key: the futures of results that the user has persisted. It is given their values.
        self.persisted: dict[Key, Any] = {}
        #: By a step's name: where each CMP that the task computes for itself is to be found.
        self.computed_cmps: defaultdict[str, dict[int, tuple[Key, int]]] = defaultdict(dict)

    def plan(self, argument: Any) -> Any:
        return argument.planned(self) if isinstance(argument, Pending) else argument

    def program(self, results: list[Any]) -> Program:
        """The finished plan for these expressions."""
        while self._unplanned:
            graph, key = self._unplanned.pop()
            self._expressions[key] = _Chunk(graph, key).planned(self)
        return Program(results, self._expressions, self._uses)

    def once(self, key: Key, pending: Pending | None = None) -> Expression:
        """A value that is computed once in this task. Its first use says how, by `pending`."""
        if key not in self._expressions and pending is not None:
            self._expressions[key] = pending.planned(self)
        self._uses[key] = self._uses.get(key, 0) + 1
        return shared(key)

    def chunk(
        self, graph: HighLevelGraph, key: Any, *, saved: bool = False, part: int | None = None
    ) -> Any:
        """A key of a Dask graph, or one `part` of that list. If `saved`, other tasks need it."""
        if key in self.needs and (loaded := ("saved", key, str(part))) in self._expressions:
            return self.once(loaded)
        layer = _layer_of(graph, key)
        if layer is None and is_future(graph[key]):
            self.persisted[key] = graph[key]
            return shared(key)
        if layer is None:
            self._shared_by_tasks = self._find_shared()
        if self._results and (saved or key in self._shared_by_tasks):
            stage = None if layer is None else layer.stage
            self.needs[key] = Need(stage, _Chunk(graph, key), part is not None)
            return self.once(("saved", key, str(part)), _Saved(self._results, key, part))
        if layer is None and key not in self._met:
            self._met.add(key)
            self._unplanned.append((graph, key))  # for later, since the chain may be very long
        return _part_of(self.once(key, None if layer is None else _Chunk(graph, key)), part)


class GraphPlanner(Planner):
    """Plans one task of a plain Dask graph, in which every chunk is a task of its own."""

    def __init__(self) -> None:
        super().__init__()
        #: The keys that the task depends on, each with its graph.
        self.dependencies: dict[Key, HighLevelGraph] = {}

    def chunk(
        self, graph: HighLevelGraph, key: Any, *, saved: bool = False, part: int | None = None
    ) -> Any:
        self.dependencies[key] = graph
        return _part_of(shared(key), part)


class LazyLayer(Layer):
    """A layer of a Dask graph that makes each task when it is asked for, and keeps none.

    ``pending_at(index)`` gives the chunk at that index, of `counts` along each dimension.
    """

    has_legacy_tasks = False

    def __init__(
        self,
        name: str,
        counts: tuple[int, ...],
        pending_at: Callable[[tuple[int, ...]], Pending],
        stage: Stage | None = None,
    ) -> None:
        super().__init__()
        self.name, self.counts, self.pending_at, self.stage = name, counts, pending_at, stage

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and len(key) == len(self.counts) + 1 and key[0] == self.name

    def __getitem__(self, key: Any) -> Task:
        if key not in self:
            raise KeyError(key)
        planner = GraphPlanner()
        program = planner.program([self.pending_at(key[1:]).planned(planner)])
        needs = list(planner.dependencies)
        return Task(key, partial(_run_program, program, needs), *map(TaskRef, needs))

    def __iter__(self) -> Iterator[Any]:
        return itertools.product([self.name], *map(range, self.counts))

    def __len__(self) -> int:
        return len(self.get_output_keys())

    def __bool__(self) -> bool:
        return True

    def __reduce__(self) -> Any:
        """What `pending_at` holds is the whole survey's, so only the tasks travel."""
        return MaterializedLayer, (dict(self), self.annotations, self.collection_annotations)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Key]:
        return set(iter(self))

    def cull(self, keys: set[Key], all_hlg_keys: Any) -> tuple[Layer, dict[Key, set[Key]]]:
        tasks = {key: self[key] for key in keys if key in self}
        # Once no key is wanted, Dask keeps the earlier layers whole. So one always is.
        needs = {key: {*task.dependencies, "velflow-no-such-key"} for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needs

    def clone(self, *arguments: Any, **options: Any) -> Any:
        return MaterializedLayer(dict(self)).clone(*arguments, **options)


def file_key(need: Key) -> Key:
    """Under this key, a task is given the name of the file that holds a need."""
    return "file", need


def is_future(node: Any) -> bool:
    """Whether a graph's node is a result that the user has persisted on the cluster."""
    return isinstance(node, TaskRef) and hasattr(node, "client")


def is_literal(node: Any) -> bool:
    """Whether a graph's node is a value, such as an array in memory, with nothing to compute."""
    return isinstance(node, DataNode) or not (callable(node) or isinstance(node, tuple | list))


def dependencies_of(node: Any, graph: HighLevelGraph) -> set[Key]:
    """The keys of `graph` that one of its nodes needs."""
    keys: Any = _Keys(graph)
    return set(dask.core.keys_in_tasks(keys, [node]))


@dataclass(frozen=True)
class _Keys:
    """Dask asks of each argument whether it is a key. The graph would index it to find out."""

    graph: HighLevelGraph

    def __contains__(self, value: Any) -> bool:
        if layer := _layer_of(self.graph, value):
            return value in layer
        return isinstance(value, str | tuple) and value in self.graph


@dataclass(frozen=True)
class _Chunk(Pending):
    """How one key of a graph is computed from those that it depends on."""

    graph: HighLevelGraph
    key: Any

    def planned(self, planner: Planner) -> Any:
        if layer := _layer_of(self.graph, self.key):
            return layer.pending_at(self.key[1:]).planned(planner)
        needs = list(dependencies_of(node := self.graph[self.key], self.graph))
        run = partial(_run_node, self.key, node, needs)
        return apply(run, *(planner.chunk(self.graph, need) for need in needs))


@dataclass(frozen=True)
class _Saved(Pending):
    results: StageResults
    key: Key
    part: int | None

    def planned(self, planner: Planner) -> Expression:
        return apply(StageResults.load, self.results, shared(file_key(self.key)), self.part)


def _layer_of(graph: HighLevelGraph, key: Any) -> LazyLayer | None:
    layer = graph.layers.get(key[0]) if isinstance(key, tuple) and key else None
    return layer if isinstance(layer, LazyLayer) else None


def _part_of(whole: Expression, part: int | None) -> Any:
    return whole if part is None else apply(list.__getitem__, whole, part)


def _run_program(program: Program, needs: list[Key], *values: Any) -> Any:
    return next(program.run(dict(zip(needs, values, strict=True))))


def _run_node(key: Key, node: Any, needs: list[Key], *values: Any) -> Any:
    return dask.core.get({key: node}, [key], dict(zip(needs, values, strict=True)))[0]
