"""Phrases that jobs and the service share."""

from __future__ import annotations

from collections.abc import Sequence

from velflow.files.locations import redact

_NAMED_ITEMS = 3


def as_text(text: str) -> str:
    """`text` without credentials, and without the bytes of a file's name that are no text."""
    return redact(text).encode(errors="replace").decode()


def listed(items: Sequence[str]) -> str:
    """The first few of `items`, and how many more there are."""
    more = f" and {len(items) - _NAMED_ITEMS:,} more" if len(items) > _NAMED_ITEMS else ""
    return ", ".join(items[:_NAMED_ITEMS]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
