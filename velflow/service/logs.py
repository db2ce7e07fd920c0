"""Reading a piece of a run's log while it is being written."""

from __future__ import annotations

import os
from pathlib import Path

from velflow.files.locations import redact

_MOST_BYTES = 2**20


def read_log(path: Path, offset: int, *, growing: bool) -> tuple[str, int]:
    """The text from byte `offset`, counted from the end if negative, and the offset after it.

    Pieces begin and end with whole lines, so that no secret is cut where `redact` would miss it.
    """
    try:
        file = path.open("rb")
    except FileNotFoundError:
        return "", 0
    with file:
        size = file.seek(0, os.SEEK_END)
        start = file.seek(max(size + offset, 0) if offset < 0 else min(offset, size))
        if start:
            file.seek(start - 1)
            start += len(file.readline()) - 1
        data = file.read(_MOST_BYTES)
    is_full = len(data) == _MOST_BYTES
    if growing or is_full:
        data = data[: data.rfind(b"\n") + 1] or (data if is_full else b"")
    return redact(data.decode(errors="replace")), start + len(data)
