"""Import this module to load `dask.array` in a third of the time, skipping unused parts.

Dask would load `scipy.sparse` and `scipy.fftpack` only to recognise their arrays and functions,
and copy three hundred docstrings from NumPy. This is for velflow's own processes: a Python
caller's Dask is left alone.
"""

import importlib
import sys

import dask.utils

_hidden = [name for name in ("scipy.sparse", "scipy.fftpack") if name not in sys.modules]
_derived_from = dask.utils.derived_from
sys.modules.update(dict.fromkeys(_hidden))  # type: ignore[arg-type]
dask.utils.derived_from = lambda *_, **__: lambda function: function
try:
    importlib.import_module("dask.array")
finally:
    dask.utils.derived_from = _derived_from
    for _name in _hidden:
        del sys.modules[_name]
