"""What `analyze` is asked to do, and whether an existing job does just that."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from velflow._errors import FROM_HEADER, InputError, listed
from velflow.files.locations import PathLike, absolute, display, is_http, is_local, joined, tidied
from velflow.files.storage import entry_at
from velflow.formats.segy.source import Source as SourceFile
from velflow.formats.segy.source import find_sources
from velflow.jobs.job import NAME_MARK, Job
from velflow.jobs.settings import as_list
from velflow.jobs.step_graph import JobStep
from velflow.jobs.surveys import surveys_of
from velflow.steps.common.conditioning import Mute
from velflow.steps.common.parameters import Flag, Source, VelocityRange, flag_name
from velflow.steps.common.statics import StaticsOptions
from velflow.steps.common.velocities import PickKind
from velflow.steps.ingest.step import IngestParameters
from velflow.store.folder import Folder
from velflow.store.manifest import ROOT, is_store

JOB_FILE, EDITS_FILE, STATICS_FILE = "job.yaml", "edits.csv", "statics.csv"
MIGRATION_EDITS_FILE = "migration_edits.csv"
_STATICS_WORDS = ("auto", "none", FROM_HEADER)


class _PickingParameters(StaticsOptions, PickKind):
    velocity_range: VelocityRange | None = Field(
        None, description="The velocities to search, in m/s or ft/s. Default: from the data."
    )
    mute: Annotated[Mute | None, Flag("auto|none|CURVE")] = Field(
        None,
        description="The top mute. `auto`, the default, removes the direct wave and the silence "
        "above the first arrivals. A CURVE of OFFSET:TIME,... is used for the direct wave's.",
    )
    statics: Annotated[Source | None, Flag("auto|none|header|TABLE", path=True)] = Field(
        None,
        description="`auto`, the default, corrects for elevations, and finds statics and reversed "
        f"traces where that improves the stack, in {STATICS_FILE}. `header` or a TABLE are applied "
        "instead, as by `condition`.",
    )
    datum: float | None = Field(
        None,
        description="Shift the stack to this elevation. Velocities are picked from a floating "
        "datum near the ground, where the stack stays by default.",
    )
    replacement_velocity: float | None = Field(
        None,
        ge=30,
        description="The velocity between the surface and the datum; by default, as estimated.",
    )
    guide: Source | None = Field(
        None, description="Pick near these velocities: a velocity field or a pick file."
    )
    edits: Annotated[Source | None, Flag("FILE", path=True)] = Field(
        None,
        description=f"A pick file that the velocities must pass through. Default: {EDITS_FILE} in "
        "the folder, which starts empty.",
    )
    migrate: bool = Field(
        False,
        description="Also migrate the gathers and pick them again, for velocities that are free of "
        "dip, in migration_picks.zarr, and an image, in image.zarr and image.sgy.",
    )
    cmp_spacing: float | None = Field(
        None,
        gt=0,
        description="For --migrate on a line whose positions are missing or wrong, the distance "
        "from one CMP number to the next, in m or ft.",
    )
    each: bool = Field(
        False,
        description="Take each file, or folder, for a survey of its own, with its results in "
        "FOLDER/NAME.",
    )

    @field_validator("mute", mode="wrap")
    @classmethod
    def _is_a_word_or_a_curve(cls, value: Any, as_curve: Callable[[Any], Any]) -> Any:
        """`auto` becomes None, and `none` a curve without points."""
        is_word = isinstance(value, str | bool) and ":" not in str(value)
        if not is_word:
            return as_curve(value)
        if str(value).lower() not in ("auto", "none"):
            raise ValueError("give auto, none, or pairs of OFFSET:TIME, as in 100:0.2,3000:2.1")
        return None if value.lower() == "auto" else ()

    @field_validator("statics", "guide", "edits")
    @classmethod
    def _is_a_path(cls, value: Any) -> Any:
        if not isinstance(value, str | None):
            raise ValueError("a job file needs a path: store this with velflow.write first")
        return value

    @model_validator(mode="after")
    def _options_have_their_flags(self) -> Self:
        if self.velocity_kind and self.guide is None:
            raise ValueError("--velocity-kind can apply only with --guide")
        if self.cmp_spacing and not self.migrate:
            raise ValueError("--cmp-spacing can apply only with --migrate")
        return self

    @model_validator(mode="after")
    def _options_have_statics(self) -> Self:
        given = self.given_statics
        if (given is None and self.statics_sign != "add") or (
            self.station_words and not self.table
        ):
            raise ValueError("--statics-sign and --station-words apply only to given --statics")
        return self

    @property
    def finds_statics(self) -> bool:
        return self.statics in (None, "auto")

    @property
    def given_statics(self) -> str | None:
        """`header`, or the path of a table."""
        return None if self.statics in ("auto", "none") else self.statics

    @property
    def table(self) -> str | None:
        return None if self.statics in _STATICS_WORDS else self.statics

    def further_inputs(self) -> dict[str, Any]:
        return {k: v for k, v in super().further_inputs().items() if k != "statics" or self.table}


class AnalyzeParameters(_PickingParameters, IngestParameters):
    """The parameters of `ingest`, and the few that steer the picking."""


# The step of the job that takes each of these. The others are `ingest`'s.
_TAKEN_BY = {
    "velocity_range": "autopick",
    "mute": "condition",
    "statics": "condition",
    "statics_sign": "condition",
    "station_words": "condition",
    "replacement_velocity": "condition",
    "datum": "stack",
    "guide": "autopick",
    "velocity_kind": "autopick",
    "edits": "revise",
    "cmp_spacing": "migrate",
}


@dataclass(frozen=True)
class Request:
    """`files` and `folder` are as the user gave them, and so relative to the working directory."""

    files: tuple[str, ...]
    folder: str
    parameters: AnalyzeParameters

    @classmethod
    def of(
        cls, files: PathLike | Sequence[PathLike], folder: PathLike, values: Mapping[str, Any]
    ) -> Request:
        """The request, once all that it names is found to be there."""
        parameters = AnalyzeParameters.parse(values)
        named: list[Any] = list(files) if isinstance(files, list | tuple) else [files]
        if not named or not all(isinstance(file, str | os.PathLike) for file in named):
            raise InputError("Give the SEG-Y, SU or SEG-2 files as paths, URLs or globs.")
        if not os.fspath(folder) or is_http(os.fspath(folder)):
            raise InputError("Give a folder for the results: a path, or an object store's URL.")
        path = str(Path(tidied(folder)).expanduser()) if is_local(folder) else tidied(folder)
        if entry_at(path) in ("file", "other") or entry_at(joined(path, ROOT)):
            raise InputError(
                f"{display(path)} is a file or a store: name a folder for the results."
            )
        request = cls(tuple(map(os.fspath, named)), path, parameters)
        if not parameters.each:
            find_sources(request.files)
        named = [parameters.guide, parameters.edits, parameters.table]
        for url in (x for x in named if x and NAME_MARK not in x):
            if Folder(url).is_file() or not is_store(Folder(url)):
                SourceFile.find(url)
        for pattern in (x for x in parameters.geometry or () if NAME_MARK not in x):
            find_sources([pattern])
        return request

    @property
    def job_path(self) -> str:
        return joined(self.folder, JOB_FILE)

    @property
    def ingest_values(self) -> dict[str, Any]:
        """The parameters of `ingest` that are not at their defaults, as the job file has them."""
        values = self.parameters.model_dump(
            mode="json", include=set(IngestParameters.model_fields), exclude_defaults=True
        )
        if files := self.parameters.geometry:
            values["geometry"] = [self.path_for_job(file, pattern=True) for file in files]
        return values

    def path_for_job(self, given: str, *, pattern: bool = False) -> str:
        """How the job file names a path or, as a `pattern`, a glob.

        What lies in the folder moves with it, and the rest is absolute. The last name is kept
        even if it is a link, since with `for_each` it names the survey.
        """
        if not is_local(given):
            inside = given.removeprefix(f"{self.folder}/")
            return given if inside == given else f"./{inside}"
        path = Path(given.removeprefix("file://")).expanduser()
        is_glob = pattern and glob.has_magic(str(path)) and not os.path.lexists(path)
        root = next(p for p in (*path.parents, path) if not (is_glob and glob.has_magic(str(p))))
        rest, root, home = path.relative_to(root), root.resolve(), absolute(self.folder)
        is_inside = is_local(home) and root.is_relative_to(home)
        text = f"./{root.relative_to(home)}" if is_inside else str(root)
        text = (glob.escape(text) if is_glob else text).removesuffix("/.").rstrip("/")
        return f"{text}/{rest}" + "/" * (is_glob and given.endswith("/"))

    def differences(self, job: Job, steps: Sequence[JobStep], wanted: Job) -> list[str]:
        """What this asks for and `job`, with its `steps`, does not do. `wanted` reads the files."""
        if self.parameters.each != bool(job.settings.for_each):
            return [f"it was {'not ' * self.parameters.each}written with --each"]
        asked, read = files_of(wanted), files_of(job)
        found = []
        if new := [display(url) for url in asked if url not in read]:
            found.append(f"it does not read {listed(new)}")
        if more := [display(url) for url in read if url not in asked]:
            found.append(f"it also reads {listed(more)}")
        if self.parameters.migrate and all(step.entry.step != "migrate" for step in steps):
            found.append("it has no `migrate` step, unlike --migrate")
        return [*found, *self._other_values(job, steps)]

    def _other_values(self, job: Job, steps: Sequence[JobStep]) -> Iterator[str]:
        recorded, paths = self.parameters.recorded(), self.parameters.further_inputs()
        for name in (name for name in _TAKEN_BY | self.ingest_values if name in recorded | paths):
            asked = paths.get(name, recorded.get(name))
            step = next((s for s in steps if s.entry.step == _TAKEN_BY.get(name, "ingest")), None)
            entry = step and next(entry for entry in job.entries if entry.name == step.name)
            written = entry.values.get(name) if entry else None
            if name == "geometry":
                asked, own = (
                    _files_named(job, x) for x in (self.ingest_values[name], as_list(written) or ())
                )
                is_same = asked.keys() == own.keys()
            elif name in paths:
                is_same = written is not None and job.locate(written) == absolute(paths[name])
            elif name == "statics" and asked in ("auto", "none"):
                finds = any(each.entry.step == "statics" for each in steps)
                is_same = finds if asked == "auto" else written is None
            elif name == "statics_sign" and name not in self.parameters.model_fields_set:
                is_same = True
            elif name == "velocity_range":  # an end that is left open was measured
                ends = (step and step.recorded.get(name)) or (None, None)
                is_same = all(a in (None, b) for a, b in zip(asked or (), ends, strict=False))
            elif name == "mute" and not asked:  # a measured mute may have been edited or removed
                values = step.recorded if step else {}
                is_same = asked is None or not (values.get(name) or values.get("mute_silence"))
                if not (is_same or written):
                    yield "it has `mute_silence`, unlike --mute none"
                    continue
            else:
                is_same = asked is None or (step is not None and step.recorded.get(name) == asked)
            if not is_same:
                has = f"`{name}: {written}`" if isinstance(written, str) else f"another `{name}`"
                has = f"no `{name}`" if written is None else has
                if name == "statics" and any(each.name == written for each in steps):
                    has = f"a step `{written}` that finds the statics from the data"
                yield f"it has {has}, unlike {flag_name(name)}" + f" {asked}" * (name == "statics")


def files_of(job: Job) -> dict[str, None]:
    """The files that the job reads or, with `for_each`, the surveys; in order."""
    if job.settings.for_each:
        surveys = (one.survey for one in surveys_of(job) if one.survey)
        return dict.fromkeys(url for survey in surveys for url in survey.inputs or [survey.name])
    return _files_named(job, job.inputs)


def _files_named(job: Job, patterns: Sequence[str]) -> dict[str, None]:
    urls = []
    for pattern in (job.locate(text, pattern=True) for text in patterns):
        try:
            urls += [source.url for source in find_sources([pattern])]
        except InputError:  # it has gone, and so is not among those asked for
            urls.append(pattern)
    return dict.fromkeys(urls)
