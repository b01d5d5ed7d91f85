"""The entry point: gathers the commands and turns errors into exit codes."""

import sys

import typer

from sigmaq.errors import SigmaqError
from sigmaq_cli.output import note

app = typer.Typer(
    help="Order jobs across data centres to minimise weighted completion time, and run them.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # they would print local variables, secrets included
)


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="sigmaq")
    except SigmaqError as error:
        note(f"error: {error}")
        sys.exit(2)
