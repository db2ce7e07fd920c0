"""`velflow serve`."""

from __future__ import annotations

import logging
import os
import time
from pathlib import Path

import click

from velflow.cli.console import say
from velflow.files.text import read_text
from velflow.service.access import TOKEN_VARIABLE
from velflow.service.supervisor import Options


class _Diary(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        moment = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        say(f"{moment} {record.getMessage()}", err=True)


@click.command(
    "serve",
    context_settings={"show_default": True},
    params=[
        click.Argument(["folder"], metavar="JOBS_DIR", type=Path),
        click.Option(
            ["--host"],
            default="127.0.0.1",
            metavar="ADDRESS",
            help="Where to listen. Any address but loopback needs a token.",
        ),
        click.Option(
            ["--port"],
            default=8750,
            type=click.IntRange(0, 65535),
            metavar="N",
            help="The port; 0 takes a free one.",
        ),
        click.Option(
            ["--token-file"],
            type=Path,
            metavar="PATH",
            help=f"Require the token in this file.  [default: ${TOKEN_VARIABLE}, if it is set]",
        ),
        click.Option(
            ["--state"],
            type=Path,
            metavar="DIR",
            help="Where to keep the run history and logs.  [default: JOBS_DIR/.velflow-service]",
        ),
        click.Option(
            ["--keep"],
            default=Options.keep,
            type=click.IntRange(min=1),
            metavar="N",
            help="How many runs of each job to keep, with their logs and reports.",
        ),
        click.Option(
            ["--parallel"],
            default=Options.parallel,
            type=click.IntRange(min=1),
            metavar="N",
            help="How many jobs may run at once.",
        ),
        click.Option(
            ["--scheduler"],
            metavar="ADDRESS",
            help="A Dask cluster for the jobs that name none, by address or scheduler file.",
        ),
    ],
)
def command(
    folder: Path,
    host: str,
    port: int,
    token_file: Path | None,
    state: Path | None,
    keep: int,
    parallel: int,
    scheduler: str | None,
) -> None:
    """Keep the jobs in JOBS_DIR up to date, and serve a status page and an HTTP API.

    Each *.yaml file there is a job, which runs on its schedule, when its input has changed and
    settled, or on request.
    """
    from velflow.service.server import serve

    token = read_text(token_file).strip() if token_file else os.environ.get(TOKEN_VARIABLE)
    logger, diary = logging.getLogger("velflow.service"), _Diary()
    logger.setLevel(logging.INFO)
    logger.addHandler(diary)
    try:
        options = Options(parallel, keep, scheduler)
        serve(folder, state or folder / ".velflow-service", options, host, port, token)
    finally:
        logger.removeHandler(diary)
