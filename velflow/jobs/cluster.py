"""The description of a cluster: a job file's `cluster`, or the file of `--cluster`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from velflow._errors import InputError
from velflow.cluster.managed import CLUSTER_TYPES, ClusterRecipe
from velflow.jobs.document import Place, read_document
from velflow.jobs.settings import Text, parse_at
from velflow.steps.common.parameters import Parameters

# These would choose another class, or take the cluster out of velflow's hands.
_RESERVED = re.compile(r"n_workers|asynchronous|loop|shutdown_on_close|.*_(cls|class)")


class ClusterChoice(NamedTuple):
    """The arguments of `use_cluster`. At most one is given."""

    workers: int | None = None
    scheduler: str | None = None
    recipe: ClusterRecipe | None = None


def _known_type(name: str) -> str:
    if name not in CLUSTER_TYPES:
        raise ValueError(f"choose from {', '.join(CLUSTER_TYPES)}")
    return name


class Cluster(Parameters):
    """Where a job runs: on local `workers`, at a `scheduler`, or on a new cluster of a `type`."""

    workers: int | None = Field(None, ge=1)
    scheduler: Text | None = None
    type: Annotated[str, AfterValidator(_known_type)] | None = None
    arguments: dict[str, Any] = Field(default_factory=dict)
    min_workers: int = Field(0, ge=0)
    max_workers: int | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("Give `workers` for a local cluster or `scheduler`, not both")
        if not self.type:
            if stray := sorted(self.model_fields_set - {"workers", "scheduler", "type"}):
                raise ValueError(f"`{stray[0]}` needs a `type`, such as SLURMCluster")
            return self
        if self.workers or self.scheduler:
            raise ValueError(
                "With a `type`, give `min_workers` and `max_workers`, not `workers` or `scheduler`"
            )
        if self.max_workers is None:
            raise ValueError("With a `type`, give `max_workers`: the most workers to ask for")
        if self.min_workers > self.max_workers:
            raise ValueError("`min_workers` is more than `max_workers`")
        if reserved := next(filter(_RESERVED.fullmatch, self.arguments), None):
            raise ValueError(f"`arguments` may not hold {reserved}, which velflow decides")
        return self

    def choice(self, folder: Path) -> ClusterChoice:
        """What to run on. A scheduler file and `log_directory` are relative to `folder`."""
        if self.type and self.max_workers:
            arguments = _typed(self.arguments)
            if logs := self.arguments.get("log_directory"):
                arguments["log_directory"] = str(folder / Path(str(logs)).expanduser())
            return ClusterChoice(
                recipe=ClusterRecipe(self.type, arguments, self.min_workers, self.max_workers)
            )
        if self.scheduler and ":" not in self.scheduler:
            return ClusterChoice(scheduler=str(folder / Path(self.scheduler).expanduser()))
        return ClusterChoice(self.workers, self.scheduler)


def chosen_cluster(workers: int | None, scheduler: str | None, file: str | None) -> ClusterChoice:
    """What the flags `--workers`, `--scheduler` and `--cluster` ask for."""
    if file is None:
        return ClusterChoice(workers, scheduler)
    if workers or scheduler:
        raise InputError("Give --cluster without --workers or --scheduler.")
    document = read_document(Path(file))
    values, place = document.values, Place()
    if isinstance(values, dict) and "cluster" in values:  # a job file, or a part cut from one
        values, place = values["cluster"], ("cluster",)
    choice = parse_at(Cluster, values, document, place).choice(Path(file).parent.resolve())
    if not any(choice):
        raise document.error(place, "This names no cluster: give `type`, `workers` or `scheduler`.")
    return choice


def _typed(value: Any) -> Any:
    """Numbers and truth values as a Dask class expects them. A list holds words for a command."""
    if isinstance(value, dict):
        return {key: _typed(each) for key, each in value.items()}
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"0|[1-9][0-9]*", value):  # but an account may be called 007
        return int(value)
    return {"true": True, "false": False}.get(value.lower(), value)
