"""Bringing a job up to date, or saying what that would take."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from velflow._catalog import load_step
from velflow._errors import (
    FROM_HEADER,
    UNAPPLIED_STATICS,
    InputError,
    RunError,
    VelflowError,
    VelflowWarning,
    heeding,
    is_heeded,
    listed,
    warn,
)
from velflow.engine.progress import running_step
from velflow.figures.job_outline import within_job
from velflow.files.locations import display
from velflow.jobs import backups
from velflow.jobs.job import Job
from velflow.jobs.memory import release_memory
from velflow.jobs.notifications import receiver_problems
from velflow.jobs.outline import outline_of
from velflow.jobs.plan import JobPlan
from velflow.jobs.results import Results, locating_errors
from velflow.jobs.settings import with_settings
from velflow.jobs.stamps import output_stamp
from velflow.jobs.state import State
from velflow.jobs.step_descriptions import Descriptions
from velflow.jobs.step_graph import JobStep, wire
from velflow.jobs.summary import StepSummary, Summary, SurveySummary
from velflow.jobs.surveys import any_survey, surveys_of, vanished_surveys

if TYPE_CHECKING:
    from velflow.steps.common.definition import Outcome

_NAMED_FAILURES = 5
_NOTHING_TO_COMPARE = "There is no earlier version to compare with yet."
_UNCHECKED = (
    "Velocities with `store: false` are not checked for low confidence, picks at a limit or "
    "impossible edits. Store them, to be warned of those."
)


class Observer:
    """Receives a job's progress. Each method is called after the summary has been updated."""

    def expect_work(self, steps: Sequence[str]) -> None:
        """These kinds of step are about to run, so workers can be started now."""

    def planned(self, steps: Sequence[StepSummary]) -> None:
        """One survey's steps have been added to the summary, as pending or up to date."""

    def started(self, step: StepSummary) -> None:
        """A step has begun."""

    def finished(self, step: StepSummary, outcome: Outcome) -> None:
        """A step's output is published and recorded."""

    def survey_ended(self, survey: SurveySummary) -> None:
        """One of the surveys of `for_each` has succeeded or failed."""


def run_job(job: Job, summary: Summary, observer: Observer, *, overwrite: bool = False) -> None:
    """Run the steps that are out of date, on the current cluster, and note them in `summary`.

    With `overwrite`, they may replace stores and files that the job did not make.
    """
    _each_survey(job, summary, observer, lambda one: _run(one, summary, observer, overwrite))


def dry_run_job(job: Job, summary: Summary, observer: Observer, *, overwrite: bool = False) -> None:
    """Note in `summary` what `run_job` would do and how large the stores would be. Writes nothing.

    Each step is built, lazily, on the lazy results before it, so it checks its parameters
    against the data as well.
    """
    summary.state = "planned"
    _each_survey(job, summary, observer, lambda one: _dry_run(one, summary, observer, overwrite))


def _heeded_by(steps: Sequence[JobStep]) -> str | None:
    """How the warning of field statics begins, if every store from the raw gathers gets them."""
    applying = [step for step in steps if step.values.get("statics") == FROM_HEADER]
    lacking: set[str | None] = set()
    for step in steps:
        is_raw = step.entry.step == "ingest" or bool(step.input_makers & lacking)
        if is_raw and step.makes_store and step not in applying:
            lacking.add(step.name)
    on_the_way = {name for step in applying for name in step.input_makers}
    for step in reversed(steps):
        if step.name in on_the_way:
            on_the_way |= step.input_makers
    return UNAPPLIED_STATICS if applying and lacking <= on_the_way else None


def _each_survey(
    job: Job, summary: Summary, observer: Observer, work: Callable[[Job], None]
) -> None:
    """Do `work` for every survey, even if some fail, and then raise for the failures."""
    for text in (*job.warnings, *receiver_problems(job)):
        _warn(summary, text)
    if not job.settings.for_each:
        return work(job)
    surveys = surveys_of(job)
    # Report a mistake in the job file once, and not for each survey.
    wire(any_survey(job), Descriptions(_cached_descriptions(surveys[0])))
    if gone := vanished_surveys(job, surveys):
        _warn(
            summary,
            f"`for_each` no longer finds {listed(gone)}. Their results are left as they were, in "
            f"{job.shorten(job.results)}: move those away if that is meant.",
        )
    summary.surveys = [SurveySummary(one.survey_name or "") for one in surveys]
    failures: list[Exception] = []
    for one, record in zip(surveys, summary.surveys, strict=True):
        record.state = "running"
        try:
            if one.survey and one.survey.fault:
                raise job.document.error(("for_each",), one.survey.fault)
            work(one)
        except Exception as error:
            failures.append(error)
            summary.end_survey(record, error)
        else:
            summary.end_survey(record, None)
        observer.survey_ended(record)
    if failures:
        raise _joined(failures, summary.surveys) from failures[0]


def _cached_descriptions(job: Job) -> dict[str, object]:
    with suppress(VelflowError):  # this survey's fault is reported in its turn
        return State(job).cached_descriptions()
    return {}


def _joined(failures: Sequence[Exception], surveys: Sequence[SurveySummary]) -> VelflowError:
    lines = [f"{survey.name}: {survey.error}" for survey in surveys if survey.error]
    if (more := len(lines) - _NAMED_FAILURES) > 0:
        lines[_NAMED_FAILURES:] = [f"And {more:,} more."]
    kind = InputError if all(isinstance(error, InputError) for error in failures) else RunError
    return kind("\n".join([f"{len(failures):,} of {len(surveys):,} surveys failed.", *lines]))


def _run(job: Job, summary: Summary, observer: Observer, overwrite: bool) -> None:
    state = State(job)
    if state.is_empty:
        observer.expect_work([entry.step for entry in job.entries])
    remembered = state.cached_descriptions()
    descriptions = Descriptions(remembered)
    steps = wire(job, descriptions)
    plan = JobPlan(job, steps, state, overwrite)
    if descriptions.answers != remembered:
        state.cache_descriptions(descriptions.answers)
    if not plan.work:
        with heeding(_heeded_by(steps)):
            _announce(plan, summary, observer)
        return
    observer.expect_work([step.entry.step for step in plan.work])
    with state.locked(), heeding(_heeded_by(steps)):
        plan = JobPlan(job, steps, state, overwrite)  # another run may have just ended
        work, results = _announce(plan, summary, observer), Results(plan)
        # Keep them all now: if this run fails, the next cannot tell that inputs were lost.
        for step in plan.steps_losing_inputs():
            backups.keep_current(step, state, for_good=True)
        most_cmps = 0
        for step, record in work:
            if step.compared_step and not _has_version_to_compare(plan, step, summary):
                record.state, record.reason = "up_to_date", None
                record.notes.append(_NOTHING_TO_COMPARE)
                _mark_as_old(plan, step, summary, record)
                continue
            record.state = "running"
            observer.started(record)
            with running_step(", ".join(filter(None, [record.survey, step.name]))):
                outcome = (_run_step if step.is_stored else _prepare_step)(plan, results, step)
            model, said = load_step(step.entry.step).parameters, results.inherited_warnings(step)
            for text in outcome.warnings:
                if text not in said and not is_heeded(text):
                    summary.warn(with_settings(text, model), record)
            # These apply again if the job is edited, though this step need not run then.
            heeded = [with_settings(text, model) for text in outcome.warnings if is_heeded(text)]
            with locating_errors(job, step):
                state.finish(step.output, output_stamp(step), [*record.warnings, *heeded])
                if keep := plan.versions_to_keep(step):
                    for text in backups.forget_damaged(step, state, keep):
                        _warn(summary, text)
                    backups.prune(step, state, keep)
            _note(record, outcome)
            observer.finished(record, outcome)
            most_cmps = max(most_cmps, outcome.cmp_count)
            release_memory(most_cmps)


def _has_version_to_compare(plan: JobPlan, step: JobStep, summary: Summary) -> bool:
    compared = plan.steps[step.compared_step or ""]
    with locating_errors(plan.job, step):
        for text in backups.forget_damaged(compared, plan.state, 1, thorough=True):
            _warn(summary, text)
    return backups.latest(compared, plan.state) is not None


def _mark_as_old(plan: JobPlan, step: JobStep, summary: Summary, record: StepSummary) -> None:
    """A comparison that cannot be renewed must not pass for a new one, nor repeat its warnings."""
    if (made := plan.state.made(step.output)) and made.stamp == output_stamp(step):
        text = f"{display(step.output)} is of earlier results: no version is left to compare with."
        plan.state.begin(step.output, plan.recipe(step), made.stamp)
        plan.state.finish(step.output, made.stamp, [text])
        _warn(summary, text, record)


def _dry_run(job: Job, summary: Summary, observer: Observer, overwrite: bool) -> None:
    from velflow.steps.common.definition import describe
    from velflow.store.store_plan import plan_store

    state = State(job)
    steps = wire(job, Descriptions(state.cached_descriptions()))
    plan = JobPlan(job, steps, state, overwrite)
    results = Results(plan)
    with heeding(_heeded_by(steps)):
        for step, record in _announce(plan, summary, observer):
            if step.makes_store:
                result = results.build(step)
                _warn_if_unchecked(step)
                record.result = describe(result)
                record.estimated_bytes = plan_store(result).estimated_bytes if step.is_stored else 0


def _announce(
    plan: JobPlan, summary: Summary, observer: Observer
) -> list[tuple[JobStep, StepSummary]]:
    """Fill in the summary's steps, and give those that must run."""
    work, records = [], []
    for decision in plan.decisions:
        step, survey = decision.step, plan.job.survey_name
        output = display(step.output) if step.is_stored else None
        record = StepSummary(step.name, step.entry.step, output, "up_to_date", survey=survey)
        records.append(record)
        if decision.reason:
            record.state, record.reason = "pending", decision.reason
            work.append((step, record))
        elif step.name in plan.edited:
            name = plan.job.shorten(step.output)
            record.notes.append(f"{name} is yours, and is kept. Delete it to have it made anew.")
        elif made := plan.state.made(step.output):
            for text in made.warnings:  # they apply until the result is replaced
                if not is_heeded(text):
                    summary.warn(text, record)
        else:
            record.notes.append(_NOTHING_TO_COMPARE)
    summary.steps += records
    observer.planned(records)
    for decision in plan.decisions:
        if plan.is_edited_and_outdated(decision.step):
            _warn(
                summary,
                f"{plan.job.shorten(decision.step.output)} is kept as you edited it, but it was "
                "not made from the present inputs and values. Move it away to have it made anew.",
            )
    for step, record in work:
        if warning := plan.lost_inputs_warning(step):
            _warn(summary, warning, record)
    return work


def _warn(summary: Summary, text: str, step: StepSummary | None = None) -> None:
    summary.warn(text, step)
    warnings.warn(text, VelflowWarning, stacklevel=2)


def _run_step(plan: JobPlan, results: Results, step: JobStep) -> Outcome:
    from velflow.engine.cached_calls import updating  # slow to import

    state, (sources, parameters) = plan.state, results.arguments(step)
    with locating_errors(plan.job, step):
        overwrite, before = plan.may_replace(step), output_stamp(step)
        if plan.versions_to_keep(step):
            backups.keep_current(step, state)
        is_report = step.entry.step == "report"
        outline = outline_of(plan.job, list(plan.steps.values())) if is_report else None
        state.begin(step.output, plan.recipe(step), before)
        try:
            with updating(state.call_cache(step.output)), within_job(outline):
                return load_step(step.entry.step).run(sources, step.output, parameters, overwrite)
        except BaseException:
            # A file has no provenance, so a later run would take any file there for this one's.
            with suppress(VelflowError):
                if not step.makes_store and output_stamp(step) == before:
                    state.abandon(step.output)
            raise


def _prepare_step(plan: JobPlan, results: Results, step: JobStep) -> Outcome:
    """Check a step that is not stored against the data. The steps that read it do its work."""
    from velflow.steps.common.definition import Outcome, describe
    from velflow.store.provenance import warnings_of

    started = time.perf_counter()
    result = results.build(step)
    plan.state.begin(step.output, plan.recipe(step), None)
    said = (*warnings_of(result), *[_UNCHECKED] * _warn_if_unchecked(step))
    return Outcome("", describe(result), 0, time.perf_counter() - started, warnings=said)


def _warn_if_unchecked(step: JobStep) -> bool:
    """A step's review runs only as its result is written."""
    declared = load_step(step.entry.step)
    if is_unchecked := not step.is_stored and bool(getattr(declared, "review", None)):
        warn(_UNCHECKED)
    return is_unchecked


def _note(record: StepSummary, outcome: Outcome) -> None:
    record.state, record.progress = "done", None
    record.result, record.seconds = outcome.described, round(outcome.seconds, 3)
    record.notes, record.bytes_written = list(outcome.notes), outcome.bytes_written
    record.blocks_computed, record.blocks_reused = outcome.blocks_computed, outcome.blocks_reused
