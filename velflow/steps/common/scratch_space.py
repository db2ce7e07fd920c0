"""Offering a step scratch storage beside the output that it is about to write."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

from velflow._errors import RunError
from velflow.cluster.preflight import check_access
from velflow.files.locations import PathLike, absolute, display, redact
from velflow.store.folder import Folder
from velflow.store.manifest import is_store
from velflow.store.publish import claim_scratch
from velflow.store.scratch import Scratch


class ScratchSpace(NamedTuple):
    """`has_previous_store` says whether `output` holds one already, whose blocks may be kept."""

    scratch: Scratch
    has_previous_store: bool
    output: str


_offer: ContextVar[Callable[[], ScratchSpace] | None] = ContextVar("scratch", default=None)


@contextmanager
def offering_scratch(output: PathLike) -> Iterator[None]:
    """Build a step's result, and write it to `output`, inside. Nothing is made until asked for."""
    with ExitStack() as stack:

        @cache
        def space() -> ScratchSpace:
            scratch = stack.enter_context(claim_scratch(output))
            check_access([], scratch.marker)
            return ScratchSpace(scratch, is_store(Folder(absolute(output))), absolute(output))

        token = _offer.set(space)
        try:
            yield
        except OSError as error:
            if not space.cache_info().misses:
                raise
            cause = redact(error.strerror or str(error)).rstrip(".")
            raise RunError(f"Cannot write {display(output)}: {cause}.") from error
        finally:
            _offer.reset(token)


def scratch_space() -> ScratchSpace | None:
    """The running step's scratch storage. There is none if its result is not being stored."""
    offer = _offer.get()
    return offer() if offer else None
