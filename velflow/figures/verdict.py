"""Whether a velocity field is good, and where to look: in words, for the report and `analyze`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import xarray as xr

from velflow.figures.chapter import Advice
from velflow.figures.doubts import Doubts, cause_of
from velflow.figures.job_outline import JobOutline
from velflow.figures.places import name_place
from velflow.figures.remedies import Remedies
from velflow.figures.report_text import warnings_behind
from velflow.figures.stakes import Check, Stakes
from velflow.figures.trust import Trust, percentage
from velflow.operators.velocity.doubt import TOLERANCE, TRUSTED, Doubt
from velflow.steps.common.fields import has_doubt, impossible_edits, is_calibrated
from velflow.steps.common.spans import time_span
from velflow.store.manifest import DIGEST_KEY
from velflow.store.provenance import is_migrated, steps_behind

# Shares of the core of a survey; see `Stakes.core_share`.
_GOOD, _MOSTLY, _FAIR, _SOME = 0.8, 0.5, 0.35, 0.1
_MOST_EDITS_NAMED, _MOST_BLANKS = 5, 2
_IF_NONE_EXPECTED = "If you expect no reflection there, nothing needs mending."
_EDIT_WARNING = "revise: An edit makes an impossible"
_OLD_EDITS = "An earlier release counted any edits as trusted: `revise` again to tell them apart."
_USUAL_CAUSES = (
    "The rest may stack well, but these data do not fix them. The usual causes are offsets shorter "
    "than the depth, a low fold, statics, and multiples that hide the primaries."
)


class Verdict:
    """On a `field` that has a `confidence`. Of `others`, only the impossible edits count."""

    def __init__(
        self, field: xr.Dataset, job: JobOutline | None, others: Sequence[xr.Dataset] = ()
    ) -> None:
        self.field, self.is_calibrated = field, is_calibrated(field)
        self.trust = Trust.of(field)
        self.stakes = Stakes(field, self.trust.counts)
        self.remedies = Remedies(field, job)
        self._dips = self.remedies.dips
        self._job, self._fields = job, [field, *(x for x in others if x is not field)]
        self.noun = "migration velocities" if is_migrated(field) else "velocities"

    @cached_property
    def doubts(self) -> Doubts | None:
        return Doubts.of(self.field, self.trust.counts)

    @cached_property
    def grade(self) -> tuple[str, str]:
        """One of "good", "fair", "poor" and "unknown"; and a headline."""
        product = "image" if is_migrated(self.field) else "stack"
        trusted, edited, short = map(
            self.stakes.core_share, (None, Doubt.EDITED, Doubt.SHORT_SPREAD)
        )
        # A short spread stacks well at any velocity, provided that there are reflections.
        usable = trusted + edited + short * (trusted >= _SOME)
        if self._impossible_edits:
            return "poor", "Not ready: an edit needs mending"
        if not self.is_calibrated:
            return "unknown", "Not judged: check these velocities by eye"
        if edited >= _MOSTLY:
            return "unknown", f"Mostly your own picks: judge them by the {product}"
        if usable >= _GOOD and self._dips:
            return "fair", "Good for the stack, but dips spoil the depths"
        if trusted >= _GOOD:
            return "good", f"Good: the {self.noun} are well measured"
        if trusted + edited >= _GOOD:
            return "good", "Good, if your edits are right"
        if usable >= _GOOD:
            return "fair", f"Good for the {product}, but the spread is too short for depths"
        if usable >= _FAIR and self.stakes.blanks:
            # No better than fair: a reflection that noise hides everywhere leaves a blank too.
            return "fair", "Fair: the reflections that stand out are trusted, but the rest is blank"
        if usable >= _FAIR:
            return "fair", f"Fair: check the picks before you rely on the {product}"
        return "poor", f"Poor: the data fix few of the {self.noun}"

    def sentences(self) -> list[str]:
        """The figures behind the `grade`."""
        trust, span = self.trust, self.trust.trusted_times()
        if not self.is_calibrated:
            return [
                f"The confidence of these {self.noun} is only a score, which does not say how "
                f"right they are. {percentage(trust.share).capitalize()} of them score {TRUSTED} "
                "or more. Those of `velflow autopick` can be judged."
            ]
        said = [
            f"{percentage(trust.share).capitalize()} of the {self.noun} can be trusted to "
            f"{TOLERANCE:.0%}" + (f", mostly {time_span(*span)}." if span else ".")
        ]
        if (core := percentage(self.stakes.core_share())) != percentage(trust.share):
            said.append(f"Without the record's top and end and the survey's edges, {core} can.")
        if self._is_held_back_by_blanks:
            spans = " and ".join(time_span(*x) for x in sorted(self.stakes.blanks[:_MOST_BLANKS]))
            said.append(
                f"In most of the rest, no reflection stands out across the survey: for example, "
                f"{spans}. {_IF_NONE_EXPECTED} If you do, noise hides it."
            )
        if trust.edited_share:
            edited = percentage(trust.edited_share).capitalize()
            said.append(f"{edited} rest on your edits, and are not counted as trusted.")
        if _counts_edits_as_trusted(self.field):
            said.append(_OLD_EDITS)
        if not has_doubt(self.field) and trust.share < _FAIR:
            said.append(_USUAL_CAUSES)
        return said

    def alerts(self) -> list[Advice]:
        """What is wrong, whatever the confidence says."""
        found = []
        for field, edits in self._impossible_edits:
            remedy = Remedies(field, self._job).of(Doubt.IMPOSSIBLE_EDIT)
            more = len(edits) - _MOST_EDITS_NAMED
            named = "; ".join(edits[:_MOST_EDITS_NAMED]) + f"; and {more:,} more" * (more > 0)
            text = f"No rock has the interval velocity that you made at {named}."
            heading = "Impossible migration edit" if is_migrated(field) else "Impossible edit"
            found.append(Advice(heading, f"{text} {remedy.whole_text}", remedy.commands))
        if self._dips:
            remedy = self.remedies.of_dips()
            found.append(Advice("Dips", f"{self._dips} {remedy.whole_text}", remedy.commands))
        return found

    def gives(self, warning: str) -> bool:
        """Whether the `alerts` say what this one of `warnings_behind` does."""
        is_of_edits = bool(self._impossible_edits) and warning.startswith(_EDIT_WARNING)
        return is_of_edits or (bool(self._dips) and self._dips in warning)

    def where_to_look(self, most: int) -> list[Advice]:
        """The first of the `checks`, each with its cause. A remedy is given only once."""
        found: list[Advice] = []
        first_with: dict[Doubt, int] = {}
        for number, check in enumerate(self.stakes.checks[:most], 1):
            name, meaning = self.cause_words(check)
            heading = f"{name.capitalize()} {check.where}"
            text = f"It covers {percentage(check.share)} of the samples. {self.start(check)}"
            if (first := first_with.setdefault(check.doubt, number)) < number:
                found.append(Advice(heading, f"{text}\nMend it as number {first}."))
            else:
                remedy = self.remedies.of(check.doubt)
                advice = remedy.whole_text
                if check.doubt == Doubt.NOISE and self._is_held_back_by_blanks:
                    advice = f"{_IF_NONE_EXPECTED} If you do, {advice[0].lower()}{advice[1:]}"
                text = f"{meaning} {text}\n{advice}".strip()
                found.append(Advice(heading, text, remedy.commands))
        return found

    def cause_words(self, check: Check) -> tuple[str, str]:
        """A name that a place may follow, and a sentence on what it means."""
        if check.doubt == Doubt.NONE:
            return "low confidence" if self.is_calibrated else "low scores", ""
        cause = cause_of(self.field, check.doubt)
        return f"{cause.name},", cause.meaning

    def start(self, check: Check) -> str:
        place = name_place(self.field, check.position)
        place = place if place.startswith("CMP") else place.lower()
        return f"Look first at {place}, {time_span(check.time, check.time)}."

    @property
    def _is_held_back_by_blanks(self) -> bool:
        return bool(self.stakes.blanks) and self.stakes.core_share() < _GOOD

    @cached_property
    def _impossible_edits(self) -> list[tuple[xr.Dataset, list[str]]]:
        suspects = filter(_may_have_impossible_edits, self._fields)
        return [(field, edits) for field in suspects if (edits := impossible_edits(field))]


def _counts_edits_as_trusted(field: xr.Dataset) -> bool:
    """Whether it was revised before `doubt` had a code for what rests on edits."""
    causes = field["doubt"].attrs.get("flag_meanings") if has_doubt(field) else None
    return bool(causes) and "edited" not in str(causes) and "revise" in steps_behind(field)


def _may_have_impossible_edits(field: xr.Dataset) -> bool:
    """A store was searched for them as it was written, which spares the driver all its chunks."""
    is_warned = any(text.startswith(_EDIT_WARNING) for text in warnings_behind([field]))
    return is_warned or DIGEST_KEY not in field.attrs
