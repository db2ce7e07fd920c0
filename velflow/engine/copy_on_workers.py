"""Publishing a large store on object storage, which takes a request for each chunk."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial

from velflow._errors import RunError
from velflow.engine.runner import run_calls
from velflow.store.folder import Folder
from velflow.store.publish import Workspace

#: The driver copies up to so many chunks itself, and a task takes so many.
CHUNKS_AT_ONCE = 500
_SECONDS_BETWEEN_CHECKS = 1.0


def copy_on_workers(
    workspace: Workspace, names: Sequence[str], output: Folder, guard: Callable[[], None]
) -> None:
    """Copy these files of a sealed store to `output`. `guard` raises if the lock is lost."""
    if len(names) <= CHUNKS_AT_ONCE:
        return workspace.store.copy(names, output, guard)
    calls = [(names[i : i + CHUNKS_AT_ONCE],) for i in range(0, len(names), CHUNKS_AT_ONCE)]
    guard()
    for _ in run_calls(
        partial(_copy, workspace, output), calls, "publishing", lambda i: f"Chunk {calls[i][0][0]}"
    ):
        guard()


def _copy(workspace: Workspace, output: Folder, names: Sequence[str]) -> None:
    checked_at = 0.0

    def check_sealed() -> None:
        """A frozen worker may wake when another store is in place, and this one is being made."""
        nonlocal checked_at
        if abs((now := time.time()) - checked_at) > _SECONDS_BETWEEN_CHECKS:
            if not workspace.is_sealed():
                raise RunError(f"The work in {workspace.folder} was removed during the run.")
            checked_at = now

    workspace.store.copy(names, output, check_sealed)
