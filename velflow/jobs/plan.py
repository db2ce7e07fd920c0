"""Deciding which of a job's steps must run, and why."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from velflow._code_identity import code_identity
from velflow._errors import InputError, listed
from velflow.files.new_file import check_new_file
from velflow.jobs import backups
from velflow.jobs.document import Place
from velflow.jobs.job import Job
from velflow.jobs.stamps import input_stamps, output_stamp
from velflow.jobs.state import Recipe, State
from velflow.jobs.step_graph import INPUT, JobStep, Link, outside_links
from velflow.store.folder import Folder
from velflow.store.manifest import ROOT
from velflow.store.publish import check_output


@dataclass(frozen=True)
class Decision:
    """Why a step must run; `reason` is None if it need not."""

    step: JobStep
    reason: str | None


class JobPlan:
    """The decision on each step, from one snapshot of the job's inputs.

    Creating it raises for a missing input, or for an output that may not be replaced.
    """

    def __init__(self, job: Job, steps: Sequence[JobStep], state: State, overwrite: bool) -> None:
        self.job, self.state, self._overwrite = job, state, overwrite
        self._found: dict[Link, dict[str, str]] = {}
        for link in outside_links(steps):
            with self._locating_errors(link.place):
                self._found[link] = input_stamps(link)
        self.steps = {step.name: step for step in steps}
        self.decisions: list[Decision] = []
        #: The stamp of each editable output that is the user's, by its step's name.
        self.edited: dict[str, str] = {}
        for step in steps:
            with self._locating_errors((*step.entry.place, "output")):
                if step.traits.is_editable and (stamp := self._edited_stamp(step)):
                    self.edited[step.name] = stamp
                reason = self._reason(step)
                if reason:
                    self.may_replace(step)
            self.decisions.append(Decision(step, reason))
        self._check_outside_stores()

    @property
    def work(self) -> list[JobStep]:
        """The steps that must run, in order."""
        return [decision.step for decision in self.decisions if decision.reason]

    def urls(self, step: JobStep, role: str = INPUT) -> list[str]:
        """The files or stores that the step reads in this role, with globs expanded."""
        links = [link for link in step.links if link.role == role]
        return list(dict.fromkeys(url for x in links for url in self._found.get(x, [x.url])))

    def recipe(self, step: JobStep) -> Recipe:
        """What the step would be made from now."""
        inputs = []
        for link in step.links:
            if link.maker is None:
                found = self._found[link].items()
                inputs += [[link.role, self.job.shorten(url), stamp] for url, stamp in found]
            else:
                made = self.state.made(link.url)
                edition = self.edited.get(link.maker) or (made.edition if made else "")
                inputs.append([link.role, self.state.key(link.url), edition])
        code = code_identity() if step.makes_store else code_identity("figures")
        return Recipe(step.entry.step, code, step.recorded, inputs)

    def may_replace(self, step: JobStep) -> bool:
        """Whether the step may replace its output. Raises if it would have to, and may not."""
        if not step.is_stored:
            return False
        stamp = output_stamp(step)
        check = check_output if step.makes_store else check_new_file
        check(step.output, overwrite=True)
        if self._overwrite or self._is_ours(step, stamp):
            return True
        if stamp is None:
            check(step.output, overwrite=False)
            return False
        is_known = self.state.made(step.output) is not None
        raise InputError(
            f"{self.job.shorten(step.output)} "
            + ("has changed since this job made it" if is_known else "was not made by this job")
            + ". Move it away, or use --overwrite to replace it."
        )

    def versions_to_keep(self, step: JobStep) -> int:
        """How many earlier versions of the step's output the job keeps."""
        keep = self.job.settings.keep if step.storage.keep is None else step.storage.keep
        is_compared = any(other.compared_step == step.name for other in self.steps.values())
        return max(keep, int(is_compared))

    def lost_inputs_warning(self, step: JobStep) -> str | None:
        """A warning, if the step would read fewer files than its present result was made from."""
        made = self.state.made(step.output)
        if made is None or step.traits.reads != "files":
            return None
        before, now = (
            [name for role, name, _ in recipe.inputs if role == INPUT]
            for recipe in (made.recipe, self.recipe(step))
        )
        if len(now) >= len(before):
            return None
        return (
            f"It has only {len(now):,} of the {len(before):,} files that it had before, without "
            f"{listed(sorted(set(before) - set(now)))}. Each result that this replaces is kept "
            f"beside it, in a folder whose name ends in {backups.SUFFIX}, until you delete that."
        )

    def steps_losing_inputs(self) -> list[JobStep]:
        """The steps whose results would be replaced by ones made from fewer files."""
        found: dict[str | None, JobStep] = {}
        for step in self.work:
            if self.lost_inputs_warning(step) or any(link.maker in found for link in step.links):
                found[step.name] = step
        return list(found.values())

    def is_edited_and_outdated(self, step: JobStep) -> bool:
        """Whether its output is kept as the user's, though it was not made from these inputs."""
        if step.name not in self.edited or not (made := self.state.made(step.output)):
            return step.name in self.edited and not self.state.begun(step.output)
        now, before, running = self.recipe(step), made.recipe, [each.name for each in self.work]
        is_changed = (now.parameters, now.inputs) != (before.parameters, before.inputs)
        return is_changed or any(link.maker in running for link in step.links)

    def _edited_stamp(self, step: JobStep) -> str | None:
        records = self.state.made(step.output), self.state.begun(step.output)
        stamp = output_stamp(step)
        return None if any(record and record.stamp == stamp for record in records) else stamp

    def _has_earlier_version(self, step: JobStep) -> bool:
        """Whether it has one, or will have once it has run."""
        is_replaced = step in self.work and output_stamp(step) is not None
        return is_replaced or backups.latest(step, self.state) is not None

    def _is_ours(self, step: JobStep, stamp: str | None) -> bool:
        made, begun = self.state.made(step.output), self.state.begun(step.output)
        if any(record and stamp in (None, record.stamp) for record in (made, begun)):
            return True
        # A run can be killed between publishing its output and recording that.
        return begun is not None and (
            not step.makes_store or _has_provenance(step.output, begun.recipe)
        )

    def _reason(self, step: JobStep) -> str | None:
        if step.name in self.edited:
            return None
        if step.compared_step and not self._has_earlier_version(self.steps[step.compared_step]):
            return None
        made, stamp = self.state.made(step.output), output_stamp(step)
        if made is None or stamp is None or stamp != made.stamp:
            if self.state.begun(step.output):
                return "its last run did not finish"
            if made is None:
                return "it has no earlier result"
            return "its output is gone" if stamp is None else "its output was changed"
        now, before = self.recipe(step), made.recipe
        if now.step != before.step:
            return f"`{before.step}` made its last result"
        if now.algorithm != before.algorithm:
            return "velflow's code changed since its last run"
        if changed := [
            f"`{name}` changed"
            for name, value in now.parameters.items()
            if before.parameters.get(name) != value
        ]:
            return listed(changed)
        running = [above.name for above in self.work]
        if makers := [link.maker for link in step.links if link.maker in running]:
            return f"it reads the new result of {listed([f'`{name}`' for name in makers])}"
        return _input_changes(before.inputs, now.inputs)

    def _check_outside_stores(self) -> None:
        for step in self.work:
            for link in outside_links([step]):
                if link.role == INPUT and not link.is_pattern:
                    from velflow.store.open_store import as_dataset  # slow to import

                    kind = step.traits.reads
                    with self._locating_errors(link.place):
                        as_dataset(link.url, None if kind == "any" else kind)

    @contextmanager
    def _locating_errors(self, place: Place) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.job.document.error(place, str(error)) from error


def _has_provenance(store: str, recipe: Recipe) -> bool:
    """Whether the store's provenance is that of `recipe`."""
    with suppress(ValueError, KeyError, TypeError):
        attributes = json.loads(Folder(store).read(ROOT) or b"")["attributes"]
        provenance: dict[str, Any] = json.loads(attributes["provenance"])
        return (provenance["step"], provenance["parameters"]) == (recipe.step, recipe.parameters)
    return False


def _input_changes(before: list[list[str]], now: list[list[str]]) -> str | None:
    if before == now:
        return None
    old, new = ({name: stamp for _, name, stamp in inputs} for inputs in (before, now))
    changes = [
        *(f"{name} is new" for name in new if name not in old),
        *(f"{name} changed" for name in new if name in old and old[name] != new[name]),
        *(f"{name} is no longer read" for name in old if name not in new),
    ]
    return listed(changes) or "its inputs are in another order"
