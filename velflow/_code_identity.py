"""What velflow's code is, as text that changes when the code does."""

from __future__ import annotations

import hashlib
import sys
from functools import cache
from pathlib import Path

from velflow._version import __version__

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@cache
def code_identity() -> str:
    """The version and a digest of the source, since two checkouts can share a version."""
    package = Path(__file__).parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__} ({digest.hexdigest()[:8]}) on Python {_PYTHON}"
