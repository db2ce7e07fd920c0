"""Who may talk to the service.

Without a token it trusts whoever can reach it on loopback. That includes the user's browser, and
so any page open there: hence the checks of `Host` and `Origin`. There are no cookies, so a
page from another origin cannot reuse the user's token.
"""

from __future__ import annotations

import hmac
import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

TOKEN_VARIABLE = "VELFLOW_TOKEN"
SHORTEST_TOKEN = 16


@dataclass(frozen=True)
class Access:
    """The rules for requests; `token` is None if none is needed."""

    token: str | None = field(repr=False)

    def refusal(self, method: str, headers: Mapping[str, str]) -> str | None:
        """The reason to refuse a request whatever its token, or None."""
        host = headers.get("host", "")
        # DNS rebinding: another name that resolves to loopback would count as our own origin.
        if self.token is None and not is_loopback(_host_name(host)):
            return (
                "Without a token the service answers only to localhost. To reach it under another "
                f"name, set {TOKEN_VARIABLE}."
            )
        if method not in ("GET", "HEAD") and _is_foreign(headers, host):
            return "A page from another origin may not do this."
        return None

    def admits(self, token: str | None) -> bool:
        return self.token is None or _same(token, self.token)

    def key_for(self, path: str) -> str | None:
        """A key that opens only this path, for links, which cannot send the token's header."""
        return self.token and hmac.new(self.token.encode(), path.encode(), "sha256").hexdigest()

    def opens(self, path: str, key: str | None) -> bool:
        return _same(key, self.key_for(path))


def is_loopback(host: str) -> bool:
    """Whether a host's name or address can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _host_name(authority: str) -> str:
    try:
        return urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""


def _is_foreign(headers: Mapping[str, str], host: str) -> bool:
    # The browser sets this header itself, and it holds even behind a proxy that rewrites Host.
    if site := headers.get("sec-fetch-site"):
        return site != "same-origin"
    origin = headers.get("origin")
    return origin is not None and origin.lower().partition("://")[2] != host.lower()


def _same(given: str | None, secret: str | None) -> bool:
    if given is None or secret is None:
        return False
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
