"""Letting a step warn about its finished result, whoever writes that: a command, a job or `write`.

A lazy dataset names its step only in its provenance, so reviews are looked up by that name.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Sequence

import xarray as xr

from velflow._errors import VelflowWarning
from velflow.store.folder import Folder
from velflow.store.manifest import DIGEST_KEY, amend_attributes
from velflow.store.open_store import open_store
from velflow.store.provenance import provenance_of

#: Returns the warnings about a finished result. It should read only small variables.
Review = Callable[[xr.Dataset], Sequence[str]]

_reviews: dict[str, Review] = {}


def declare_review(step: str, review: Review) -> None:
    """Have `review` look at each result of `step` before it is published."""
    _reviews[step] = review


def review_of(dataset: xr.Dataset) -> Review | None:
    """The review to run when `dataset` is written. A copy of a store needs no second review."""
    if DIGEST_KEY in dataset.attrs:
        return None
    return _reviews.get(str(provenance_of(dataset).get("step")))


def review_store(store: Folder, review: Review) -> None:
    """Raise the review's warnings about a complete store, and add them to its provenance."""
    result = open_store(store.url)
    messages = list(review(result))
    if messages:
        record = provenance_of(result)
        record["warnings"] = [*record.get("warnings", ()), *messages]
        amend_attributes(store, {"provenance": json.dumps(record)})
    for message in messages:
        warnings.warn(message, VelflowWarning, stacklevel=2)
