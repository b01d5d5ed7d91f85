"""The entry point: gathers the commands and turns errors into exit codes."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from sigmaq.errors import SigmaqError
from sigmaq_cli import exits
from sigmaq_cli.commands import (
    admin,
    control,
    convert,
    embedded,
    planning,
    services,
    tasks,
    tokens,
)
from sigmaq_cli.commands.explain import explain
from sigmaq_cli.commands.jobs import jobs
from sigmaq_cli.commands.simulate import simulate
from sigmaq_cli.commands.status import status
from sigmaq_cli.commands.submit import submit
from sigmaq_cli.commands.wait import wait
from sigmaq_cli.commands.workers import workers
from sigmaq_cli.help import Command, Group
from sigmaq_cli.options import forget_service_links
from sigmaq_cli.output import note, say

PANELS: dict[str, list[Callable[..., None]]] = {
    "Start the service": [embedded.up, embedded.run, services.coordinator, services.worker],
    "Run jobs": [submit, wait, control.cancel, control.retry, control.reweight],
    "Look at jobs": [jobs, status, explain, tasks.logs, tasks.results],
    "Plan with no server": [
        planning.plan,
        planning.bound,
        planning.compare,
        simulate,
        convert.convert,
    ],
    "Operate": [admin.clusters, workers, admin.drain, admin.resume, admin.prune],
}


class _Root(Group):
    """The top-level group, which exits quietly when its output pipe is closed."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # Typer would exit with 1, which means that a job failed.
            # Python flushes both streams at exit, and would report the broken pipe again.
            for stream in (sys.stdout, sys.stderr):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            raise typer.Exit(exits.CLOSED_PIPE) from None


def _group(kind: type[Group], help: str, epilog: str) -> typer.Typer:
    return typer.Typer(
        cls=kind,
        help=help,
        epilog=epilog,
        no_args_is_help=True,
        rich_markup_mode=None,
        # Typer's tracebacks would print local variables, secrets included.
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
    )


app = _group(
    _Root,
    "Order jobs across data centres to minimise weighted completion time, and run them.",
    "To begin, run `sigmaq up`. `sigmaq COMMAND --help` has examples.",
)
for _panel, _commands in PANELS.items():
    for _command in _commands:
        app.command(cls=Command, rich_help_panel=_panel)(_command)

_tokens = _group(
    Group, "Create, list, change and revoke tokens.", "Example: sigmaq token create ada --role user"
)
_tokens.command("create", cls=Command)(tokens.create_token)
_tokens.command("list", cls=Command)(tokens.list_tokens)
_tokens.command("update", cls=Command)(tokens.update_token)
_tokens.command("revoke", cls=Command)(tokens.revoke_token)
app.add_typer(_tokens, name="token", rich_help_panel="Operate")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"sigmaq {version('sigmaq')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version and exit.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def _start_quickly() -> None:
    """Skip needless garbage collection and imports, a third of a short command's time."""
    gc.set_threshold(50_000)  # Imports make many objects and little garbage.
    atexit.register(gc.freeze)  # Collecting garbage at exit would gain nothing.
    # httpx imports its own command line, with click, rich and pygments. This entry makes that
    # import fail, which httpx tolerates.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]


def main() -> None:
    _start_quickly()
    forget_service_links()
    # A name may hold characters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sigmaq")
    except SigmaqError as error:
        note(f"error: {error}")
        sys.exit(exits.code_of(error))
    except KeyboardInterrupt:
        sys.exit(exits.INTERRUPTED)
