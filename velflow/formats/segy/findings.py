"""What was learnt of a survey on the way to its gathers."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Findings:
    """`faults` stop an ingest, but not an inspection; `origins` say how each choice was made."""

    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=dict)
