"""`velflow inspect`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import click

from velflow.cli.console import say
from velflow.steps.provenance import provenance_of
from velflow.store.reading import open_store

_LONGEST_LIST = 6


@click.command("inspect")
@click.argument("path")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
def command(path: str, as_json: bool) -> None:
    """Describe PATH: a SEG-Y or SU file, or a store."""
    description = describe_store(path)
    say(json.dumps(description, indent=2) if as_json else "\n".join(_store_lines(description)))


def describe_store(path: str) -> dict[str, Any]:
    """What a store holds and how it was made, from its metadata and its small arrays."""
    dataset = open_store(path)
    variables = {}
    for name, variable in dataset.variables.items():
        variables[name] = {
            "dims": list(variable.dims),
            "dtype": str(variable.dtype),
            "units": variable.attrs.get("units"),
        }
        if variable.chunks is None and variable.notnull().any():
            variables[name]["range"] = [variable.min().item(), variable.max().item()]
    return {
        "path": dataset.encoding["source"],
        "kind": dataset.attrs["kind"],
        "format_version": dataset.attrs["velflow_format_version"],
        "sizes": dict(dataset.sizes),
        "variables": variables,
        "provenance": provenance_of(dataset),
    }


def _store_lines(store: dict[str, Any]) -> Iterator[str]:
    yield f"{store['path']}: {store['kind']}, format version {store['format_version']}"
    yield "  " + ", ".join(f"{size:,} {dim}" for dim, size in store["sizes"].items())
    yield ""
    for name, variable in store["variables"].items():
        span = " to ".join(f"{end:.8g}" for end in variable.get("range", ()))
        units = "" if variable["units"] == "1" else variable["units"]
        signature = f"{name}({', '.join(variable['dims'])})"
        yield f"  {signature:<36} {variable['dtype']:<8} {f'{span} {units}'.strip()}".rstrip()
    yield ""
    yield from _history(store["provenance"], "")


def _history(record: dict[str, Any], indent: str) -> Iterator[str]:
    if not record:
        return
    parameters = ", ".join(
        f"{name}={_short(value)}"
        for name, value in record["parameters"].items()
        if value not in (None, [], {})
    )
    yield f"{indent}made by {record['step']} (velflow {record['velflow_version']}): {parameters}"
    for source in record["inputs"][:_LONGEST_LIST]:
        yield f"{indent}  {source.get('role', 'from')} {source.get('source') or 'a dataset in memory'}"
        yield from _history(source.get("provenance", {}), indent + "    ")
    if len(record["inputs"]) > _LONGEST_LIST:
        yield f"{indent}  and {len(record['inputs']) - _LONGEST_LIST:,} more"


def _short(value: Any) -> str:
    if isinstance(value, list) and len(value) > _LONGEST_LIST:
        return f"[{value[0]:g} ... {value[-1]:g}, {len(value)} values]"
    return str(value)
