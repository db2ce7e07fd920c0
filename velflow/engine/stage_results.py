"""Results that several tasks need, such as the evidence at analysis locations, in the workspace.

So they fill no worker's memory, pass between no workers, and outlive a worker or the whole run. A
file is named for its key and the hash of its bytes. The driver hands that name to the tasks that
read it, so bytes that someone else has put there are never loaded as code.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

from dask.typing import Key

from velflow.store.publish import Workspace
from velflow.store.saved_results import decode_own_result, decode_result, encode_result


@dataclass(frozen=True)
class StageResults:
    workspace: Workspace

    def left_by_earlier_runs(self) -> dict[str, str]:
        """The names of the files that an interrupted run saved, by `label`."""
        names = self.workspace.stages.entries()
        return {name.partition("-")[0]: name for name in names if not name.endswith(".draft")}

    def save(self, label: str, in_parts: bool, result: Any) -> str:
        """Save a result, or each item of it apart, and give the name by which to `load` it."""
        if in_parts:
            result = [self.save(f"{label}.{n}", False, part) for n, part in enumerate(result)]
        self.workspace.check_open()
        data, folder = encode_result([result]), self.workspace.stages
        name = f"{label}-{_hash(data)}"
        folder.write_whole(name, data)
        return name

    def check(self, name: str, in_parts: bool) -> str | None:
        """`name`, if an earlier run left that file whole, and it holds only plain data."""
        data = self.workspace.stages.read(name)
        found = decode_result(data) if data and name.endswith(_hash(data)) else None
        is_sound = found and not (in_parts and any(not self.check(x, False) for x in found[0]))
        return name if is_sound else None

    def load(self, name: str, part: int | None = None) -> Any:
        data = self.workspace.stages.read(name)
        if data is None or not name.endswith(_hash(data)):
            raise OSError(f"{self.workspace.stages / name} is missing or corrupt")
        (result,) = decode_own_result(data)
        return result if part is None else self.load(result[part])


def label_of(key: Key) -> str:
    """The part of a file's name that stands for its key."""
    return _hash(repr(key).encode())


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
