"""Running the supervisor and the HTTP server together until a signal ends them."""

from __future__ import annotations

import logging
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn

from velflow._errors import InputError, RunError
from velflow.service.access import SHORTEST_TOKEN, TOKEN_VARIABLE, Access, is_loopback
from velflow.service.api import create_app
from velflow.service.supervisor import TICK_SECONDS, Options, Supervisor, supervising

logger = logging.getLogger(__name__)


def serve(
    folder: Path, state: Path, options: Options, host: str, port: int, token: str | None
) -> None:
    """Serve the jobs in `folder` until SIGINT or SIGTERM, which interrupt their runs."""
    _check_token(token, host)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a directory. Name the one that holds the job files.")
    with _listening(host, port) as listener, supervising(folder, state, options) as supervisor:
        server = uvicorn.Server(
            uvicorn.Config(
                create_app(supervisor, Access(token)),
                access_log=False,  # the link to a report holds its key
                log_level="warning",
                lifespan="off",
                server_header=False,
                timeout_graceful_shutdown=2,
            )
        )
        with _ticking(supervisor), _exiting_on_signals(server):
            address = f"[{host}]" if ":" in host else host
            logger.info("Serving %s at http://%s:%d/", folder, address, listener.getsockname()[1])
            server.run([listener])
        logger.info("Stopping. Unfinished runs resume at the next start.")


def _check_token(token: str | None, host: str) -> None:
    make_one = "`python -c 'import secrets; print(secrets.token_hex(16))'` makes one."
    if token is None and not is_loopback(host):
        raise InputError(
            f"--host {host} lets other machines in, so it needs a token: set {TOKEN_VARIABLE} or "
            f"give --token-file. {make_one}"
        )
    if token is not None and (
        len(token) < SHORTEST_TOKEN or not all("!" <= letter <= "~" for letter in token)
    ):
        raise InputError(
            f"The token must be at least {SHORTEST_TOKEN} ASCII characters, without spaces. "
            f"{make_one}"
        )


def _listening(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise RunError(
            f"Cannot listen on {host}, port {port}: {error.strerror or error}. "
            "Choose another --host or --port."
        ) from error


@contextmanager
def _ticking(supervisor: Supervisor) -> Iterator[None]:
    stopped = threading.Event()

    def tick_on() -> None:
        said = None
        while not stopped.wait(TICK_SECONDS):
            try:
                supervisor.tick()
                said = None
            except Exception as error:  # a full disk may be emptied; /health tells meanwhile
                if (fault := f"{type(error).__name__}: {error}") != said:
                    logger.error("Cannot follow the jobs, and trying on. %s", fault)
                said = fault

    thread = threading.Thread(target=tick_on, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


@contextmanager
def _exiting_on_signals(server: uvicorn.Server) -> Iterator[None]:
    """Uvicorn passes on the signal that stopped it, but for a service that is no failure."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    previous = {number: signal.signal(number, server.handle_exit) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
