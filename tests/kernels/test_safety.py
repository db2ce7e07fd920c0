"""What needs a process of its own: bounds checks, and the cache of compiled kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import velflow

ROOT = Path(__file__).parents[2]

BOUNDS = """
import os
from dataclasses import replace
import numpy as np
import pytest
from tests.kernels.cases import KERNELS, Geometry, dense
from velflow.kernels.codegen import instructions
from velflow.kernels.codegen.staged_kernel import staged

@staged
def overrun(lanes, array):
    array[0] = array.load(1, lanes)

with pytest.raises(IndexError):  # The checks are on, and see a vector's last lane.
    overrun(4, np.zeros(4, np.float32))

def geometries(regime):
    for seed in range(12):
        geometry = Geometry.draw(seed, regime)
        yield geometry
        yield replace(geometry, time=geometry.time[: 2 + 3 * seed])
        yield replace(geometry, p=geometry.p * 10.0 ** (seed - 8))

for regime in "ordinary", "upward":
    for geometry in *geometries(regime), dense(0, regime), dense(1, regime):
        gathers = geometry.noise(geometry.offset, 1)
        geometry.semblance(gathers, fast=True, window=geometry.random.choice([0.01, 0.3, 9]))
        operator = geometry.transform(method="sum", fast=True)
        assert np.isfinite(operator.forward(operator.adjoint(gathers))).all()

assert not pytest.main(["tests/kernels/test_trace_loops.py", "-qq", "-p", "no:cacheprovider"])

fastest, *slower = instructions.available()
for instruction_set, regime, name, count in [
    (fastest, "ordinary", "semblance", 3),
    (fastest, "ordinary", "linear", 3),
    (fastest, "ordinary", "veltran", 1),
    (fastest, "ordinary", "pixel", 1),
    (fastest, "upward", "triangle", 1),
    *((each, "ordinary", "linear", 1) for each in slower),
]:
    os.environ[instructions.VARIABLE] = instruction_set
    for geometry in geometries(regime):
        gathers = geometry.noise(geometry.offset, count)
        if name == "semblance":
            geometry.semblance(gathers, window=geometry.random.choice([0, 0.04, 0.3, 9]))
        else:
            operator = geometry.transform(**KERNELS[name])
            assert np.isfinite(operator.forward(operator.adjoint(gathers))).all()
"""

# Prints whether it compiled. Nothing in the paths named on its command line can be written: modes
# alone would not stop root.
SUM = """
import sys
from numba.core import event

def refuse(name, arguments):
    writes = name == "os.mkdir" or (name == "open" and "w" in str(arguments[1]))
    if writes and str(arguments[0]).startswith(tuple(sys.argv[1:])):
        raise PermissionError(arguments[0])

sys.addaudithook(refuse)
import velflow

operator = velflow.VelocityTransform([0, 1, 2], [0, 0], velocity=[1500], method="sum")
with event.install_recorder("numba:compile") as compilations:
    assert operator.adjoint([[1, 2, 3], [10, 20, 30]]).tolist() == [[11, 22, 33]]
print(bool(compilations.buffer))
"""


# The statement on its command line changes Numba, as a new release might.
CHANGED_NUMBA = """
import logging, sys
import numba.core.caching, numba.core.ccallback  # Numba itself has what it needs.
from numba.core.compiler import CompileResult

logging.basicConfig(stream=sys.stdout)
exec(sys.argv[1])
from velflow.kernels.codegen.compiler import kernel
from tests.kernels.tiny import double, successor

assert kernel(successor)(1) == kernel(double)(1) == 2
"""


def run(script, *arguments, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    result = subprocess.run(
        [sys.executable, "-B", "-c", script, *arguments],
        cwd=folder,
        env=environment | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and not result.stderr, result.stderr
    return result.stdout.strip()


def test_no_kernel_reads_or_writes_outside_its_arrays(tmp_path):
    # Optimising the checks would double the time.
    run(BOUNDS, folder=ROOT, NUMBA_BOUNDSCHECK=1, NUMBA_OPT=0, NUMBA_CACHE_DIR=tmp_path)


@pytest.fixture
def compiles(tmp_path):
    """Runs a sum from a fresh copy of the package in `tmp_path`, and says whether that compiled."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(velflow.__file__).parent, tmp_path / "velflow", ignore=ignored)

    def compiled(*read_only):
        output = run(SUM, *read_only, folder=tmp_path, XDG_CACHE_HOME=tmp_path / "user")
        return {"True": True, "False": False}[output]

    return compiled


def test_a_kernel_is_compiled_again_only_if_its_file_is_damaged_or_stale(compiles, tmp_path):
    assert compiles()
    (cached,) = (tmp_path / "velflow").rglob("*.kernel")
    content = bytearray(cached.read_bytes())
    content[len(content) // 2] ^= 1
    cached.write_bytes(content)
    assert compiles()
    assert not compiles()

    with (tmp_path / "velflow/kernels/hyperbolic/footprints.py").open("a") as imported:
        imported.write("# changed\n")
    assert compiles()
    assert not cached.exists()


def test_a_read_only_install_uses_the_users_cache_or_none(compiles, tmp_path):
    assert compiles(tmp_path)
    assert not list(tmp_path.rglob("*.kernel"))
    assert compiles(tmp_path / "velflow")
    assert [path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.kernel")] == ["user"]
    assert not compiles(tmp_path / "velflow")


def test_kernels_compile_without_the_cache_if_numbas_private_classes_change(tmp_path):
    def output(change):
        return run(CHANGED_NUMBA, change, folder=ROOT, NUMBA_CACHE_DIR=tmp_path)

    saving, importing, loading = (
        "del CompileResult._reduce",
        "del numba.core.caching.NullCache",
        "CompileResult._rebuild = lambda: None",
    )
    for change in saving, importing:
        assert output(change).count("Cannot keep compiled kernels") == 1
    assert not list(tmp_path.rglob("*.kernel"))
    assert not output("") and list(tmp_path.rglob("*.kernel"))
    assert output(loading).count("Cannot keep compiled kernels") == 1
