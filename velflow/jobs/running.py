"""Bringing a job up to date, or saying what that would take."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from velflow._catalog import load_step
from velflow._errors import VelflowError
from velflow.files.locations import display
from velflow.jobs.descriptions import Descriptions
from velflow.jobs.job import Job
from velflow.jobs.plan import JobPlan
from velflow.jobs.results import Results, blaming
from velflow.jobs.stamps import output_stamp
from velflow.jobs.state import State
from velflow.jobs.summary import StepSummary, Summary
from velflow.jobs.wiring import JobStep, wire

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
        results = Results(plan)
        for step, account in _announce(plan, summary, observer):
            account.state = "running"
            observer.started(account)
            outcome = (_run_step if step.is_stored else _prepare_step)(plan, state, results, step)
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
    results = Results(plan)
    for step, account in _announce(plan, summary, observer):
        if step.makes_store:
            _estimate(results, step, account)
    summary.state = "planned"


def _announce(
    plan: JobPlan, summary: Summary, observer: Observer
) -> list[tuple[JobStep, StepSummary]]:
    """Fill in the summary's steps, and give those that must run."""
    work = []
    for decision in plan.decisions:
        step = decision.step
        output = display(step.output) if step.is_stored else None
        account = StepSummary(step.name, step.entry.step, output, "up_to_date")
        summary.steps.append(account)
        if decision.reason:
            account.state, account.reason = "pending", decision.reason
            work.append((step, account))
    observer.planned()
    return work


def _run_step(plan: JobPlan, state: State, results: Results, step: JobStep) -> Outcome:
    sources, parameters = results.arguments(step)
    with blaming(plan.job, step):
        overwrite, before = plan.may_replace(step), output_stamp(step)
        state.begin(step.output, plan.recipe(step), before)
        try:
            outcome = load_step(step.entry.step).run(sources, step.output, parameters, overwrite)
        except BaseException:
            # A file has no provenance by which to know it later, so the claim must not linger.
            with suppress(VelflowError):
                if not step.makes_store and output_stamp(step) == before:
                    state.abandon(step.output)
            raise
        state.finish(step.output, output_stamp(step))
    return outcome


def _prepare_step(plan: JobPlan, state: State, results: Results, step: JobStep) -> Outcome:
    """Check a step that is not stored against the data. The steps that read it do its work."""
    from velflow.steps.common.definition import Outcome, describe

    started = time.perf_counter()
    described = describe(results.build(step))
    state.begin(step.output, plan.recipe(step), None)
    state.finish(step.output, output_stamp(step))
    return Outcome("", described, 0, time.perf_counter() - started)


def _estimate(results: Results, step: JobStep, account: StepSummary) -> None:
    from velflow.steps.common.definition import describe
    from velflow.store.chunking import plan_store

    result = results.build(step)
    account.result = describe(result)
    account.estimated_bytes = plan_store(result).estimated_bytes if step.is_stored else 0


def _note(account: StepSummary, outcome: Outcome) -> None:
    account.state, account.progress = "done", None
    account.result, account.seconds = outcome.described, round(outcome.seconds, 3)
    account.bytes_written = outcome.bytes_written
    account.blocks_computed, account.blocks_reused = outcome.blocks_computed, outcome.blocks_reused
