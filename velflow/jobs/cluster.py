"""The description of a cluster: a job file's `cluster`, or the file of `--cluster`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from velflow._errors import InputError
from velflow.cluster.managed import CLUSTER_TYPES, ClusterRecipe
from velflow.files.locations import folder_of, is_local
from velflow.jobs.document import Place, Quoted, key_name, read_document
from velflow.jobs.settings import Text, parse_at
from velflow.steps.common.parameters import Parameters

# These would choose another class, or take the cluster out of velflow's hands.
_RESERVED = re.compile(r"n_workers|asynchronous|loop|shutdown_on_close|.*_(cls|class)")
#: Keywords of the cluster classes that take text, even if it looks like a number.
_TEXT_KEYWORDS = re.compile(
    r"(.*_)?(name|directory)|namespace|image|queue|account|project|walltime|interface|host"
)
#: Those that take a list, of which Dask would split a lone value into its letters.
_LIST_KEYWORDS = re.compile(
    r"(worker_extra_args|job_script_prologue|job_\w*directives\w*)|(job_|env_)?extra|header_skip"
)
#: Kubernetes and the environment take only text in these fields, or directly beneath them.
_TEXT_FIELDS = re.compile(
    r"name|env|args|command|values?|labels|annotations|nodeSelector|matchLabels"
)
_YES_OR_NO = {"yes": True, "on": True, "no": False, "off": False}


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

    def choice(self, folder: str) -> ClusterChoice:
        """What to run on. A scheduler file and `log_directory` are relative to `folder`.

        If that is a URL, they are relative to the working directory.
        """
        home = Path(folder) if is_local(folder) else Path.cwd()
        if self.type and self.max_workers:
            arguments = _keywords(self.arguments)
            if self.type == "LocalCluster" and isinstance(self.arguments.get("resources"), dict):
                # Dask's resources are amounts, whereas Kubernetes' may be text.
                arguments["resources"] = {k: _scalar(x) for k, x in arguments["resources"].items()}
            if logs := arguments.get("log_directory"):
                arguments["log_directory"] = str(home / Path(str(logs)).expanduser())
            return ClusterChoice(
                recipe=ClusterRecipe(self.type, arguments, self.min_workers, self.max_workers)
            )
        if self.scheduler and ":" not in self.scheduler:
            return ClusterChoice(scheduler=str(home / Path(self.scheduler).expanduser()))
        return ClusterChoice(self.workers, self.scheduler)


def chosen_cluster(workers: int | None, scheduler: str | None, file: str | None) -> ClusterChoice:
    """What the flags `--workers`, `--scheduler` and `--cluster` ask for."""
    if file is None:
        return ClusterChoice(workers, scheduler)
    if workers or scheduler:
        raise InputError("Give --cluster without --workers or --scheduler.")
    document = read_document(file)
    values, place = document.values, Place()
    if isinstance(values, dict) and "cluster" in values:  # a job file, or a part cut from one
        values, place = values["cluster"], ("cluster",)
    choice = parse_at(Cluster, values, document, place).choice(folder_of(file))
    if not any(choice):
        raise document.error(place, "This names no cluster: give `type`, `workers` or `scheduler`.")
    return choice


def _keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Keyword arguments as a Dask class expects them."""
    return {key_name(key): _keyword(key_name(key), value) for key, value in arguments.items()}


def _keyword(name: str, value: Any) -> Any:
    """A keyword's name decides its type, whether or not its value is in quotes."""
    if isinstance(value, dict) and name in ("scheduler_options", "scheduler_kwargs"):
        return _keywords(value)
    if isinstance(value, dict) and name in ("job_extra", "job_extra_directives"):
        # HTCondor's submit commands
        return {key_name(key): _data(each, key, is_text=True) for key, each in value.items()}
    if not isinstance(value, str):
        return _data(value, name, is_text=isinstance(value, list))
    text = value.strip()
    if _LIST_KEYWORDS.fullmatch(name):
        return [text]
    return text if _TEXT_KEYWORDS.fullmatch(name) else _YES_OR_NO.get(text.lower(), _scalar(text))


def _data(value: Any, key: str, is_text: bool) -> Any:
    """Data inside an argument, such as a Kubernetes manifest. Keys and quoted text are kept."""
    is_text_field = bool(_TEXT_FIELDS.fullmatch(key))
    if isinstance(value, dict):
        return {name: _data(each, name, is_text_field) for name, each in value.items()}
    if isinstance(value, list):
        return [_data(each, "", is_text or is_text_field) for each in value]
    if isinstance(value, str) and (is_text or is_text_field or isinstance(value, Quoted)):
        return str(value)
    if key in ("mode", "defaultMode") and re.fullmatch("0[0-7]+", str(value)):
        return int(value, 8)  # a file's permissions
    return _scalar(value)


def _scalar(value: Any) -> Any:
    """Text as the number or truth value that it spells, if any. 007 and 1.10 stay text."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?", value):
        return float(value) if "." in value else int(value)
    return {"true": True, "false": False}.get(value.lower(), value)
