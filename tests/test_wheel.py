"""What a user gets from the wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parent.parent
SCRIPT = """\
import velflow

gathers = velflow.ingest(["a.sgy"], "g.zarr", header={"offset": "37:i4"}, overwrite=True)
cube = velflow.scan(gathers, method="sum", velocity=[1500, 2000], time_range=(0, None), every=2)
velflow.export(velflow.pick(cube, guide="rough.csv"), "picks.csv")
velflow.scan(gathers, metod="sum")
velflow.scan(gathers, method="sun")
velflow.nmo(gathers)
size: int = velflow.write(cube, "cube.zarr")
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(folder / "site")
    return folder / "site"


def test_the_wheel_holds_every_page_and_template(installed):
    wanted = [f for f in (ROOT / "velflow").rglob("*.*") if "__pycache__" not in f.parts]
    assert [f for f in wanted if not (installed / f.relative_to(ROOT)).exists()] == []


def test_a_type_checker_sees_the_functions_and_their_keywords(installed, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    result = subprocess.run(
        [sys.executable, "-m", "mypy", "--ignore-missing-imports", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed)},
        capture_output=True,
        text=True,
    )
    errors = [line for line in result.stdout.splitlines() if ": error:" in line]
    assert [int(line.split(":")[1]) for line in errors] == [6, 7, 8, 9], result.stdout
    assert 'Unexpected keyword argument "metod" for "scan"; did you mean "method"?' in errors[0]
