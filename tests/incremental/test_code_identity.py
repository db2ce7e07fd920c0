"""An edit that can alter results is always seen, and a change of wording or of Python never."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import velflow
from tests.datasets import noise_gathers
from velflow._code_identity import code_identity, syntax_digest

MODULE = '''\
"""A module."""
LIMIT = 2.5  # metres
NAMES = "offset distance range".split()
PATTERN = r"(\\d+) to (\\d+) ."
_REMEDY = "use fewer"

class Options:
    gain: float = Field(1.0, description="multiplies it")

def _complaint(count):
    return f"{count} are too many"

def scale(values, method="root mean square", *, width=None):
    """Scale."""
    cause = "it is empty" if not values else "it is long"
    if len(values) > LIMIT:
        raise InputError(f"Cannot, as {cause}: {_complaint(3)}, {_REMEDY}")
    label = "two way time"
    warnings.warn(f"no {label!r} here", VelflowWarning)
    notes = [f"The mean is {values.mean():.{width}f} m."]
    return {label: f"é {{{values[0]:>{width}}}} " f"{width=}", **notes}
'''


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("A module.", "Another\nmodule."),
        ('    """Scale."""\n', ""),
        ("  # metres", "\n\n# feet"),
        ("multiplies it", "scales the result"),
        ("Cannot, as {cause}:", "{len(values)} fail, since {cause};"),
        ("no {label!r} here", "there is no such label"),
        ("it is empty", "nothing is in it"),
        ("use fewer", "drop some"),
        ("are too many", "exceed the limit"),
        ("The mean is", "On average it is"),
    ],
)
def test_wording_is_no_change(old, new):
    assert old in MODULE
    assert syntax_digest(MODULE.replace(old, new).encode()) == syntax_digest(MODULE.encode())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.5", "2.6"),
        ("1.0,", "1,"),
        ("> LIMIT", ">= LIMIT"),
        ("gain: float", "gain: int"),
        ("offset distance", "offset length"),
        (") to (", ") or ("),
        ("root mean square", "mean of squares"),
        ("two way time", "one way time"),
        ("values.mean()", "values.max()"),
        (":>{width}", ":<{width}"),
        ("InputError", "RunError"),
        ("width=None", "width"),
    ],
)
def test_all_else_is_a_change(old, new):
    assert old in MODULE
    assert syntax_digest(MODULE.replace(old, new).encode()) != syntax_digest(MODULE.encode())


def test_every_python_gives_one_digest():
    assert syntax_digest(MODULE.encode()) == "31f3eb3f83c088f5"  # from 3.11.7, 3.12.1 and 3.13.0


@pytest.fixture
def package(tmp_path):
    """A copy of velflow to edit."""
    code_identity()  # so that the copy has the cached digests
    ignored = shutil.ignore_patterns("*.kernel", "*.pyc")
    return shutil.copytree(Path(velflow.__file__).parent, tmp_path / "velflow", ignore=ignored)


def run_in(package, program):
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()


def append(path, text):
    path.write_text(path.read_text(encoding="utf-8") + text, encoding="utf-8")


def test_only_the_layers_that_make_a_result_count_for_it(package):
    program = "from velflow._code_identity import code_identity as c; print(c(), c('figures'))"
    stores, reports = before = run_in(package, program)
    for layer in ("cli", "service", "viewer"):
        append(package / layer / "__init__.py", "LIMIT = 1\n")
    append(package / "_version.py", "__version__ = '9'\n")
    assert run_in(package, program) == before
    append(package / "figures/templates/report.html", "<hr>")
    now = run_in(package, program)
    assert now[0] == stores and now[1] != reports
    for layer in ("kernels", "operators", "formats", "steps"):
        append(package / layer / "__init__.py", "LIMIT = 1\n")
        before, now = now, run_in(package, program)
        assert not set(before) & set(now)
    (package / "__pycache__/digests.json").write_text('{"cut off')
    assert run_in(package, program) == now


def test_an_edit_is_not_credited_to_the_code_that_was_already_loaded(package):
    program = (
        "import velflow\n"
        "open('velflow/kernels/__init__.py', 'a').write('LIMIT = 1')\n"
        "from velflow._code_identity import code_identity\n"
        "print(code_identity())"
    )
    assert run_in(package, program) == [code_identity()]


WRITES_AFTER_EDITS = """
import velflow
for text in "# A comment.", "LIMIT = 1":
    print(text, file=open("velflow/steps/stack.py", "a"), flush=True)
    try:
        velflow.write(velflow.open("in.zarr"), "out.zarr", overwrite=True)
        print("written")
    except velflow.VelflowError as error:
        print(str(error).split()[1])
"""


def test_a_python_that_outlives_its_code_writes_no_store(package, tmp_path):
    velflow.write(noise_gathers([3]), tmp_path / "in.zarr")
    assert run_in(package, WRITES_AFTER_EDITS) == ["written", "steps/stack.py"]


INTERRUPTED_COPY = """
import velflow, warnings
from velflow.engine.write import write_store
from velflow.store.publish import Staging

warnings.simplefilter("ignore")
if {interrupted}:
    Staging.publish = lambda _: exit()
print(write_store(velflow.open("in.zarr"), "out.zarr", overwrite=False).blocks_resumed)
"""
DOUBLING = """
_as_stored = as_stored
def as_stored(layout, values):
    return _as_stored(layout, 2 * values if layout.name == "amplitude" else values)
"""


@pytest.mark.parametrize(
    ("edit", "resumed", "gain"), [("# A comment.\n", "2", 1), (DOUBLING, "0", 2)], ids=["#", "code"]
)
def test_a_run_resumes_only_with_the_code_that_began_it(package, tmp_path, edit, resumed, gain):
    gathers = velflow.write(noise_gathers([3] * 32), tmp_path / "in.zarr")
    assert run_in(package, INTERRUPTED_COPY.format(interrupted=True)) == []
    append(package / "store/block_writer.py", edit)
    assert run_in(package, INTERRUPTED_COPY.format(interrupted=False)) == [resumed]
    result = velflow.open(tmp_path / "out.zarr")
    np.testing.assert_array_equal(result.amplitude, gain * gathers.amplitude)
