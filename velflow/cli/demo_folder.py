"""The demo's folder, which remembers what the demo wrote so as never to replace anything else."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from velflow._errors import InputError
from velflow.files.locations import is_local
from velflow.files.new_file import new_file

_LEDGER = ".velflow-demo.json"


class DemoFolder:
    """`recipe` stands for the settings: outputs made with the same ones can be kept."""

    def __init__(self, folder: str, recipe: str, names: Iterable[str], overwrite: bool) -> None:
        self.path, self._recipe = Path(folder), recipe
        if not is_local(folder) or (os.path.lexists(folder) and not self.path.is_dir()):
            raise InputError(f"{folder} is not a local directory: name one for the demo.")
        self._ledger = self._read_ledger()
        self._kept = set()
        for name in (name for name in names if os.path.lexists(self.path / name)):
            entry = self._ledger.get(name)
            # An entry without a digest was being written when its run was stopped.
            if entry is None or entry.get("digest") not in (None, self._digest(name)):
                raise InputError(
                    f"{self.path / name} is not as the demo wrote it, so the demo will not replace "
                    "it, even with --overwrite. Move it away, or name another directory."
                )
            if "digest" in entry and not overwrite:
                if entry.get("recipe") != recipe:
                    raise InputError(
                        f"{self.path} holds a demo with other settings, or from another version: "
                        "use --overwrite to replace it."
                    )
                self._kept.add(name)

    def keeps(self, *names: str) -> bool:
        """Whether an earlier run has made all of these."""
        return self._kept.issuperset(names)

    @contextmanager
    def making(self, *names: str) -> Iterator[None]:
        """Enter in the ledger the outputs that are written inside."""
        self._record({name: {} for name in names})
        yield
        self._record({n: {"recipe": self._recipe, "digest": self._digest(n)} for n in names})

    def _digest(self, name: str) -> str:
        path = self.path / name
        try:
            # A store's root document holds the digest of all the rest.
            with (path / "zarr.json" if path.is_dir() else path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return "unreadable"

    def _read_ledger(self) -> dict[str, dict[str, str]]:
        path = self.path / _LEDGER
        try:
            return {name: dict(entry) for name, entry in json.loads(path.read_bytes()).items()}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, TypeError, AttributeError):
            raise InputError(f"Cannot read {path}: name another directory for the demo.") from None

    def _record(self, entries: dict[str, dict[str, str]]) -> None:
        self._ledger |= entries
        with new_file(self.path / _LEDGER, overwrite=True) as temporary:
            temporary.write_text(json.dumps(self._ledger, indent=1))
