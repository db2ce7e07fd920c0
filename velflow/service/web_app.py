"""Serving a web application with access control, for the service and the viewer."""

import signal
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import uvicorn
from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from velflow._errors import InputError, RunError
from velflow._version import __version__
from velflow.service.access import SHORTEST_TOKEN, TOKEN_VARIABLE, Access, is_loopback

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def guarded_app(access: Access) -> FastAPI:
    """An empty application, without FastAPI's pages of documentation, which need the internet."""
    app = FastAPI(title="velflow", version=__version__, docs_url=None, redoc_url=None)

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        refusal = access.refusal(request.method, request.headers)
        response = JSONResponse({"detail": refusal}, 403) if refusal else await answer(request)
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    return app


def require_token(access: Access, bearer: Bearer) -> None:
    """Answer 401 to a request that lacks the token."""
    if not access.admits(bearer.credentials if bearer else None):
        problem = "The token is wrong." if bearer else "Send `Authorization: Bearer TOKEN`."
        raise HTTPException(401, problem, {"WWW-Authenticate": "Bearer"})


def check_token(token: str | None, host: str) -> None:
    """Refuse a weak token, or none on an address that other machines can reach."""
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


def listening(host: str, port: int) -> socket.socket:
    """A socket that listens there; port 0 takes a free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise RunError(
            f"Cannot listen on {host}, port {port}: {error.strerror or error}. "
            "Choose another --host or --port."
        ) from error
    # Otherwise an answer's body can wait 40 ms for its header to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(host: str, listener: socket.socket) -> str:
    """The URL at which `listener` is reached."""
    return f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"


def run_until_signalled(
    app: FastAPI, listener: socket.socket, announce: Callable[[], None]
) -> None:
    """Serve until SIGINT or SIGTERM. From `announce` on, either ends it cleanly."""
    config = uvicorn.Config(
        app,
        access_log=False,  # the link to a report holds its key
        log_level="warning",
        lifespan="off",
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    with _exiting_on_signals(server):
        announce()
        server.run([listener])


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
