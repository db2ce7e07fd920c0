"""Checking a job's steps, and joining each to what it reads and writes."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from velflow.files.locations import absolute
from velflow.jobs.document import Place, key_name
from velflow.jobs.job import Entry, Job
from velflow.jobs.settings import Storage, as_list, parse_at
from velflow.jobs.step_descriptions import STEP_KEYS, Descriptions, Traits

#: The role of a step's own inputs. A further input's role is the name of its parameter.
INPUT = "input"


@dataclass(frozen=True)
class Link:
    """Something that a step reads: the output of the step `maker`, or else a path from outside.

    `is_pattern` marks files for the step to open itself, which a glob may name.
    """

    role: str
    url: str
    place: Place
    maker: str | None = None
    is_pattern: bool = False
    hint: str = ""


@dataclass(frozen=True)
class JobStep:
    """A checked step. `values` are its parameters as written, and `recorded` as parsed.

    If its result is not stored, `output` only names it, in links and in the job's state.
    """

    entry: Entry
    traits: Traits
    links: tuple[Link, ...]
    output: str
    values: dict[str, Any]
    recorded: dict[str, Any]
    storage: Storage

    @property
    def name(self) -> str:
        return self.entry.name

    @property
    def is_stored(self) -> bool:
        return self.storage.store

    @property
    def input_makers(self) -> set[str | None]:
        """The names of the steps that make its own inputs, with None for any from outside."""
        return {link.maker for link in self.links if link.role == INPUT}

    @property
    def compared_step(self) -> str | None:
        """For a `compare` with one input, the step that it compares with its earlier version."""
        return (
            self.links[0].maker if self.entry.step == "compare" and len(self.links) == 1 else None
        )

    @property
    def makes_store(self) -> bool:
        return self.traits.makes != "files"


def wire(job: Job, descriptions: Descriptions | None = None) -> list[JobStep]:
    """The job's steps, or a `JobError` for the first mistake. No input or output is opened."""
    descriptions = descriptions or Descriptions()
    steps: list[JobStep] = []
    for entry in job.entries:
        traits = descriptions.traits(entry.step)
        values = {key: value for key, value in entry.values.items() if key not in STEP_KEYS}
        recorded = descriptions.recorded(entry, values, job.document)
        links = list(_inputs(job, entry, traits, steps))
        # A word such as `statics: header` is recorded, and names no file.
        for role in (x for x in traits.paths if values.get(x) is not None and x not in recorded):
            place: Place = (*entry.place, role)
            if role in traits.repeated:
                named = enumerate(as_list(values[role]))
                links += [_link(job, role, x, (*place, at), steps, True) for at, x in named]
            else:
                links.append(_link(job, role, values[role], place, steps))
        storage = _storage(job, entry, traits)
        output = _output(job, entry, traits, storage)
        steps.append(JobStep(entry, traits, tuple(links), output, values, recorded, storage))
    _check_apart(job, steps)
    _check_unstored_are_read(job, steps)
    _check_comparisons(job, steps)
    if job.inputs and not any(x.place[0] == "inputs" for x in outside_links(steps)):
        key = "for_each" if job.survey else "inputs"
        raise job.document.error((key,), f"No step reads `{key}`: each names its own `input`.")
    return steps


def outside_links(steps: Sequence[JobStep]) -> list[Link]:
    """What the steps read that none of them makes."""
    return [link for step in steps for link in step.links if link.maker is None]


def _inputs(job: Job, entry: Entry, traits: Traits, above: Sequence[JobStep]) -> Iterator[Link]:
    place: Place = (*entry.place, INPUT)
    named = as_list(entry.values.get(INPUT))
    if named is None:
        named, place = _default_inputs(job, entry, traits, above)
    if not isinstance(named, list) or not named or (len(named) > 1 and not traits.many):
        wanted = "one input or a list of them" if traits.many else "one input"
        raise job.document.error(place, f"`{entry.step}` takes {wanted}.")
    made = {step.name: step.traits.makes for step in above}
    for index, name in enumerate(named):
        link = _link(job, INPUT, name, (*place, index), above, traits.reads == "files")
        if link.maker and not _fits(made[link.maker], traits.reads):
            raise job.document.error(
                link.place,
                f"`{entry.step}` reads {_in_words(traits.reads)}, but `{link.maker}` makes "
                f"{_in_words(made[link.maker])}.",
            )
        yield link


def _default_inputs(
    job: Job, entry: Entry, traits: Traits, above: Sequence[JobStep]
) -> tuple[list[str], Place]:
    """The one step above that fits. Choosing among several would be a guess."""
    wanted = _in_words(traits.reads)
    fitting = [step.name for step in above if _fits(step.traits.makes, traits.reads)]
    if traits.reads != "files":
        if len(fitting) > 1 and not traits.many:
            raise job.document.error(
                entry.place,
                f"More than one step above makes {wanted}. Say which `{entry.name}` is to read: "
                + " or ".join(f"`input: {name}`" for name in fitting)
                + ".",
            )
        if fitting:
            return fitting, entry.place
        if any(step.traits.reads == "files" for step in above):
            raise job.document.error(
                entry.place,
                f"`{entry.step}` reads {wanted}, which no step above it makes. Add one that does, "
                "or give a path as its `input`.",
            )
    if not job.inputs:
        raise job.document.error(
            entry.place, f"`{entry.step}` reads {wanted}: give the job `inputs`, or it an `input`."
        )
    return list(job.inputs), ("inputs",)


def _link(
    job: Job, role: str, text: Any, place: Place, above: Sequence[JobStep], pattern: bool = False
) -> Link:
    if not isinstance(text, str) or not text:
        raise job.document.error(place, "Give the name of a step above, or a path.")
    url = job.locate(text, pattern=pattern)
    for step in above:
        if key_name(text) == key_name(step.name) or url == step.output:
            return Link(role, step.output, place, step.name)
    if place[0] != "inputs" and text in (entry.name for entry in job.entries):
        raise job.document.error(
            place,
            f"`{text}` is not above this step, and steps run in order. For a path, write ./{text}.",
        )
    nearest = difflib.get_close_matches(text, [step.name for step in above], n=1)
    hint = f" Did you mean the step `{nearest[0]}`?" if nearest else ""
    return Link(role, url, place, is_pattern=pattern, hint=hint)


def _storage(job: Job, entry: Entry, traits: Traits) -> Storage:
    given = {key: entry.values.get(key) for key in Storage.model_fields}
    storage = parse_at(Storage, given, job.document, entry.place)
    if not storage.store and traits.makes == "files":
        raise job.document.error(
            (*entry.place, "store"), f"`{entry.step}` writes a file: leave `store` out."
        )
    for key in ("output", "keep"):
        if not storage.store and entry.values.get(key) not in (None, "0"):
            raise job.document.error(
                (*entry.place, key),
                f"With `store: false` nothing is written. Leave out either that or `{key}`.",
            )
    return storage


def _output(job: Job, entry: Entry, traits: Traits, storage: Storage) -> str:
    given, place = entry.values.get("output"), (*entry.place, "output")
    if not storage.store:
        return job.locate(f"{job.results}/{entry.name} (not stored)")
    if given is None and traits.makes != "files":
        return job.locate(f"{job.results}/{entry.name}.zarr")
    if not isinstance(given, str) or not given:
        raise job.document.error(place, f"`{entry.step}` needs an `output`: the path to write.")
    return job.locate(given)


def _check_apart(job: Job, steps: Sequence[JobStep]) -> None:
    """No output may take the place of another, of an input, or of the job's own files."""
    for index, step in enumerate(steps):
        place, shown = (*step.entry.place, "output"), job.shorten(step.output)
        for other in steps[:index]:
            if _holds(other.output, step.output) or _holds(step.output, other.output):
                raise job.document.error(
                    place, f"{shown} clashes with the output of `{other.name}`. Choose another."
                )
        if _holds(step.output, job.results) or step.output == absolute(job.document.url):
            raise job.document.error(
                place, f"{shown} is the job's own file or folder. Choose another output."
            )
        for pattern in job.settings.for_each:
            if _matches(step.output, job.locate(pattern, pattern=True)):
                raise job.document.error(
                    place, f"`for_each` would take {shown} for a survey. Make it match less."
                )
        for link in outside_links(steps):
            matches = link.is_pattern and _matches(step.output, link.url)
            if matches or _holds(link.url, step.output) or _holds(step.output, link.url):
                raise job.document.error(
                    place,
                    f"{shown} would also be an input ({job.document.where(link.place)}), and a "
                    "step reads only what is made above it. Choose another output.",
                )


def _check_unstored_are_read(job: Job, steps: Sequence[JobStep]) -> None:
    read = {link.maker for step in steps for link in step.links}
    for step in steps:
        if not step.is_stored and step.name not in read:
            raise job.document.error(
                (*step.entry.place, "store"),
                f"`{step.name}` is not stored and no step reads it, so it would do nothing. "
                f"Give a later step `input: {step.name}`, or leave `store` out.",
            )


def _check_comparisons(job: Job, steps: Sequence[JobStep]) -> None:
    stored = [step.name for step in steps if step.is_stored]
    for step in steps:
        count = len(step.links)
        if step.entry.step == "compare" and count != 2 and step.compared_step not in stored:
            raise job.document.error(
                (*step.entry.place, INPUT),
                "As its `input`, `compare` takes two velocity fields, or one stored step above, "
                "to compare with that step's earlier version.",
            )


def _holds(outer: str, inner: str) -> bool:
    return f"{inner}/".startswith(f"{outer}/")


def _matches(url: str, pattern: str) -> bool:
    if "**" in pattern:
        return fnmatchcase(url, pattern.replace("**/", "*"))
    return url.count("/") == pattern.count("/") and fnmatchcase(url, pattern)


def _fits(makes: str, reads: str) -> bool:
    return makes == reads or ("any" in (makes, reads) and "files" not in (makes, reads))


def _in_words(kind: str) -> str:
    words = {"any": "a store", "files": "files", "gathers": "gathers"}
    return words.get(kind, f"a store of the kind {kind}")
