"""Distributed seismic velocity analysis: SEG-Y in, labelled velocity cubes out.

The names in `__all__` are the public interface; the subpackages are private.
"""

import importlib
from typing import Any

from velflow import _code_identity  # noqa: F401 (it reads the sources before any of them loads)
from velflow._catalog import STEPS
from velflow._errors import VelflowError, VelflowWarning
from velflow._version import __version__

# Imported on first use, so that the command line starts at once.
_EXPORTS = {
    "OffsetSquaredTransform": "velflow.operators.offset_squared.transform:OffsetSquaredTransform",
    "VelocityTransform": "velflow.operators.transforms.transform:VelocityTransform",
    "analyze": "velflow.analysis.analyze:analyze",
    "grid": "velflow.store.grid:grid",
    "header_word": "velflow.steps.common.headers:header_word",
    "open": "velflow.store.open_store:open_store",
    "open_segy": "velflow.steps.ingest.open_segy:open_segy",
    "semblance": "velflow.operators.transforms.coherence:semblance",
    "verify": "velflow.engine.verify:verify",
    "write": "velflow.engine.write:write",
    **{name: f"{module}:{name}" for name, (module, _) in STEPS.items()},
}

__all__ = ["VelflowError", "VelflowWarning", "__version__"]
__all__ += sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'velflow' has no attribute {name!r}")
    module, _, attribute = _EXPORTS[name].partition(":")
    return getattr(importlib.import_module(module), attribute)


def __dir__() -> list[str]:
    return __all__
