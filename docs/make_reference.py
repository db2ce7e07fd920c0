"""Write reference.md from the steps' declarations: `make docs`."""

import inspect
from pathlib import Path

from velflow._catalog import STEPS
from velflow.cli.main import load_command

INTRODUCTION = """\
# Reference: the steps and their parameters

<!-- Made by `make docs` from the steps' declarations. Edit those, not this page. -->

A parameter has one name everywhere: `--time-step 0.02` on the command line is `time_step=0.02` in
Python and `time_step: 0.02` in a job file. Ranges include both ends.

Every step takes `-o OUTPUT` and `--overwrite`, and those that write a store take `--workers N` or
`--scheduler ADDRESS`. Results go to standard output; progress, warnings and errors go to standard
error, with a traceback only after `--debug`. The exit status is 0 on success, 2 for bad input or
usage, and 1 for a failed run. In Python every error is a `velflow.VelflowError`, and every warning
a `velflow.VelflowWarning`.

`velflow COMMAND --help` describes the commands that are not steps: `analyze`, `view`, `demo`,
`synth`, `inspect`, `verify`, `run` and `serve`.
"""
SHARED = {"debug", "output", "overwrite", "workers", "scheduler"}


def section(name):
    command = load_command(name)
    source, *options = command.params
    typed = name.replace("_", "-")
    yield f"\n## {typed}\n"
    yield f"`velflow {typed} {source.metavar} -o {options[0].metavar}`\n"
    yield f"{inspect.cleandoc(command.help)}\n"
    yield "| Flag | Meaning |\n|---|---|"
    for option in options:
        if option.name not in SHARED:
            flag = " / ".join(option.opts + option.secondary_opts)
            cells = f"`{flag} {option.metavar or ''}".rstrip() + "`", " ".join(option.help.split())
            yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def page():
    return INTRODUCTION + "\n".join(line for name in STEPS for line in section(name)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
