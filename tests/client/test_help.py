"""The help pages, the manual and the public names agree with the program."""

import re
import shlex
from importlib.metadata import version
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import sigmaq
from sigmaq_cli.main import app

DOCS = Path(__file__).parents[2] / "docs"


def leaves(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from leaves(command, f"{name} ")
        else:
            yield prefix + name, command


COMMANDS = dict(leaves(get_command(app)))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_whole_examples_that_parse(name):
    page = CliRunner().invoke(app, [*name.split(), "--help"]).output
    assert not re.search(r"<(bool|str|int|float|path|list)|x[<>]=|[{}]", page)
    for example in re.split("Examples?:\n", page)[1].splitlines():
        words = shlex.split(example.split(" > ")[0])
        assert words[: 1 + len(name.split())] == ["sigmaq", *name.split()]
        COMMANDS[name].make_context(name, words[1 + len(name.split()) :])


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_has_every_command_and_flag(name):
    manual = (DOCS / "cli.md").read_text()
    assert f"sigmaq {name}" in manual
    flags = [each.opts[0] for each in COMMANDS[name].params if not each.hidden]
    assert [f for f in flags if f.startswith("--") and not re.search(rf"{f}[ `]", manual)] == []


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"sigmaq {version('sigmaq')}\n"


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (DOCS / "python.md").read_text()
    for name in sigmaq.__all__:
        assert getattr(sigmaq, name).__name__ == name
        assert re.search(rf"`(sigmaq\.)?{name}\b", manual), name
