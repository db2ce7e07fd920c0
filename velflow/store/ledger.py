"""A store's record of what its blocks were made from, so that the next run can reuse them.

It is not part of the store's digest. If it is lost or damaged, the blocks are only computed again.
"""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from velflow.store.folder import Folder
from velflow.store.identities import combined

LEDGER = "manifest/blocks.json"


@dataclass(frozen=True)
class Ledger:
    """For each variable, the `identities` of its blocks and the `checksums` of its CMPs.

    An identity is empty if it was not known. `code` is the writer's `code_identity`.
    """

    code: str
    block_size: int
    identities: dict[str, list[str]]
    checksums: dict[str, NDArray[np.uint64]]


def write_ledger(folder: Folder, digest: str, ledger: Ledger) -> None:
    """Write `ledger` into the store with this digest."""
    checksums = {name: checksums_as_text(values) for name, values in ledger.checksums.items()}
    entries = vars(ledger) | {"checksums": checksums}
    document = {"entries": entries, "seal": _seal(digest, entries)}
    folder.write(LEDGER, json.dumps(document, sort_keys=True).encode(), durable=False)


def read_ledger(folder: Folder, digest: str) -> Ledger | None:
    """The ledger of the store with this digest, if it exists and is intact."""
    try:
        document = json.loads(folder.read(LEDGER) or b"")
        entries = document["entries"]
        if document["seal"] != _seal(digest, entries):
            return None
        checksums = {name: checksums_in(text) for name, text in entries["checksums"].items()}
        return Ledger(**entries | {"checksums": checksums})
    except (ValueError, KeyError, TypeError):
        return None


def checksums_as_text(checksums: NDArray[np.uint64]) -> str:
    return base64.b64encode(checksums.astype("<u8").tobytes()).decode()


def checksums_in(text: str) -> NDArray[np.uint64]:
    return np.frombuffer(base64.b64decode(text), "<u8")


def _seal(digest: str, entries: object) -> str:
    return combined([digest.encode(), json.dumps(entries, sort_keys=True).encode()]).hex()
