"""The record of how a dataset was made. It holds no clock time, so equal runs give equal bytes."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import xarray as xr

from velflow._version import __version__
from velflow.files.locations import absolute, display
from velflow.steps.common.parameters import Parameters
from velflow.store.manifest import DIGEST_KEY
from velflow.store.schema import conform, kind_of


def provenance_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The step, parameters, version and inputs that made `dataset`; empty if no step did."""
    try:
        record = json.loads(dataset.attrs.get("provenance", "{}"))
    except (TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def inputs_of(record: dict[str, Any]) -> list[dict[str, Any]]:
    """The inputs in a provenance record, which anyone may have edited."""
    inputs = record.get("inputs")
    return [each for each in inputs if isinstance(each, dict)] if isinstance(inputs, list) else []


def steps_behind(dataset: xr.Dataset) -> list[str]:
    """The names of the steps that led to `dataset` through their main inputs, first to last."""
    names, record = [], provenance_of(dataset)
    while isinstance(record, dict) and "step" in record:
        names.append(str(record["step"]))
        record = next(iter(inputs_of(record)), {}).get("provenance", {})
    return names[::-1]


def with_provenance(
    result: xr.Dataset, step: str, algorithm: int, sources: Sequence[Any], parameters: Parameters
) -> xr.Dataset:
    """`result` in standard form, with the record of this step and of those before it.

    A step that opens files itself lists them in ``result.attrs["inputs"]``, each a dict with at
    least a "source"; that list then stands for `sources`.
    """
    result = conform(result)
    listed = result.attrs.pop("inputs", None) or [_describe(source) for source in sources]
    further = [{"role": role} | _describe(x) for role, x in parameters.further_inputs().items()]
    record = {
        "step": step,
        "algorithm": algorithm,
        "velflow_version": __version__,
        "parameters": parameters.recorded(),
        "inputs": [*listed, *further],
    }
    result.attrs |= {"kind": kind_of(result).name, "provenance": json.dumps(record)}
    # The engine checks that the workers see these, and that the output is none of them.
    stores = [url for source in sources for url in getattr(source, "encoding", {}).get("reads", [])]
    result.encoding = {"reads": [*result.encoding.get("reads", []), *stores]}
    return result


def _describe(source: Any) -> dict[str, Any]:
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "values")
    if not isinstance(source, xr.Dataset):
        return {"source": display(absolute(source))}
    return {
        "source": source.encoding.get("source"),
        "digest": source.attrs.get(DIGEST_KEY),
        "sizes": {str(dim): size for dim, size in source.sizes.items()},
        "provenance": provenance_of(source),
    }
