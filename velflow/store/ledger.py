"""A store's record of what its blocks were made from, so that the next run can reuse them.

It is not part of the store's digest. If it is lost or damaged, the blocks are only computed again.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xxhash
from numpy.typing import NDArray

from velflow.store.folder import Folder
from velflow.store.identities import combined

LEDGER = "manifest/blocks.json"
_SEAL_BYTES = 16


@dataclass(frozen=True)
class Ledger:
    """For each variable, the `identities` of its blocks; one is empty if it was not known.

    `code` is the writer's `code_identity`.
    """

    code: str
    block_size: int
    identities: dict[str, list[str]]


def write_ledger(
    folder: Folder, digest: str, ledger: Ledger, checksums: Mapping[str, NDArray[np.uint64]]
) -> None:
    """Write `ledger` into the store with this digest, and the `checksums` of each CMP's values."""
    for name, values in checksums.items():
        data = values.astype("<u8").tobytes()
        folder.write(_checksums_file(name), _seal_of(digest, name, data) + data, durable=False)
    document = {"entries": vars(ledger), "seal": _seal(digest, vars(ledger))}
    folder.write(LEDGER, json.dumps(document, sort_keys=True).encode(), durable=False)


def read_ledger(folder: Folder, digest: str) -> Ledger | None:
    """The ledger of the store with this digest, if it exists and is intact."""
    try:
        document = json.loads(folder.read(LEDGER) or b"")
        entries = document["entries"]
        if document["seal"] != _seal(digest, entries):
            return None
        return Ledger(entries["code"], entries["block_size"], entries["identities"])
    except (ValueError, KeyError, TypeError):
        return None


def read_checksums(folder: Folder, digest: str, name: str) -> NDArray[np.uint64] | None:
    """The checksum of each CMP of the variable `name`, if they exist and are intact."""
    stored = memoryview(folder.read(_checksums_file(name)) or b"")
    seal, data = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
    return np.frombuffer(data, "<u8") if seal == _seal_of(digest, name, data) else None


def checksums_as_text(checksums: NDArray[np.uint64]) -> str:
    return base64.b64encode(checksums.astype("<u8").tobytes()).decode()


def checksums_in(text: str) -> NDArray[np.uint64]:
    return np.frombuffer(base64.b64decode(text), "<u8")


def _checksums_file(name: str) -> str:
    return f"manifest/{name}.checksums"


def _seal_of(digest: str, name: str, data: bytes | memoryview) -> bytes:
    return combined([digest.encode(), name.encode(), xxhash.xxh3_128_digest(data)])


def _seal(digest: str, entries: object) -> str:
    return combined([digest.encode(), json.dumps(entries, sort_keys=True).encode()]).hex()
