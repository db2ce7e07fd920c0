"""Earlier versions of a job's results, kept as OUTPUT.earlier/TIME.SUFFIX."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path, PurePosixPath

from velflow._errors import RunError
from velflow.files.locations import display, redact, resolve
from velflow.files.new_file import new_file
from velflow.files.storage import request
from velflow.jobs.stamps import output_stamp
from velflow.jobs.state import State, Version
from velflow.jobs.step_graph import JobStep
from velflow.store.folder import Folder
from velflow.store.manifest import ROOT

SUFFIX = ".earlier"


def keep_current(step: JobStep, state: State, *, for_good: bool = False) -> None:
    """Keep the step's current output, if any. With `for_good`, `prune` never deletes it."""
    if not step.is_stored or (stamp := output_stamp(step)) is None:
        return
    made, versions = state.made(step.output), _remaining(step, state)
    identity = f"{made.edition if made else ''} {stamp}"
    if versions and versions[-1].identity == identity:  # a run that failed has kept it already
        versions[-1] = replace(versions[-1], for_good=for_good or versions[-1].for_good)
    else:
        name = _free_name(step, made.finished if made else None)
        with _storage_errors(step):
            copy = _copy_store if step.makes_store else _copy_file
            copy(step.output, _versions_folder(step) / name)
        versions.append(Version(name, identity, for_good))
    state.set_versions(step.output, versions)


def forget_damaged(
    step: JobStep, state: State, wanted: int, *, thorough: bool = False
) -> Iterator[str]:
    """Drop damaged versions from the job's list, with a warning each, until `wanted` are whole.

    They then displace no good version, and are not compared. Their files stay.
    """
    from velflow.engine.verify import is_damaged  # slow to import

    for version in reversed(_remaining(step, state) if step.makes_store else []):
        if not wanted:
            return
        url = (_versions_folder(step) / version.name).url
        with _storage_errors(step):
            if not is_damaged(Folder(url), thorough=thorough):
                wanted -= 1
                continue
        state.set_versions(step.output, [x for x in _remaining(step, state) if x != version])
        yield (
            f"{display(url)} is damaged, so it no longer counts as an earlier version. "
            "`velflow verify` lists the damage. Delete it if you have no use for the rest."
        )


def prune(step: JobStep, state: State, keep: int) -> None:
    """Delete all but the newest `keep` of the versions that the job itself has kept."""
    versions = _remaining(step, state)
    surplus = [version for version in versions if not version.for_good][:-keep]
    with _storage_errors(step):
        for version in surplus:
            if step.makes_store:
                store = _versions_folder(step) / version.name
                store.delete(ROOT)  # first, so that half a store never opens
                store.delete_all()
            else:
                _versions_folder(step).delete(version.name)
    if surplus:
        state.set_versions(step.output, [x for x in versions if x not in surplus])


def latest(step: JobStep, state: State) -> str | None:
    """The URL of the version that the step's output last replaced, if that is still there."""
    versions = _remaining(step, state)
    return (_versions_folder(step) / versions[-1].name).url if versions else None


def _versions_folder(step: JobStep) -> Folder:
    return Folder(step.output + SUFFIX)


def _remaining(step: JobStep, state: State) -> list[Version]:
    versions = state.versions(step.output)
    present = _versions_folder(step).entries() if versions else []
    return [version for version in versions if version.name in present]


def _free_name(step: JobStep, made: float | None) -> str:
    moment = time.strftime("%Y-%m-%dT%H%M%SZ", time.gmtime(made))
    suffix, taken = PurePosixPath(step.output).suffix, _versions_folder(step).entries()
    names = (f"{moment}_{number}{suffix}" if number else moment + suffix for number in count())
    return next(name for name in names if name not in taken)


def _copy_store(url: str, target: Folder) -> None:
    store = Folder(url)
    if store.is_local:
        partial = target.path.with_name(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        shutil.copytree(store.path, partial, copy_function=link_or_copy)
        partial.rename(target.path)
    else:
        store.copy([name for name in store.files() if name != ROOT], target)
        store.copy([ROOT], target)


def _copy_file(url: str, target: Folder) -> None:
    if not target.is_local:
        request(url, lambda fs, path: fs.cp_file(path, resolve(target.url)[1]))
        return
    with new_file(target.path) as path:
        shutil.copyfile(url, path)  # not a link: people edit such files in place


def link_or_copy(source: str | Path, target: str | Path) -> None:
    """Hard-link a file that is never modified in place, or copy it if linking fails."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def _storage_errors(step: JobStep) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = redact(error.strerror or str(error))[:300]
        raise RunError(
            f"Cannot keep earlier versions in {display(step.output)}{SUFFIX}: {cause}."
        ) from error
