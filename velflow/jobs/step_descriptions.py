"""What a job needs to know about its steps, cached so that it need not import them.

Importing a step takes longer than all the rest of a job that has nothing to do. The answers
depend only on the question and on velflow's source, so they hold until that changes.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from velflow._catalog import load_step
from velflow.jobs.document import Document, Place
from velflow.jobs.job import Entry
from velflow.jobs.settings import Storage, as_list, parse_at
from velflow.steps.common.parameters import Parameters, flag_of

#: The keys beneath a step that are the job's, and not parameters of the step.
STEP_KEYS = ("name", "input", "output", *Storage.model_fields)


@dataclass(frozen=True)
class Traits:
    """A step's declaration. `makes` is "files" if it writes no store; `paths` name inputs.

    Of those, the `repeated` take a list of files or globs. The user may change an output that
    `is_editable`, which is then kept.
    """

    reads: str
    many: bool
    makes: str
    paths: list[str]
    repeated: list[str] = field(default_factory=list)
    is_editable: bool = False


class Descriptions:
    """Answers questions about steps, from `remembered` where it can."""

    def __init__(self, remembered: Mapping[str, Any] | None = None) -> None:
        self._remembered = remembered or {}
        #: Every answer given, as JSON holds it. Questions are digests: paths may hold secrets.
        self.answers: dict[str, Any] = {}

    def traits(self, step: str) -> Traits:
        def look() -> dict[str, Any]:
            declared = load_step(step)
            flags = {name: flag_of(x) for name, x in declared.parameters.model_fields.items()}
            return {
                "reads": declared.reads,
                "many": declared.many,
                "makes": getattr(declared, "makes", "files"),
                "paths": [name for name, flag in flags.items() if flag.path],
                "repeated": [name for name, flag in flags.items() if flag.path and flag.repeated],
                "is_editable": getattr(declared, "is_editable", False),
            }

        return Traits(**self._answer(step, look))

    def recorded(self, entry: Entry, values: dict[str, Any], document: Document) -> dict[str, Any]:
        """Check `values` as the entry's parameters, and give them all in their standard form."""
        return self._answer(
            [entry.step, values],
            lambda: parameters_of(entry.step, values, document, entry.place).recorded(),
        )

    def _answer(self, question: Any, look: Callable[[], Any]) -> Any:
        key = hashlib.sha256(json.dumps(question, sort_keys=True).encode()).hexdigest()
        if key not in self.answers:
            self.answers[key] = self._remembered[key] if key in self._remembered else look()
        return self.answers[key]


def parameters_of(
    step: str, values: Mapping[str, Any], document: Document, place: Place
) -> Parameters:
    """The parameters of `step`, from the values written at `place`."""
    model = load_step(step).parameters
    repeated = {name for name, each in model.model_fields.items() if flag_of(each).repeated}
    listed = {name: as_list(value) if name in repeated else value for name, value in values.items()}
    return parse_at(model, listed, document, place, also=STEP_KEYS)
