"""The options of the commands that serve pages."""

from __future__ import annotations

import os
from pathlib import Path

import click

from velflow.files.text import read_text
from velflow.service.access import TOKEN_VARIABLE


def listening_options(default_port: int) -> list[click.Option]:
    """`--host`, `--port` and `--token-file`."""
    return [
        click.Option(
            ["--host"],
            default="127.0.0.1",
            metavar="ADDRESS",
            help="Where to listen. Any address but loopback needs a token.",
        ),
        click.Option(
            ["--port"],
            default=default_port,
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
    ]


def read_token(token_file: Path | None) -> str | None:
    """The token in that file or else in the environment, if there is one."""
    return read_text(token_file).strip() if token_file else os.environ.get(TOKEN_VARIABLE)
