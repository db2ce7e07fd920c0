"""Running `autopick` on cases, and summing up how right it was."""

import multiprocessing
import warnings
from typing import NamedTuple

import dask
import numpy as np

import velflow
from benchmarks.picker import cases
from velflow.operators.velocity.doubt import TRUSTED

#: In per cent: the mean error at which the trend is lost, and the error at which a pick is wrong.
LOST, WRONG = 5, 6


class Score(NamedTuple):
    """At each reference time: the size of the `error` in per cent, and whether it is trusted."""

    error: np.ndarray
    trusted: np.ndarray

    @property
    def mean(self):
        return self.error.mean()


def score(case):
    """`case` is a `Case`, or the name of one."""
    case = cases.make(case) if isinstance(case, str) else case
    with warnings.catch_warnings(action="ignore"):
        field = velflow.autopick(case.gathers).isel(cmp=case.cmp).compute()
    velocity, confidence = (
        np.interp(case.time, field.time, field[name])
        for name in ("stacking_velocity", "confidence")
    )
    return Score(100 * abs(velocity / case.velocity - 1), confidence >= TRUSTED)


def scores(names):
    return dict(zip(names, in_processes(score, names), strict=True))


def pooled(some):
    return Score._make(map(np.concatenate, zip(*some, strict=True)))


def in_processes(function, items):
    """`function` may be a closure, or patched, since the workers are forks of this process."""
    _TASK[:] = function, items
    fork = multiprocessing.get_context("fork")
    with dask.config.set(scheduler="synchronous"), fork.Pool() as pool:
        return pool.map(_run_task, range(len(items)), 1)


_TASK = []


def _run_task(index):
    function, items = _TASK
    return function(items[index])
