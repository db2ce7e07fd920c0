"""A URL whose driver is not installed."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

SCRIPT = """
import sys
sys.modules[sys.argv[1]] = None  # as if it were not installed
from velflow.formats.segy.source import find_sources
find_sources([sys.argv[2]])
"""


@pytest.mark.parametrize(
    ("url", "package", "extra"),
    [("http://127.0.0.1:1/line.sgy", "aiohttp", "http"), ("s3://bucket/line.sgy", "s3fs", "s3")],
)
def test_the_error_names_an_extra_that_installs_the_driver(url, package, extra):
    command = [sys.executable, "-c", SCRIPT, package, url]
    result = subprocess.run(command, capture_output=True, text=True)
    assert f"Install velflow with its {extra} extra." in result.stderr
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    assert any(x.startswith(package) for x in project["project"]["optional-dependencies"][extra])
