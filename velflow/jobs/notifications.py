"""Notifying people of a failure, new warnings or a recovery, by webhook or through Apprise.

A receiver's address may be a secret in any of its parts, so no message ever holds one.
"""

from __future__ import annotations

import importlib.util
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from urllib.parse import quote

from velflow._errors import listed
from velflow.files.locations import display, joined
from velflow.jobs.job import Job
from velflow.jobs.summary import as_text

_VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_ESCAPED = re.compile(r"([\w.~-]|%[0-9A-F]{2})+", re.ASCII | re.IGNORECASE)
_TIMEOUT_SECONDS = 30
_MOST_WARNINGS = 20
_LONGEST_ERROR = 4000


@dataclass(frozen=True)
class RunOutcome:
    """How a run ended: it failed if it has an `error`. `surveys` are what `for_each` found."""

    error: str | None = None
    warnings: Sequence[str] = ()
    surveys: Sequence[str] = ()

    def following(self, before: RunOutcome) -> RunOutcome:
        """What to remember for the next run. Until one succeeds, no survey is forgotten."""
        remembered = before.surveys if self.error else ()
        return replace(self, surveys=sorted({*self.surveys, *remembered}))


def notify(job: Job, now: RunOutcome, before: RunOutcome, remark: str = "") -> list[str]:
    """Send at most one message on what is new since `before`. Returns errors; never raises."""
    if (headline := _headline(job, now, before)) is None:
        return []
    words, kind = headline
    title, body = as_text(f"velflow: {job.name} {words}"), as_text(_body(job, now, remark))
    faults = {
        number: _receiver_problem(receiver) or _send(receiver, title, body, kind)
        for number, receiver in enumerate(job.notify.to, 1)
    }
    return [_not_notified(number, fault) for number, fault in faults.items() if fault]


def _headline(job: Job, now: RunOutcome, before: RunOutcome) -> tuple[str, str] | None:
    """What the title says and Apprise's type of message, or None if there is nothing to tell."""
    if now.error is not None and "failure" in job.notify.on:
        return "failed", "failure"
    recovered = now.error is None and before.error is not None and "recovery" in job.notify.on
    has_new_warnings = not set(now.warnings) <= set(before.warnings)
    vanished = sorted(set(before.surveys) - set(now.surveys)) if now.surveys else []
    # A failure also ends when the survey that failed vanishes, and that is no success.
    if vanished and now.error is None and (recovered or "warnings" in job.notify.on):
        return f"no longer finds {listed(vanished)}", "warning"
    if recovered and has_new_warnings:
        return "ran again, with new warnings", "success"
    if recovered:  # if its surveys were not recorded, it may have failed on one that is gone
        return "ran again" if now.surveys and not before.surveys else "succeeded again", "success"
    return ("has warnings", "warning") if has_new_warnings and "warnings" in job.notify.on else None


def receiver_problems(job: Job) -> list[str]:
    """Problems that would stop a notification, found without sending one."""
    faults = {
        number: _receiver_problem(receiver) for number, receiver in enumerate(job.notify.to, 1)
    }
    return [_not_notified(number, fault) for number, fault in faults.items() if fault]


def _not_notified(number: int, fault: str) -> str:
    return f"Cannot notify receiver {number} of `notify`: {fault}."


def _body(job: Job, outcome: RunOutcome, remark: str) -> str:
    lines = [outcome.error[:_LONGEST_ERROR]] if outcome.error else []
    lines += [f"Warning: {warning}" for warning in outcome.warnings[:_MOST_WARNINGS]]
    if (more := len(outcome.warnings) - _MOST_WARNINGS) > 0:
        lines.append(f"And {more:,} more warnings.")
    file = display(joined(job.folder, job.path.rpartition("/")[2]))
    return "\n\n".join(filter(None, [*lines, remark, f"Job file: {file}"]))


def _receiver_problem(receiver: str) -> str | None:
    if importlib.util.find_spec("apprise") is None:
        return "install velflow with its notify extra"
    for found in _VARIABLE.finditer(receiver):
        if not os.environ.get(name := found[1] or found[2]):
            return f"the environment variable {name} is not set"
    return None


def _send(receiver: str, title: str, body: str, kind: str) -> str | None:
    """Send one message, and give the reason if it was not delivered."""
    logging.getLogger("apprise").propagate = False
    try:
        import apprise

        url = _expanded(receiver)
        # After a 301, 302 or 303, requests would send a GET with no body, and that would succeed.
        # So redirects are followed only once Apprise has logged one that keeps the body.
        for follows in (False, True):
            sender = apprise.Apprise(asset=apprise.AppriseAsset(http_redirects=follows))
            if not sender.add([url]):
                if url.lower().startswith(("http://", "https://")):
                    return _post(url, title, body, kind)
                return "Apprise does not know this kind of address"
            with apprise.LogCapture(level=logging.WARNING) as log:
                text = apprise.NotifyFormat.TEXT
                sent = sender.notify(body, title, kind, body_format=text, timeout=_TIMEOUT_SECONDS)
                if sent or not re.search(r"error=30[78]\b", log.getvalue()):
                    break
    except Exception as error:  # whatever the receiver does; the error's text may hold its address
        return f"sending ended in a {type(error).__name__}"
    return None if sent else "it did not answer, refused the message, or redirected it"


def _post(url: str, title: str, body: str, kind: str) -> str | None:
    """POST the same JSON as Apprise's json://, which garbles queries and drops a trailing /."""
    import requests

    message = {"version": "1.0", "title": title, "message": body, "attachments": [], "type": kind}
    with requests.post(url, json=message, timeout=_TIMEOUT_SECONDS, stream=True) as reply:
        if reply.request.method != "POST":  # only a 307 or a 308 keeps the method and the body
            return "it redirects in a way that drops the message. Give the address that it moved to"
        return None if 200 <= reply.status_code < 300 else f"it answered {reply.status_code}"


def _expanded(receiver: str) -> str:
    """The address with its variables filled in. A credential or a query's value is escaped."""
    url, position = "", 0
    for found in _VARIABLE.finditer(receiver):
        url, position = url + receiver[position : found.start()], found.end()
        value = os.environ[found[1] or found[2]].strip()
        if "?" in url:
            is_escaped = "=" in re.split("[?&]", url)[-1] and not _ESCAPED.fullmatch(value)
        else:
            is_escaped = "://" in url and "@" in re.split("[/?]", receiver[position:])[0]
        url += quote(value, safe="") if is_escaped else value
    return url + receiver[position:]
