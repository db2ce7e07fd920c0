"""The verdict on a job's velocities, as `analyze`, `run` and a notebook print it."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Collection, Sequence
from functools import partial
from itertools import takewhile

from velflow._errors import listed
from velflow.figures.chapter import Advice
from velflow.figures.trust import percentage
from velflow.figures.verdict import Verdict
from velflow.jobs.job import Job
from velflow.jobs.outline import outline_of
from velflow.jobs.state import remembered_verdict
from velflow.jobs.step_graph import wire
from velflow.steps.common.fields import is_calibrated
from velflow.store.open_store import open_store

_PLACES_NAMED = 3
_WIDTH = 100


def verdict_lines(job: Job, field: str) -> list[str]:
    """On the store `field` of one survey's job; and then, after a blank line, where to look."""
    revised = [x.output for x in wire(job) if x.entry.step == "revise" and x.is_stored]
    fields = [field, *(url for url in revised if url != field)]
    return remembered_verdict(job, fields, partial(_verdict, fields, job.survey_name, job))


def brief_verdict(job: Job, field: str) -> list[str]:
    """The `verdict_lines` without where to look."""
    return list(takewhile(bool, verdict_lines(job, field)))


def verdict_on_changes(job: Job, ran: Collection[str]) -> list[str]:
    """The `brief_verdict` on the last calibrated field of the steps that `ran`, if there is one."""
    fields = [x for x in wire(job) if x.name in ran and x.traits.makes == "velocity_field"]
    for at, step in reversed(list(enumerate(fields))):
        if step.is_stored and is_calibrated(open_store(step.output)):
            later = listed([f"`{each.name}`" for each in fields[at + 1 :]])
            scope = f"This judges the velocities of `{step.name}`, and not those of {later}:"
            return [scope] * (step is not fields[-1]) + brief_verdict(job, step.output)
    return []


def _verdict(fields: Sequence[str], name: str | None = None, job: Job | None = None) -> list[str]:
    field, *others = map(open_store, fields)
    if "confidence" not in field:
        return []
    verdict = Verdict(field, outline_of(job, wire(job)) if job else None, others)
    if name:
        return [f"{name}: {_in_one_line(verdict)}"]
    lines = [f"{verdict.grade[1]}.", *_wrapped(" ".join(verdict.sentences()), "")]
    lines += [line for alert in verdict.alerts() for line in _explained(alert, "")]
    places = verdict.where_to_look(_PLACES_NAMED)
    lines += ["", "Where to look:"] * bool(places)
    return lines + [x for at, place in enumerate(places, 1) for x in _explained(place, f"{at}. ")]


def _in_one_line(verdict: Verdict) -> str:
    trust = verdict.trust
    said = [f"{percentage(trust.share)} can be trusted."] * verdict.is_calibrated
    said += [f"Edited: {percentage(trust.edited_share)}."] * bool(trust.edited_share)
    said.append(f"{verdict.grade[1]}.")
    for check in verdict.stakes.checks[:1]:
        said += [
            f"Main doubt: {verdict.cause_words(check)[0]} {check.where}.",
            verdict.start(check),
        ]
    return " ".join(said)


def _explained(advice: Advice, number: str) -> list[str]:
    commands = [f"     {command}" for command in advice.commands]
    return [f"{number}{advice.heading}:", *_wrapped(advice.text, "   "), *commands]


def _wrapped(text: str, indent: str) -> list[str]:
    # No line breaks inside code, so that it can be copied; nor before a unit.
    joined_up = re.sub(r"`.*?`|\d s\b", lambda code: code[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(joined_up, _WIDTH - len(indent), break_on_hyphens=False)
    return [indent + line.replace("\0", " ") for line in lines]
