"""Print each requirement in pyproject.toml that has a lower bound, pinned to that bound."""

import re
import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
    if bounded := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print("{}=={}".format(*bounded.groups()))
