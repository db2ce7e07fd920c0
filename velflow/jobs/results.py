"""What a job's steps read: stores and files by their paths, and other results as lazy datasets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from velflow._catalog import load_step
from velflow._errors import InputError, RunError
from velflow.jobs import backups
from velflow.jobs.job import Job
from velflow.jobs.plan import JobPlan
from velflow.jobs.settings import first_named, with_keys
from velflow.jobs.stamps import output_stamp
from velflow.jobs.step_descriptions import parameters_of
from velflow.jobs.step_graph import JobStep
from velflow.steps.common.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr


class Results:
    """The results of one run's steps, for the steps that read them.

    A step that has been built here is read as its lazy dataset: every step of a dry run, and in
    any run those with `store: false`.
    """

    def __init__(self, plan: JobPlan) -> None:
        self._plan = plan
        self._lazy: dict[str, xr.Dataset] = {}

    def build(self, step: JobStep) -> xr.Dataset:
        """The step's lazy result."""
        from velflow.steps.common.definition import StoreStep

        if step.output not in self._lazy:
            declared, (sources, parameters) = load_step(step.entry.step), self.arguments(step)
            assert isinstance(declared, StoreStep)
            with locating_errors(self._plan.job, step):
                self._lazy[step.output] = declared.build(sources, parameters)
            self._lazy[step.output].encoding["name"] = step.name
        return self._lazy[step.output]

    def inherited_warnings(self, step: JobStep) -> set[str]:
        """The warnings that the step's result repeats from the unstored steps that it reads."""
        from velflow.store.provenance import warnings_of

        lazy = [self._lazy[link.url] for link in step.links if link.url in self._lazy]
        return {text for dataset in lazy for text in warnings_of(dataset)}

    def arguments(self, step: JobStep) -> tuple[list[Any], Parameters]:
        """The step's sources and parameters."""
        for link in step.links:
            if link.maker and not self._plan.steps[link.maker].is_stored:
                self.build(self._plan.steps[link.maker])
        sources: list[Any] = [self._lazy.get(url, url) for url in self._plan.urls(step)]
        if step.compared_step:
            sources.insert(
                0, backups.latest(self._plan.steps[step.compared_step], self._plan.state)
            )
        paths: dict[str, Any] = {
            link.role: self._lazy.get(link.url, link.url)
            for link in step.links
            if link.role in step.traits.paths
        }
        for link in (x for x in step.links if x.maker and x.role in paths):
            maker = self._plan.steps[link.maker or ""]
            if not maker.makes_store and output_stamp(maker) is None:
                paths[link.role] = None  # a dry run has not made that file
        paths |= {
            role: self._plan.urls(step, role) for role in step.traits.repeated if role in paths
        }
        entry, document = step.entry, self._plan.job.document
        return sources, parameters_of(entry.step, step.values | paths, document, entry.place)


@contextmanager
def locating_errors(job: Job, step: JobStep) -> Iterator[None]:
    """Prefix an error with the step's name and line, and spell its flags as job keys."""
    try:
        yield
    except (InputError, RunError) as error:
        message = with_keys(str(error), load_step(step.entry.step).parameters)
        where = job.document.where((*step.entry.place, first_named(message, step.values)))
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind(f"{where}, step `{step.name}`: {message}") from error
