"""Starting and ending a command quickly. On a small survey, that is most of its time."""

from __future__ import annotations

import atexit
import glob
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

from velflow._catalog import STEPS, STORE_STEPS
from velflow.cluster.local import set_environment, warm_up
from velflow.files.locations import is_local

#: Less input than this is seldom enough blocks for a local cluster.
_SMALL_INPUT_BYTES = 32 * 2**20
_ANALYSIS_STEPS = ["ingest", "condition", "autopick", "revise", "scan", "stack"]
# Slow imports that a step's own module leaves to its tasks.
_INGEST_TASKS, _KERNEL_COMPILER = "velflow.steps.ingest.gathers", "velflow.kernels.codegen.compiler"


def prepare_command(name: str, arguments: Sequence[str]) -> None:
    """If the command will probably start workers, let them import while we do."""
    set_environment()
    steps = _ANALYSIS_STEPS if name in ("analyze", "demo") else [name] * (name in STORE_STEPS)
    if steps and _expects_local_cluster(arguments, is_large=name == "demo"):
        task_modules = {_INGEST_TASKS if step == "ingest" else _KERNEL_COMPILER for step in steps}
        warm_up([*(STEPS[step][0] for step in steps), *task_modules])
    importlib.import_module("velflow.cluster.quick_imports")


def _expects_local_cluster(arguments: Sequence[str], is_large: bool) -> bool:
    """A guess, before the arguments are parsed. A wrong one costs a second, and nothing else."""
    flags = {argument.partition("=")[0] for argument in arguments}
    if flags & {"--scheduler", "--cluster", "--help", "-h"}:
        return False
    inputs = [this for last, this in pairwise(["", *arguments]) if last not in ("-o", "--output")]
    return is_large or "--workers" in flags or any(map(_may_be_large, inputs))


def _may_be_large(argument: str) -> bool:
    if not is_local(argument) or glob.has_magic(argument):
        return True
    path, size = Path(argument), 0
    with suppress(OSError):
        for file in path.rglob("*") if (path / "zarr.json").exists() else [path]:
            size += file.stat().st_size
            if size > _SMALL_INPUT_BYTES:
                return True
    return False


def exit_at_once(status: int) -> NoReturn:
    """Exit without unloading every module, or waiting for a thread whose block was given up."""
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):  # a closed pipe
            stream.flush()
    os._exit(status)
