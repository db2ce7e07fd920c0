"""Every flag that a message about data names is one that some command has."""

import ast
import re
from pathlib import Path

import click

import velflow
from velflow.cli.main import velflow as cli
from velflow.operators.velocity.doubt import Doubt
from velflow.steps.common.causes import CAUSES

PACKAGE = Path(velflow.__file__).parent


def test_messages_name_only_flags_that_exist():
    context = click.Context(cli)
    commands = [cli.get_command(context, name) for name in cli.list_commands(context)]
    known = {x for each in commands for p in each.params for x in (*p.opts, *p.secondary_opts)}
    unknown = {
        (path.name, flag)
        for layer in ("files", "formats", "store", "graph", "steps", "figures")
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for flag in re.findall(r"(?<![^\s(`])--[a-z]+(?:-[a-z]+)*", node.value)
        if flag not in known
    }
    assert "--select" in known and not unknown


def test_every_doubt_has_a_remedy_whose_commands_have_its_flags():
    assert [Doubt.NONE, *CAUSES] == list(Doubt)
    context, unknown = click.Context(cli), set()
    for cause in CAUSES.values():
        advised = re.findall(r"`velflow (\S+) ?(\S*)`", cause.remedy)
        assert advised
        for name, flag in advised:
            known = [x for p in cli.get_command(context, name).params for x in p.opts]
            if flag and flag not in known:
                unknown.add(f"{name} {flag}")
    assert not unknown
