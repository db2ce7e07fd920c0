"""What makes a Zarr group a velflow store: its format version, and the list of its chunks.

The manifest tells padding, which is never written, from a chunk that was lost. Its digest, in the
root attributes, identifies the store's contents.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow._version import __version__
from velflow.store.folder import Folder
from velflow.store.ledger import Ledger, write_ledger

FORMAT_VERSION = 2
ROOT = "zarr.json"
MANIFEST = "manifest/chunks.json"
# A group of its own keeps the manifest from drawing a warning when Zarr lists the store.
MANIFEST_GROUP = "manifest/zarr.json"
_VERSION_KEY = "velflow_format_version"
DIGEST_KEY = "velflow_digest"
#: Attributes that describe a store, not the dataset in it.
STORE_ATTRIBUTES = (_VERSION_KEY, DIGEST_KEY, "velflow_version", "coordinates")


class DamagedStoreError(InputError):
    """A store no longer holds what was written."""

    def __init__(self, message: str, *, folder: Folder | None = None) -> None:
        if folder is not None:
            message = (
                f"{folder} is damaged: {message}\n"
                "Restore it from a copy, or make it again with --overwrite. "
                "If a job made it, delete it and run the job."
            )
        super().__init__(message)


@dataclass(frozen=True)
class Contents:
    """A finished store's root attributes, each array's metadata, and each chunk's checksum."""

    attributes: dict[str, Any]
    arrays: dict[str, dict[str, Any]]
    checksums: dict[str, int]

    @property
    def digest(self) -> str:
        return self.attributes[DIGEST_KEY]


def write_metadata(
    folder: Folder,
    documents: Mapping[str, dict[str, Any]],
    attributes: Mapping[str, Any],
    checksums: Mapping[str, int],
    ledger: Ledger,
    cmp_checksums: Mapping[str, NDArray[np.uint64]],
) -> None:
    """Finish a store whose chunks are all there. The root comes last: it makes the store open."""
    arrays = documents[ROOT]["consolidated_metadata"]["metadata"]
    manifest = _encode({"arrays": _digest(_encode(arrays)), "chunks": checksums})
    marks = {_VERSION_KEY: FORMAT_VERSION}
    files = {name: _encode(document) for name, document in documents.items() if name != ROOT}
    files[MANIFEST] = manifest
    files[MANIFEST_GROUP] = _encode({"zarr_format": 3, "node_type": "group", "attributes": marks})
    for name, data in files.items():
        folder.write(name, data)
    write_ledger(folder, _digest(manifest), ledger, cmp_checksums)
    folder.sync(files)
    marks_and_more = marks | {"velflow_version": __version__, DIGEST_KEY: _digest(manifest)}
    folder.write(ROOT, _encode(documents[ROOT] | {"attributes": {**attributes, **marks_and_more}}))
    folder.sync()


def amend_attributes(folder: Folder, attributes: Mapping[str, Any]) -> None:
    """Change some root attributes of a store that is finished, but not yet published."""
    root = _read_root(folder)
    folder.write(ROOT, _encode(root | {"attributes": {**root["attributes"], **attributes}}))


def read_contents(folder: Folder) -> Contents:
    """The checked metadata of a finished store."""
    root = _read_root(folder)
    attributes = root["attributes"]
    manifest = folder.read(MANIFEST)
    if manifest is None and not is_store(folder):
        raise InputError(_foreign(folder))
    if manifest is None or _digest(manifest) != attributes.get(DIGEST_KEY):
        fault = "missing" if manifest is None else "corrupt"
        raise DamagedStoreError(f"its manifest, {MANIFEST}, is {fault}.", folder=folder)
    listed = json.loads(manifest)
    arrays = (root.get("consolidated_metadata") or {}).get("metadata", {})
    if _digest(_encode(arrays)) != listed["arrays"]:
        raise DamagedStoreError(
            f"the arrays in its {ROOT} changed after velflow wrote them.", folder=folder
        )
    return Contents(attributes, arrays, listed["chunks"])


def store_digest(folder: Folder) -> str | None:
    """What identifies the contents of the finished store in `folder`, if there is one. Quick."""
    return root_attributes(folder).get(DIGEST_KEY)


def root_attributes(folder: Folder) -> dict[str, Any]:
    """The attributes of the store in `folder`, unchecked; none if there is no finished store."""
    return _attributes(folder.read(ROOT))


def is_store(folder: Folder) -> bool:
    """Whether velflow wrote `folder`. A copy made by xarray has our attributes, but not this."""
    return _VERSION_KEY in _attributes(folder.read(MANIFEST_GROUP))


def strangers(folder: Folder) -> Sequence[str]:
    """What someone else has put in a store."""
    return [
        name
        for name in folder.entries()
        if name not in (ROOT, ".DS_Store") and not {ROOT, "c"} & {*(folder / name).entries()}
    ]


def _read_root(folder: Folder) -> dict[str, Any]:
    data = folder.read(ROOT)
    version = _attributes(data).get(_VERSION_KEY)
    if data is None or version is None:
        if is_store(folder):
            fault = "missing" if data is None else "corrupt"
            raise DamagedStoreError(f"its {ROOT} is {fault}.", folder=folder)
        if folder.is_file():
            raise InputError(
                f"{folder} is a file, not a store. If it is SEG-Y or SU, `velflow ingest` makes "
                "a store of it, and `velflow analyze` finds its velocities too."
            )
        if not folder.entries():
            raise InputError(f"There is no store at {folder}. Check the path.")
        raise InputError(_foreign(folder))
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {version}, and velflow {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade velflow."
        )
    return json.loads(data)


def _foreign(folder: Folder) -> str:
    if stores := [name for name in folder.entries() if name.endswith(".zarr")]:
        return f"{folder} is not a velflow store. Name one of those in it: {', '.join(stores[:8])}."
    return (
        f"{folder} is not a velflow store. If it is Zarr in velflow's schema, copy it with "
        "velflow.write(xarray.open_zarr(path), new_path)."
    )


def _attributes(document: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(document or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def _encode(document: Any) -> bytes:
    return json.dumps(document, sort_keys=True, indent=1).encode()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
