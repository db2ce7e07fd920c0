"""Giving back the memory of a finished step, so that a job needs only that of its largest."""

from __future__ import annotations

import ctypes
import gc
from contextlib import suppress

_CMPS_WORTH_THE_TIME = 100_000


def release_memory(cmp_count: int) -> None:
    """Call after each step of a survey of so many CMPs."""
    if cmp_count < _CMPS_WORTH_THE_TIME:
        return
    from velflow.store.open_store import current_contents  # slow to import

    current_contents.cache_clear()  # lists of chunks, which the driver seldom needs twice
    gc.collect()  # a step's graph has cycles, which hold arrays as long as the survey
    # glibc keeps freed memory for the thread that used it. Other C libraries lack this call.
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
