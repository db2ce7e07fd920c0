"""A first run: saying that it compiles, and compiling each kernel only once."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import velflow
from tests.datasets import gathers_of

ROOT = Path(__file__).parents[2]

# Says when it misses the cache, and when it compiles. It then waits for a line, or the input's end.
TINY = """
import sys
from numba.core import event
from tests.kernels.tiny import double
from velflow.kernels import compiling
from velflow.kernels.codegen import cache
from velflow.kernels.codegen.compiler import kernel

class Pause(event.Listener):
    def on_start(self, _):
        print("compiles", flush=True)
        sys.stdin.readline()

    def on_end(self, _):
        pass

event.register("numba:compile", Pause())
compiling.announce = lambda: print("misses", flush=True)
cache._LONGEST_WAIT_SECONDS = float(sys.argv[1])
assert kernel(double)(2) == 4 and not compiling.is_under_way()
"""

# The driver learns of a worker's compiling from its heartbeats, and a quick one may fall between
# two. This holds it until the file `heard` appears.
HELD_WORKER = """
import pathlib, time
from numba.core import event

class Hold(event.Listener):
    deadline = time.monotonic() + 60

    def on_start(self, _):
        while not pathlib.Path({heard!r}).exists() and time.monotonic() < self.deadline:
            time.sleep(0.02)

    def on_end(self, _):
        pass

event.register("numba:compile", Hold())
"""
NOTICE = "Compiling for this processor"


def start(cache, *arguments):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.parametrize("first_one", ["finishes", "dies", "freezes"])
def test_a_process_waits_for_one_that_compiles_the_same_kernel(first_one, tmp_path):
    with start(tmp_path, "-c", TINY, 60) as first:
        assert [first.stdout.readline() for _ in range(2)] == ["misses\n", "compiles\n"]
        with start(tmp_path, "-c", TINY, 0.2 if first_one == "freezes" else 60) as second:
            assert second.stdout.readline() == "misses\n"
            if first_one == "dies":
                first.kill()
            elif first_one == "finishes":
                first.communicate()
            said = second.communicate()[0]
    assert (second.returncode, said) == (0, "" if first_one == "finishes" else "compiles\n")
    assert [path.suffix for path in tmp_path.rglob("*.*")] == [".kernel"]


@pytest.mark.parametrize("step", [["stack"], ["scan", "--fast", "--workers", "2"]])
def test_a_command_says_once_that_it_or_its_workers_compile(step, tmp_path, monkeypatch):
    heard, preload = tmp_path / "heard", tmp_path / "held_worker.py"
    preload.write_text(HELD_WORKER.format(heard=str(heard)))
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(preload)]))
    velflow.write(gathers_of(cmps=4, fold=12, samples=200, noise=1), tmp_path / "gathers.zarr")
    for times in 1, 0:
        files = tmp_path / "gathers.zarr", "-o", tmp_path / f"{times}.zarr"
        with start(tmp_path / "cache", "-m", "velflow", *step, *files) as command:
            said = ""
            for line in command.stdout:
                said += line
                if NOTICE in line:
                    heard.touch()
        assert command.returncode == 0 and said.count(NOTICE) == times, said
