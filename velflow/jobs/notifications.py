"""Telling people of a failure, of new warnings and of a recovery, through Apprise.

A receiver's address may be a secret in any of its parts, so no message ever holds one.
"""

from __future__ import annotations

import importlib.util
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from velflow.jobs.job import Job
from velflow.jobs.wording import as_text

_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_PATIENCE_SECONDS = 30
_MOST_WARNINGS = 20
_LONGEST_ERROR = 4000
# event: (what the title says, Apprise's type of message)
_EVENTS = {
    "failure": ("failed", "failure"),
    "recovery": ("succeeded again", "success"),
    "warnings": ("has warnings", "warning"),
}


@dataclass(frozen=True)
class Ending:
    """How a run ended: it failed if it has an `error`."""

    error: str | None = None
    warnings: Sequence[str] = ()


def notify(job: Job, now: Ending, before: Ending, remark: str = "") -> list[str]:
    """Send at most one message on what is new since `before`. Never raises: gives what failed."""
    happened = {
        "failure": now.error is not None,
        "recovery": now.error is None and before.error is not None,
        "warnings": not set(now.warnings) <= set(before.warnings),
    }
    event = next((name for name in _EVENTS if happened[name] and name in job.notify.on), None)
    if event is None:
        return []
    words, kind = _EVENTS[event]
    title, body = as_text(f"velflow: {job.name} {words}"), as_text(_body(job, now, remark))
    faults = {
        number: _obstacle(receiver) or _send(receiver, title, body, kind)
        for number, receiver in enumerate(job.notify.to, 1)
    }
    return [_not_told(number, fault) for number, fault in faults.items() if fault]


def obstacles(job: Job) -> list[str]:
    """What would keep the job's receivers from being told, found without sending."""
    faults = {number: _obstacle(receiver) for number, receiver in enumerate(job.notify.to, 1)}
    return [_not_told(number, fault) for number, fault in faults.items() if fault]


def _not_told(number: int, fault: str) -> str:
    return f"Cannot notify receiver {number} of `notify`: {fault}."


def _body(job: Job, ending: Ending, remark: str) -> str:
    lines = [ending.error[:_LONGEST_ERROR]] if ending.error else []
    lines += [f"Warning: {warning}" for warning in ending.warnings[:_MOST_WARNINGS]]
    if (more := len(ending.warnings) - _MOST_WARNINGS) > 0:
        lines.append(f"And {more:,} more warnings.")
    return "\n\n".join(filter(None, [*lines, remark, f"Job file: {job.folder / job.path.name}"]))


def _obstacle(receiver: str) -> str | None:
    if importlib.util.find_spec("apprise") is None:
        return "install velflow with its notify extra"
    for found in _VARIABLE.finditer(receiver):
        if not os.environ.get(name := found[1] or found[2]):
            return f"the environment variable {name} is not set"
    return None


def _send(receiver: str, title: str, body: str, kind: str) -> str | None:
    logging.getLogger("apprise").propagate = False
    try:
        import apprise

        sender, url = apprise.Apprise(), _expanded(receiver)
        if not (sender.add([url]) or sender.add([_as_webhook(url)])):
            return "Apprise does not know this kind of address"
        sent = sender.notify(
            body, title, kind, body_format=apprise.NotifyFormat.TEXT, timeout=_PATIENCE_SECONDS
        )
    except Exception as error:  # whatever the receiver does; the error's text may hold its address
        return f"sending ended in a {type(error).__name__}"
    return None if sent else "it did not answer, or refused the message"


def _expanded(receiver: str) -> str:
    def value(found: re.Match[str]) -> str:
        text = os.environ[found[1] or found[2]].strip()
        is_credential = "@" in receiver[found.end() :].partition("?")[0]
        return quote(text, safe="") if is_credential else text

    return _VARIABLE.sub(value, receiver)


def _as_webhook(url: str) -> str:
    """Apprise's spelling of "POST JSON to this URL", in which a query's keys begin with a dash."""
    place, mark, query = url.partition("?")
    return re.sub(r"^http", "json", place) + re.sub(r"([?&])", r"\1-", mark + query)
