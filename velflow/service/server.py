"""Running the supervisor and the HTTP server together until a signal ends them."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from velflow._errors import InputError
from velflow.service.access import Access
from velflow.service.api import create_app
from velflow.service.supervisor import TICK_SECONDS, Options, Supervisor, supervising
from velflow.service.web_app import address_of, check_token, listening, run_until_signalled

logger = logging.getLogger(__name__)


def serve(
    folder: Path, state: Path, options: Options, host: str, port: int, token: str | None
) -> None:
    """Serve the jobs in `folder` until SIGINT or SIGTERM, which interrupt their runs."""
    check_token(token, host)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a directory. Name the one that holds the job files.")
    with listening(host, port) as listener, supervising(folder, state, options) as supervisor:
        announce = partial(logger.info, "Serving %s at %s", folder, address_of(host, listener))
        with _ticking(supervisor):
            run_until_signalled(create_app(supervisor, Access(token)), listener, announce)
        logger.info("Stopping. Unfinished runs resume at the next start.")


@contextmanager
def _ticking(supervisor: Supervisor) -> Iterator[None]:
    stopped = threading.Event()

    def tick_on() -> None:
        said = None
        while not stopped.wait(TICK_SECONDS):
            try:
                supervisor.tick()
                said = None
            except Exception as error:  # it may pass, as a full disk can; /health reports it
                if (fault := f"{type(error).__name__}: {error}") != said:
                    logger.error("Could not check the jobs: %s. Trying again.", fault)
                said = fault

    thread = threading.Thread(target=tick_on, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
