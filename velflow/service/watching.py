"""Noticing that a job's inputs have changed, and that they have stopped changing."""

from __future__ import annotations

import hashlib
import json
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from velflow._errors import VelflowError
from velflow.files.locations import is_local, redact
from velflow.jobs.stamps import input_stamps
from velflow.jobs.wiring import Link


@dataclass(frozen=True)
class Sighting:
    """The inputs as they were when a look began at `seen`, by the monotonic clock.

    They had been so for `quiet` seconds, or None if the look before found them otherwise.
    `problem` says why they cannot be read, if they cannot.
    """

    digest: str
    problem: str | None
    since: float
    seen: float
    quiet: float | None

    def has_settled(self, seconds: float) -> bool:
        return self.quiet is not None and (self.problem is not None or self.quiet >= seconds)


class InputWatch:
    """Looks at inputs on a thread of its own, so that slow storage holds up no other job."""

    def __init__(self, links: Sequence[Link]) -> None:
        self._links = links
        self._looking: threading.Thread | None = None
        self.latest: Sighting | None = None

    def refresh(self, older_than: float) -> None:
        """Begin another look, unless one is under way or began within `older_than` seconds."""
        is_fresh = self.latest is not None and time.monotonic() - self.latest.seen < older_than
        if not is_fresh and not (self._looking and self._looking.is_alive()):
            self._looking = threading.Thread(target=self._look, daemon=True)
            self._looking.start()

    def _look(self) -> None:
        seen, problem, age = time.monotonic(), None, 0.0
        try:
            stamps = [item for link in self._links for item in input_stamps(link).items()]
            age = min((_age(url) for url, _ in stamps), default=0)
        except (VelflowError, OSError) as error:
            stamps, problem = [], redact(str(error))
        digest = hashlib.sha256(json.dumps(stamps).encode()).hexdigest()
        if (before := self.latest) and before.digest == digest:
            quiet = max(seen - before.since, age)
            self.latest = Sighting(digest, problem, before.since, seen, quiet)
        else:
            self.latest = Sighting(digest, problem, time.monotonic(), seen, None)


def _age(url: str) -> float:
    """Seconds since a local file was last touched. Copying can set mtime back, but not ctime."""
    return time.time() - Path(url).stat().st_ctime if is_local(url) else 0
