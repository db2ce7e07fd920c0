"""What is to be viewed: the stores, edits and settings of a job, or of stores named one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from velflow._errors import FROM_HEADER, InputError
from velflow.analysis.request import EDITS_FILE, JOB_FILE, MIGRATION_EDITS_FILE
from velflow.files.locations import absolute, display, is_local
from velflow.jobs.job import Job, read_job
from velflow.jobs.step_graph import INPUT, JobStep, wire
from velflow.jobs.surveys import surveys_of
from velflow.steps.autopick.default_settings import choose
from velflow.steps.autopick.step import AutopickParameters
from velflow.steps.common.fields import FieldParameters
from velflow.steps.common.velocities import PickUnits
from velflow.steps.condition import ConditionStepParameters, condition
from velflow.steps.revise import ReachParameters
from velflow.store.manifest import DIGEST_KEY, ROOT
from velflow.store.open_store import as_dataset, open_store
from velflow.store.provenance import inputs_of, is_migrated, provenance_of
from velflow.store.schema import KINDS, kind_of
from velflow.viewer.job_link import JobLink

_SCANNING_STEPS = ("autopick", "scan", "migration_picks")
_MOST_NAMED = 20
_SHIFT_OPTIONS = {
    "statics": ("statics", "statics_sign", "station_words"),
    "datum": ("datum", "replacement_velocity"),
    "floating_datum": ("floating_datum", "replacement_velocity"),
}


class Revision(ReachParameters, FieldParameters):
    """The parameters of `revise` that shape its result."""


class ConditioningStep(NamedTuple):
    """A `condition` step, or the gains of a `scan`, with the `values` that are not defaults.

    `entry` is what the job calls it, if it is a step of a job.
    """

    name: str
    values: dict[str, Any]
    entry: str | None = None


@dataclass(frozen=True)
class Sources:
    """`field` holds the automatic velocities, without the edits.

    `conditioning` lists, first to last, the steps that prepared the `gathers` for picking. It has
    at least one `condition`. `scanning` holds the parameters of the step `scanner`, which then
    measured their coherence. `rerun` says how to renew the stack, and `reread` finds all this anew.
    `compared` holds the URLs of other sections: the "earlier" version of the stack, and the job's
    "image" or, if that is the `stack`, its "unmigrated" stack.
    """

    name: str
    gathers: str
    field: str
    stack: str | None
    edits: Path
    revision: Revision
    rerun: str
    reread: Callable[[], Sources]
    conditioning: Sequence[ConditioningStep]
    scanning: Mapping[str, Any]
    scanner: str = "scan"
    remarks: tuple[str, ...] = ()
    job: JobLink | None = None
    compared: tuple[tuple[str, str], ...] = ()

    @property
    def sections(self) -> dict[str, str]:
        """The URL of the "stack", and of those to compare it with."""
        return {"stack": self.stack, **dict(self.compared)} if self.stack else {}


@dataclass
class _Recipe:
    """The steps between some gathers and a field, which are added from last to first."""

    conditioning: list[ConditioningStep] = field(default_factory=list)
    scanning: dict[str, Any] = field(default_factory=dict)
    scanner: str = "scan"

    def add(self, step: str, values: Mapping[str, Any], entry: str | None = None) -> None:
        given = {name: value for name, value in values.items() if value is not None}
        if step in _SCANNING_STEPS and not self.scanning:
            self.scanning, self.scanner = given, step
        if step in ("condition", *_SCANNING_STEPS):
            known = ConditionStepParameters.model_fields
            chosen = {n: v for n, v in given.items() if n in known and v != known[n].default}
            if chosen or step == "condition":
                self.conditioning.insert(0, ConditioningStep(step, chosen, entry))

    def completed(self, gathers: str) -> dict[str, Any]:
        """The fields of `Sources` by name. What `autopick` measured for itself is measured anew."""
        if self.scanner == "autopick":
            self._measure(as_dataset(gathers, "gathers"))
        if all(step.name != "condition" for step in self.conditioning):
            self.conditioning.insert(0, ConditioningStep("condition", {}))
        return vars(self)

    def _measure(self, gathers: xr.Dataset) -> None:
        known = AutopickParameters.model_fields
        given = AutopickParameters.parse({n: v for n, v in self.scanning.items() if n in known})
        if not given.condition and given.frequency and given.window and given.supergather:
            return
        for step in self.conditioning:
            gathers = condition(gathers, **step.values)
        chosen = choose(gathers, given.velocity_range)
        names = ("frequency", "window", "supergather")
        self.scanning = {name: getattr(chosen, name) for name in names} | self.scanning
        if given.condition:
            own = chosen.conditioning(given.frequency)
            self.conditioning.append(ConditioningStep("condition", own))


def find_sources(
    paths: Sequence[str],
    *,
    survey: str | None = None,
    edits: Path | None = None,
    revision: Mapping[str, Any] | None = None,
    migration: bool = False,
) -> Sources:
    """The sources at `paths`: a folder from `analyze`, a job file, or stores.

    Of a job with `for_each`, they are those of the named `survey`, or of the one in that folder.
    With `migration`, they are the job's image gathers, migration velocities and image.
    """
    first = Path(paths[0])
    is_folder = len(paths) == 1 and first.is_dir() and not (first / ROOT).exists()
    job_file = first / JOB_FILE if is_folder else first
    if is_folder and not job_file.exists():
        job_file, survey = Path(absolute(first)).with_name(JOB_FILE), Path(absolute(first)).name
        if not (job_file.is_file() and read_job(job_file).settings.for_each):
            raise InputError(
                f"{first} holds no {JOB_FILE}. Give a folder made by `velflow analyze`, a job "
                "file, or stores: gathers, a velocity field and, if there is one, a stack."
            )
    if len(paths) == 1 and job_file.suffix in (".yaml", ".yml"):
        if edits or revision:
            raise InputError(
                f"{job_file} says which edits to use and how far they reach, so that the page "
                "shows what a run will write. Change its `revise` step, or name the stores instead."
            )
        return _of_job(_chosen(read_job(job_file), survey), migration)
    if survey:
        raise InputError("--survey chooses among those of a job file, so give one of those.")
    if migration:
        raise InputError("--migration is for a job. With stores, name the image gathers instead.")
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


def _of_job(job: Job, migration: bool) -> Sources:
    path = Path(job.path)
    steps = wire(job)
    makers = {step.output: step for step in steps}
    revisions = [step for step in steps if step.entry.step == "revise"]
    if not revisions:
        raise InputError(
            f"{path} has no `revise` step, so a run would ignore the edits. Add one after the "
            f"picking, with `edits: {EDITS_FILE}`, and give it to `stack` as its `picks`."
        )
    # Each step's input, and that one's, and so on.
    chains = {step.name: [each.entry.step for each in _chain(step, makers)] for step in steps}
    on_images = [step for step in revisions if "migration_picks" in chains[step.name]]
    if migration and not on_images:
        raise InputError(
            f"{path} revises no migration velocities. `velflow analyze --migrate` writes a job "
            "that does."
        )
    others = [step for step in revisions if step not in on_images]
    migration = migration or not others
    revise = (on_images if migration else others)[-1]
    edits = _link(revise, "edits")
    if not is_local(edits) or any(map(revise.values.get, PickUnits.model_fields)):
        raise InputError(
            f"In {path}, `revise` must take its edits from a local file, and set none of "
            f"{', '.join(PickUnits.model_fields)}: the viewer saves plain CSV with its units."
        )

    sections = [step for step in steps if step.entry.step == "stack" and step.is_stored]
    stacks = [step for step in sections if ("migrate" in chains[step.name]) == migration]
    recipe, url = _Recipe(), _link(revise)
    if url in makers and not makers[url].is_stored:
        raise InputError(f"In {path}, the viewer needs `{makers[url].name}` to be stored.")
    if url not in makers and stacks:  # the field comes from elsewhere
        url = _link(stacks[-1])
    if migration:
        recipe.add("migration_picks", makers[url].values)
        migrations = [step for step in steps if step.entry.step == "migrate"]
        url = migrations[-1].output if migrations else _link(revise)
    # Stored conditioning is passed by too, so that its settings can be changed.
    while (step := makers.get(url)) and (
        step.traits.makes != "gathers" or step.entry.step == "condition"
    ):
        paths = {link.role: link.url for link in step.links if link.role != INPUT}
        recipe.add(step.entry.step, step.values | paths, step.name)
        url = _link(step)
    if url == _link(revise) or (step and not step.is_stored):
        raise InputError(
            f"{path} does not pick its velocities from stored gathers. Name the stores instead: "
            "`velflow view GATHERS FIELD STACK --edits FILE`."
        )
    stack = stacks[-1] if stacks else None
    link = JobLink(job, stack, frozenset(step.name for step in _chain(stack, makers)))
    compared = {"earlier": link.earlier_stack()}
    for other in (step for step in sections if step not in stacks):
        compared["unmigrated" if migration else "image"] = other.output
    return Sources(
        name=job.survey_name
        or job.settings.name
        or (Path(job.folder).name if path.name == JOB_FILE else job.name),
        gathers=url,
        field=_link(revise),
        stack=stack.output if stack else None,
        job=link,
        compared=tuple((name, url) for name, url in compared.items() if url),
        edits=Path(edits),
        revision=Revision.parse({n: revise.recorded[n] for n in Revision.model_fields}),
        rerun=f"To {'migrate' if migration else 'stack'} with the edits: velflow run {path}",
        reread=lambda: _of_job(_chosen(read_job(path), job.survey_name), migration),
        **recipe.completed(url),
    )


def _chain(step: JobStep | None, makers: Mapping[str, JobStep]) -> Iterator[JobStep]:
    while step:
        yield step
        step = makers.get(_link(step))


def _link(step: JobStep, role: str = INPUT) -> str:
    return next(link.url for link in step.links if link.role == role)


def _steps_back(record: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and parameters of each step in a provenance, from the last to the first."""
    while isinstance(record.get("parameters"), dict):
        inputs = inputs_of(record)
        paths = {each["role"]: each.get("source") for each in inputs if "role" in each}
        yield str(record.get("step")), record["parameters"] | paths
        record = next(iter(inputs), {}).get("provenance") or {}


def _is_set(values: dict[str, Any], name: str) -> bool:
    return values.get(name) is not None and values[name] is not False


def _statics_to_apply(
    values: dict[str, Any], field_url: str, history: Sequence[dict[str, Any]]
) -> tuple[dict[str, Any], str | None]:
    """A recorded `condition`, as far as its statics can be repeated, and a remark if in doubt.

    `history` holds the parameters of the steps that the gathers have had, and the field has not.
    """
    for name, options in _SHIFT_OPTIONS.items():
        is_applied = any(all(x.get(key) == values.get(key) for key in options) for x in history)
        if _is_set(values, name) and is_applied:
            values = values | dict.fromkeys(options)  # the gathers have had this shift
    if not (table := values.get("statics")) or table == FROM_HEADER or not is_local(table):
        return values, None
    places = Path(table), Path(field_url).parent / Path(table).name  # the folder may have moved
    if not (found := next(filter(Path.is_file, places), None)):
        remark = (
            f"The field was picked with the statics of {table}, which is gone: these lack them."
        )
        return values | dict.fromkeys(_SHIFT_OPTIONS["statics"]), remark
    root = Path(field_url, ROOT)
    if root.is_file() and found.stat().st_ctime > root.stat().st_mtime:
        remark = f"{found} is newer than the field, which may have been picked with other statics."
        return values | {"statics": str(found)}, remark
    return values | {"statics": str(found)}, None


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
    steps, history = list(_steps_back(record))[::-1], []
    if is_migrated(opened["gathers"]):  # whose conditioning came before, and may not be repeated
        steps = [(name, values) for name, values in steps if name != "condition"]
    for applied in _steps_back(provenance_of(opened["gathers"])):
        if applied in steps:  # or the statics of conditioned gathers would be applied twice
            steps.remove(applied)
        else:
            history.append(applied[1])
    recipe = _Recipe()
    for name, values in reversed(steps):
        if name == "condition":
            values, remark = _statics_to_apply(values, urls["velocity_field"], history)
            remarks += [remark] if remark else []
        recipe.add(name, values)
        if name in ("demultiple", "model"):
            remarks.append(
                f"The field was picked after `{name}`, which the page does not apply. To see the "
                "same data, give it the gathers that that step wrote."
            )
    is_shifted = any(_is_set(x, name) for _, x in _steps_back(record) for name in _SHIFT_OPTIONS)
    is_shifted &= not is_migrated(opened["gathers"])
    if is_shifted and str(opened["gathers"].attrs.get(DIGEST_KEY)) not in str(record):
        remarks.append(
            "The field was picked from other gathers, after statics. The page may show other "
            "statics, or the same ones twice."
        )
    is_migration = is_migrated(opened["gathers"]) or is_migrated(opened["velocity_field"])
    beside = Path(urls["velocity_field"]).parent if is_local(urls["velocity_field"]) else Path()
    return Sources(
        name=Path(display(urls["gathers"])).parent.name,
        gathers=urls["gathers"],
        field=urls["velocity_field"],
        stack=urls.get("section"),
        edits=edits or beside / (MIGRATION_EDITS_FILE if is_migration else EDITS_FILE),
        revision=revision,
        rerun="To stack with the edits: velflow revise, and then velflow stack",
        reread=lambda: _of_stores(paths, edits, revision),
        remarks=tuple(remarks),
        **recipe.completed(urls["gathers"]),
    )
