"""Reading the record of how a dataset was made, which anyone may have edited."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, Literal

import xarray as xr

from velflow._errors import FROM_HEADER, UNAPPLIED_STATICS


def provenance_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The step, parameters, version and inputs that made `dataset`; empty if no step did."""
    try:
        record = json.loads(dataset.attrs.get("provenance", "{}"))
    except (TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def inputs_of(record: dict[str, Any]) -> list[dict[str, Any]]:
    """The inputs in a provenance record."""
    inputs = record.get("inputs")
    return [each for each in inputs if isinstance(each, dict)] if isinstance(inputs, list) else []


def steps_behind(dataset: xr.Dataset) -> list[str]:
    """The names of the steps that led to `dataset` through their main inputs, first to last."""
    return [str(record["step"]) for record in _records_back(dataset)][::-1]


def is_migrated(dataset: xr.Dataset) -> bool:
    """Whether the `steps_behind` have migrated it, or have picked it on migrated gathers."""
    return not {"migrate", "migration_picks"}.isdisjoint(steps_behind(dataset))


def last_nmo(dataset: xr.Dataset) -> Literal["forward", "inverse"] | None:
    """Which way the last `nmo` among the `steps_behind` went, if there is one."""
    for record in _records_back(dataset):
        if record["step"] == "nmo":
            given = record.get("parameters")
            return "inverse" if isinstance(given, dict) and given.get("inverse") else "forward"
    return None


def is_from_the_surface(dataset: xr.Dataset) -> bool:
    """Whether the `steps_behind` begin with `ingest`, and neither import picks nor set a datum."""
    records = list(_records_back(dataset))
    given = [x["parameters"] for x in records if isinstance(x.get("parameters"), dict)]
    steps = [record["step"] for record in records]
    has_datum = any(x.get("datum") is not None or x.get("floating_datum") for x in given)
    return steps[-1:] == ["ingest"] and "import_picks" not in steps and not has_datum


def lacks_field_statics(dataset: xr.Dataset) -> bool:
    """Whether `ingest` warned of statics in the headers, and no step has applied them since."""
    for record in _records_back(dataset):
        given, said = record.get("parameters"), record.get("warnings")
        if isinstance(given, dict) and given.get("statics") == FROM_HEADER:
            return False
        if isinstance(said, list) and any(str(x).startswith(UNAPPLIED_STATICS) for x in said):
            return True
    return False


def _records_back(dataset: xr.Dataset) -> Iterator[dict[str, Any]]:
    record = provenance_of(dataset)
    while isinstance(record, dict) and "step" in record:
        yield record
        record = next(iter(inputs_of(record)), {}).get("provenance", {})


def warnings_of(dataset: xr.Dataset) -> list[str]:
    """The warnings of the step that made `dataset`, after those of unstored steps before it."""
    return list(dict.fromkeys(_warnings_in(provenance_of(dataset))))


def _warnings_in(record: Any) -> Iterator[str]:
    if not isinstance(record, dict):
        return
    for each in inputs_of(record):
        if not each.get("digest"):
            yield from _warnings_in(each.get("provenance"))
    if isinstance(record.get("warnings"), list):
        yield from map(str, record["warnings"])
