"""Paths and fsspec URLs, and how to speak of them without giving credentials away."""

from __future__ import annotations

import os
import posixpath
import re
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from velflow._errors import InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]

_SCHEME = re.compile(r"(?:\w+::)*([A-Za-z][\w+.-]+)://")
_USER_AND_PASSWORD = re.compile(r"(?<=://)(?:[^/\s@]*:\S*|[^/\s@]+)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_SECRET_VARIABLE = re.compile(r"SECRET|TOKEN|PASSWORD|ACCESS_KEY|ACCOUNT_KEY|_KEY$")
_SHORTEST_SECRET = 8
#: The extra of velflow that installs the driver for each scheme.
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}
# fsspec imports a driver on first use. Drivers share libraries, which two threads that import
# them at the same time can find half loaded.
_driver_lock = threading.Lock()


def is_local(url: PathLike) -> bool:
    """Whether `url` names a place on a mounted file system."""
    scheme = _SCHEME.match(os.fspath(url))
    return scheme is None or scheme[1] == "file"


def is_http(url: str) -> bool:
    """Whether `url` names a file on a web server."""
    return url.lower().startswith(("http://", "https://"))


def is_s3(url: str) -> bool:
    """Whether `url` names a place in S3, or in a store that speaks its protocol."""
    return url.startswith(("s3://", "s3a://"))


def absolute(url: PathLike) -> str:
    """A spelling of `url` that means the same on every worker, with links followed."""
    text = os.fspath(url)
    if not text:
        raise InputError("A path is empty: give the name of a file or a store.")
    if is_local(text):
        return str(Path(text.removeprefix("file://")).expanduser().resolve())
    return text.rstrip("/")


def tidied(url: PathLike) -> str:
    """`url` as it was given, but for a prefix `file://` and any needless slashes."""
    text = os.fspath(url)
    return str(Path(text.removeprefix("file://"))) if is_local(text) else text.rstrip("/")


def joined(folder: str, relative: str) -> str:
    """The place at a `relative` path from `folder`. In a URL, `.` and `..` are worked out."""
    if is_local(folder):
        return str(Path(folder, relative))
    scheme, _, path = folder.partition("://")
    return f"{scheme}://{posixpath.normpath(f'{path}/{relative}')}"


def folder_of(url: PathLike) -> str:
    """The absolute form of the folder that holds `url`, even if that is a link to elsewhere."""
    return absolute(Path(tidied(url)).parent if is_local(url) else tidied(url).rpartition("/")[0])


def resolve(url: PathLike) -> tuple[AbstractFileSystem, str]:
    """The file system that holds `url`, and the path within it."""
    import fsspec

    text = absolute(url)
    if is_local(text):
        return fsspec.filesystem("file"), text
    # Other processes write these stores, so a cached listing would soon be wrong.
    options: dict[str, object] = {"use_listings_cache": False}
    if is_s3(text):  # or every read would first ask for the size, to fetch a large object in parts
        options["max_concurrency"] = 1
    if is_s3(text) and "@" in text.split("/")[2] + _password(text):
        raise InputError(
            f"{display(text)}: credentials do not belong in an S3 URL. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use an AWS profile."
        )
    try:
        with _driver_lock:
            return fsspec.core.url_to_fs(text, **options)
    except ImportError as error:
        extra = _EXTRAS.get(text.partition("://")[0].rpartition("::")[2].lower())
        remedy = f"Install velflow with its {extra} extra." if extra else f"{error}."
        raise InputError(f"{display(text)}: no driver for this storage. {remedy}") from None
    except ValueError as error:
        raise InputError(f"{display(text)}: {redact(str(error))}.") from None


def _password(url: str) -> str:
    """What follows a colon in the authority: a secret key may itself hold a slash."""
    rest = url.partition("://")[2]
    return rest if ":" in rest.split("/")[0] else ""


def redact(text: str) -> str:
    """`text` without the passwords and signatures of URLs, or the environment's secrets."""
    text = _QUERY.sub(r"\1", _USER_AND_PASSWORD.sub("", text))
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and value in text and _is_secret(name, value):
            text = text.replace(value, "***")
    return text


def _is_secret(name: str, value: str) -> bool:
    return bool(_SECRET_VARIABLE.search(name)) and not value.startswith("/")


def display(url: PathLike) -> str:
    """`url` as it may appear in messages, logs and provenance."""
    text = os.fspath(url)
    return text if is_local(text) else redact(text)
