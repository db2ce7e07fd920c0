"""What is to be viewed: the stores, edits and settings of a job, or of stores named one by one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from velflow._errors import InputError
from velflow.files.locations import absolute, display, is_local
from velflow.jobs.job import Job, read_job
from velflow.jobs.step_graph import INPUT, JobStep, wire
from velflow.jobs.surveys import surveys_of
from velflow.steps.autopick.choices import choose
from velflow.steps.autopick.step import AutopickParameters
from velflow.steps.common.fields import FieldParameters
from velflow.steps.common.velocities import PickUnits
from velflow.steps.condition import ConditionStepParameters
from velflow.steps.revise import ReachParameters
from velflow.store.manifest import DIGEST_KEY, ROOT
from velflow.store.open_store import as_dataset, open_store
from velflow.store.provenance import inputs_of, provenance_of
from velflow.store.schema import KINDS, kind_of

_JOB_FILE, _EDITS_FILE = "job.yaml", "edits.csv"
_SCANNING_STEPS = ("autopick", "scan")
_MOST_NAMED = 20


class Revision(ReachParameters, FieldParameters):
    """The parameters of `revise` that shape its result."""


@dataclass(frozen=True)
class Sources:
    """`field` holds the automatic velocities, without the edits.

    `conditioning` and `scanning` are the parameters, as written, that led from the `gathers` to
    the field; `scanner` is the step that took the latter. `rerun` says how to renew the stack.
    """

    name: str
    gathers: str
    field: str
    stack: str | None
    edits: Path
    revision: Revision
    rerun: str
    conditioning: Mapping[str, Any]
    scanning: Mapping[str, Any]
    scanner: str = "scan"
    remarks: tuple[str, ...] = ()


@dataclass
class _Recipe:
    """The settings met on the way from a field back to its gathers. The first met stand."""

    conditioning: dict[str, Any] = field(default_factory=dict)
    scanning: dict[str, Any] = field(default_factory=dict)
    scanner: str = "scan"

    def add(self, step: str, values: Mapping[str, Any]) -> None:
        given = {name: value for name, value in values.items() if value is not None}
        if step in _SCANNING_STEPS and not self.scanning:
            self.scanning, self.scanner = given, step
        if step in ("condition", *_SCANNING_STEPS):
            known = ConditionStepParameters.model_fields
            chosen = {n: v for n, v in given.items() if n in known and v != known[n].default}
            self.conditioning = chosen | self.conditioning

    def completed(self, gathers: str) -> dict[str, Any]:
        """These settings by name. What `autopick` measured for itself is measured again."""
        if self.scanner != "autopick":
            return vars(self)
        known = AutopickParameters.model_fields
        given = AutopickParameters.parse({n: v for n, v in self.scanning.items() if n in known})
        if given.condition or not (given.frequency and given.window and given.supergather):
            chosen = choose(as_dataset(gathers, "gathers"), given.velocity_range)
            names = ("frequency", "window", "supergather")
            self.scanning = {name: getattr(chosen, name) for name in names} | self.scanning
            if given.condition:
                own = {"bandpass": chosen.bandpass, "edit_traces": True, "agc": chosen.agc}
                self.conditioning = own | self.conditioning
        return vars(self)


def find_sources(
    paths: Sequence[str],
    *,
    survey: str | None = None,
    edits: Path | None = None,
    revision: Mapping[str, Any] | None = None,
) -> Sources:
    """The sources at `paths`: a folder from `analyze`, a job file, or stores.

    Of a job with `for_each`, they are those of the named `survey`, or of the one in that folder.
    """
    first = Path(paths[0])
    is_folder = len(paths) == 1 and first.is_dir() and not (first / ROOT).exists()
    job_file = first / _JOB_FILE if is_folder else first
    if is_folder and not job_file.exists():
        job_file, survey = Path(absolute(first)).with_name(_JOB_FILE), Path(absolute(first)).name
        if not (job_file.is_file() and read_job(job_file).settings.for_each):
            raise InputError(
                f"{first} holds no {_JOB_FILE}. Give a folder made by `velflow analyze`, a job "
                "file, or stores: gathers, a velocity field and, if there is one, a stack."
            )
    if len(paths) == 1 and job_file.suffix in (".yaml", ".yml"):
        if edits or revision:
            raise InputError(
                f"{job_file} says which edits to use and how far they reach, so that the page "
                "shows what a run will write. Change its `revise` step, or name the stores instead."
            )
        return _of_job(_chosen(read_job(job_file), survey))
    if survey:
        raise InputError("--survey chooses among those of a job file, so give one of those.")
    return _of_stores(paths, edits, Revision.parse(revision or {}))


def _chosen(job: Job, survey: str | None) -> Job:
    surveys = {each.survey_name: each for each in surveys_of(job)}
    if survey in surveys:
        return surveys[survey]
    if None in surveys:
        raise InputError(f"{job.path} has no `for_each`: leave out --survey.")
    names = ", ".join(map(str, list(surveys)[:_MOST_NAMED]))
    raise InputError(
        f"{job.path} is for several surveys. Choose one with --survey: {names}"
        f"{', ...' if len(surveys) > _MOST_NAMED else '.'}"
    )


def _of_job(job: Job) -> Sources:
    path = job.path
    steps = wire(job)
    makers = {step.output: step for step in steps}
    revisions = [step for step in steps if step.entry.step == "revise"]
    if not revisions:
        raise InputError(
            f"{path} has no `revise` step, so a run would ignore the edits. Add one after the "
            f"picking, with `edits: {_EDITS_FILE}`, and give it to `stack` as its `picks`."
        )
    revise = revisions[-1]
    edits = _link(revise, "edits")
    if not is_local(edits) or any(map(revise.values.get, PickUnits.model_fields)):
        raise InputError(
            f"In {path}, `revise` must take its edits from a local file, and set none of "
            f"{', '.join(PickUnits.model_fields)}: the viewer saves plain CSV with its units."
        )

    stacks = [step for step in steps if step.entry.step == "stack" and step.is_stored]
    recipe, url = _Recipe(), _link(revise)
    if url in makers and not makers[url].is_stored:
        raise InputError(f"In {path}, the viewer needs `{makers[url].name}` to be stored.")
    if url not in makers and stacks:  # the field comes from elsewhere
        url = _link(stacks[-1])
    # Stored conditioning is passed by too, so that its settings can be changed.
    while (step := makers.get(url)) and (
        step.traits.makes != "gathers" or step.entry.step == "condition"
    ):
        recipe.add(step.entry.step, step.values)
        url = _link(step)
    if url == _link(revise) or (step and not step.is_stored):
        raise InputError(
            f"{path} does not pick its velocities from stored gathers. Name the stores instead: "
            "`velflow view GATHERS FIELD STACK --edits FILE`."
        )
    return Sources(
        name=job.survey_name
        or job.settings.name
        or (job.folder.name if path.name == _JOB_FILE else job.name),
        gathers=url,
        field=_link(revise),
        stack=stacks[-1].output if stacks else None,
        edits=Path(edits),
        revision=Revision.parse({n: revise.recorded[n] for n in Revision.model_fields}),
        rerun=f"To stack with the edits: velflow run {path}",
        **recipe.completed(url),
    )


def _link(step: JobStep, role: str = INPUT) -> str:
    return next(link.url for link in step.links if link.role == role)


def _of_stores(paths: Sequence[str], edits: Path | None, revision: Revision) -> Sources:
    urls: dict[str, str] = {}
    opened: dict[str, xr.Dataset] = {}
    remarks = []
    for path in paths:
        kind = kind_of(dataset := open_store(path))
        if kind.name not in ("gathers", "velocity_field", "section"):
            remarks.append(f"{display(path)} holds {kind.described}, which the page does not show.")
        elif kind.name in urls:
            raise InputError(f"Two of the stores hold {kind.described}: give only one.")
        urls[kind.name], opened[kind.name] = absolute(path), dataset
    for kind in (KINDS["gathers"], KINDS["velocity_field"]):
        if kind.name not in urls:
            raise InputError(
                f"The viewer needs {kind.described} too: give the output of "
                f"`velflow {kind.made_by}`."
            )

    record = provenance_of(opened["velocity_field"])
    if record.get("step") == "revise":
        remarks.append(
            "This field has been revised already, so its edits cannot be taken back here. To "
            "change them, view the field that `revise` was given."
        )
    recipe, digest = _Recipe(), opened["gathers"].attrs.get(DIGEST_KEY)
    while isinstance(record.get("parameters"), dict):
        recipe.add(str(record.get("step")), record["parameters"])
        source = next(iter(inputs_of(record)), {})
        record = {} if source.get("digest") == digest else source.get("provenance") or {}
    beside = Path(urls["velocity_field"]).parent if is_local(urls["velocity_field"]) else Path()
    return Sources(
        name=Path(display(urls["gathers"])).parent.name,
        gathers=urls["gathers"],
        field=urls["velocity_field"],
        stack=urls.get("section"),
        edits=edits or beside / _EDITS_FILE,
        revision=revision,
        rerun="To stack with the edits: velflow revise, and then velflow stack",
        remarks=tuple(remarks),
        **recipe.completed(urls["gathers"]),
    )
