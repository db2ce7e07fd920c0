"""Whether this process is compiling kernels, so that a command can say why it is slow.

Numba is not imported here: a driver that computes nothing need not wait for it.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)

# Numba compiles on one thread at a time, but one kernel may call for another.
_depth = 0


def is_under_way() -> bool:
    """Whether this process is compiling a kernel, or waiting for another to do so."""
    return _depth > 0


def announce() -> None:
    """Log that kernels are being compiled, here or on a worker. A command shows it once."""
    logger.info("Compiling for this processor, which takes some seconds. Later runs reuse it.")


@contextmanager
def under_way() -> Iterator[None]:
    global _depth
    _depth += 1
    try:
        announce()
        yield
    finally:
        _depth -= 1
