"""`velflow verify`."""

from __future__ import annotations

import click

from velflow.cli.console import say
from velflow.cli.options import cluster_options
from velflow.engine.cluster import use_cluster
from velflow.engine.verifying import verify
from velflow.files.locations import display


@click.command("verify", params=[click.Argument(["store"]), *cluster_options()])
def command(store: str, workers: int | None, scheduler: str | None) -> None:
    """Read all of STORE, and name the CMPs of any chunk that is missing, empty or corrupt."""
    with use_cluster(workers, scheduler):
        count = verify(store)
    say(f"{display(store)} is whole: all {count:,} chunks match their checksums.")
