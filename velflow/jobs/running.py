"""Bringing a job up to date, or saying what that would take."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from velflow._catalog import load_step
from velflow._errors import InputError, RunError, VelflowError
from velflow.files.locations import display
from velflow.jobs.descriptions import Descriptions, parameters_of
from velflow.jobs.job import Job
from velflow.jobs.plan import JobPlan
from velflow.jobs.settings import first_named, with_keys
from velflow.jobs.stamps import output_stamp
from velflow.jobs.state import State
from velflow.jobs.summary import StepSummary, Summary
from velflow.jobs.wiring import JobStep, wire
from velflow.steps.common.parameters import Parameters

if TYPE_CHECKING:
    from velflow.steps.common.definition import Outcome


class Observer:
    """Is told how a job goes, each time after its summary has been brought up to date."""

    def expect_work(self, steps: Sequence[str]) -> None:
        """These kinds of step are about to run: it is time to start what they will need."""

    def planned(self) -> None:
        """Every step is in the summary, pending or up to date."""

    def started(self, step: StepSummary) -> None:
        """A step has begun."""

    def finished(self, step: StepSummary, outcome: Outcome) -> None:
        """A step's output is published and recorded."""


def run_job(job: Job, summary: Summary, observer: Observer, *, overwrite: bool = False) -> None:
    """Run the steps that are out of date, on the current cluster, and note them in `summary`.

    With `overwrite`, they may replace stores and files that the job did not make.
    """
    state = State(job)
    if state.is_empty:
        observer.expect_work([entry.step for entry in job.entries])
    remembered = state.remembered_answers()
    descriptions = Descriptions(remembered)
    steps = wire(job, descriptions)
    plan = JobPlan(job, steps, state, overwrite)
    if descriptions.answers != remembered:
        state.remember_answers(descriptions.answers)
    if not plan.work:
        _announce(plan, summary, observer)
        return
    observer.expect_work([step.entry.step for step in plan.work])
    with state.locked():
        plan = JobPlan(job, steps, state, overwrite)  # another run may have just ended
        for step, account in _announce(plan, summary, observer):
            account.state = "running"
            observer.started(account)
            with _blaming(job, step):
                outcome = _run_step(plan, state, step)
            _note(account, outcome)
            observer.finished(account, outcome)


def rehearse_job(
    job: Job, summary: Summary, observer: Observer, *, overwrite: bool = False
) -> None:
    """Note in `summary` what `run_job` would do and how large the stores would be. Writes nothing.

    Each step is built, lazily, on the lazy results before it, so it checks its parameters
    against the data as well.
    """
    state = State(job)
    plan = JobPlan(job, wire(job, Descriptions(state.remembered_answers())), state, overwrite)
    lazy: dict[str, Any] = {}
    for step, account in _announce(plan, summary, observer):
        if step.makes_store:
            with _blaming(job, step):
                lazy[step.output] = _estimate(plan, step, lazy, account)
    summary.state = "planned"


def _announce(
    plan: JobPlan, summary: Summary, observer: Observer
) -> list[tuple[JobStep, StepSummary]]:
    """Fill in the summary's steps, and give those that must run."""
    work = []
    for decision in plan.decisions:
        step = decision.step
        account = StepSummary(step.name, step.entry.step, display(step.output), "up_to_date")
        summary.steps.append(account)
        if decision.reason:
            account.state, account.reason = "pending", decision.reason
            work.append((step, account))
    observer.planned()
    return work


def _run_step(plan: JobPlan, state: State, step: JobStep) -> Outcome:
    overwrite, before = plan.may_replace(step), output_stamp(step)
    state.begin(step.output, plan.recipe(step), before)
    try:
        outcome = load_step(step.entry.step).run(
            plan.urls(step), step.output, _parameters(plan, step, {}), overwrite
        )
    except BaseException:
        # A file has no provenance by which to know it later, so the claim on it must not linger.
        with suppress(VelflowError):
            if not step.makes_store and output_stamp(step) == before:
                state.abandon(step.output)
        raise
    state.finish(step.output, output_stamp(step))
    return outcome


def _estimate(plan: JobPlan, step: JobStep, lazy: Mapping[str, Any], account: StepSummary) -> Any:
    from velflow.steps.common.definition import StoreStep, describe
    from velflow.store.chunking import plan_store

    declared = load_step(step.entry.step)
    assert isinstance(declared, StoreStep)
    sources = [lazy.get(url, url) for url in plan.urls(step)]
    result = declared.build(sources, _parameters(plan, step, lazy))
    account.result, account.estimated_bytes = describe(result), plan_store(result).estimated_bytes
    return result


def _parameters(plan: JobPlan, step: JobStep, lazy: Mapping[str, Any]) -> Parameters:
    paths = {x.role: lazy.get(x.url, x.url) for x in step.links if x.role in step.traits.paths}
    return parameters_of(step.entry.step, step.values | paths, plan.job.document, step.entry.place)


def _note(account: StepSummary, outcome: Outcome) -> None:
    account.state, account.progress = "done", None
    account.result, account.seconds = outcome.described, round(outcome.seconds, 3)
    account.bytes_written = outcome.bytes_written
    account.blocks_computed, account.blocks_reused = outcome.blocks_computed, outcome.blocks_reused


@contextmanager
def _blaming(job: Job, step: JobStep) -> Iterator[None]:
    """Put the step's name and line before its error, and speak of keys in place of flags."""
    try:
        yield
    except (InputError, RunError) as error:
        message = with_keys(str(error), load_step(step.entry.step).parameters)
        where = job.document.where((*step.entry.place, first_named(message, step.values)))
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind(f"{where}, step `{step.name}`: {message}") from error
