"""The entry point: gathers the commands and turns errors into exit codes."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from sigmaq.errors import SigmaqError
from sigmaq_cli.output import note

app = typer.Typer(
    help="Order jobs across data centres to minimise weighted completion time, and run them.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # they would print local variables, secrets included
)


COMMANDS = {
    "planning": ["plan", "bound", "compare"],
    "simulate": ["simulate"],
    "convert": ["convert"],
    "embedded": ["run", "up"],
    "services": ["coordinator", "worker"],
}
for _module, _names in COMMANDS.items():
    if find_spec(f"sigmaq_cli.commands.{_module}"):
        for _name in _names:
            if _command := getattr(import_module(f"sigmaq_cli.commands.{_module}"), _name, None):
                app.command()(_command)


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="sigmaq")
    except SigmaqError as error:
        note(f"error: {error}")
        sys.exit(2)
