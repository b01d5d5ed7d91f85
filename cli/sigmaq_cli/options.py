"""Options that several commands share."""

import functools
import inspect
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import typer

from sigmaq.scheduling.policy import Algorithm
from sigmaq.text.seconds import read_seconds


def setting(flag: str, help: str, **extra: Any) -> Any:
    """An option that falls back on the environment: `--time-limit` on SIGMAQ_TIME_LIMIT."""
    name = flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, help=help, envvar=f"SIGMAQ_{name}", **extra)


def forget_service_links() -> None:
    """Ignore the SIGMAQ_PORT=tcp://… that Kubernetes sets in pods beside a Service named sigmaq."""
    if os.environ.get("SIGMAQ_PORT", "").startswith(("tcp://", "udp://", "sctp://")):
        del os.environ["SIGMAQ_PORT"]


def seconds(flag: str, help: str, least: float = 0.0) -> Any:
    """A setting that takes a time, such as 90 or 1h30m."""
    return setting(flag, help, parser=_time_parser(least), metavar="TIME")


def time_option(flag: str, help: str, **extra: Any) -> Any:
    """An option that takes a time and, since it belongs to one request, reads no variable."""
    return typer.Option(flag, help=help, parser=_time_parser(0.0), metavar="TIME", **extra)


def _time_parser(least: float) -> Callable[[object], float]:
    def parse(text: object) -> float:
        try:
            value = read_seconds(str(text))
        except ValueError as rule:
            raise typer.BadParameter(f"{text} {rule}") from None
        if value < least:
            raise typer.BadParameter(f"{text} must be at least {least:g} s")
        return value

    return parse


def _without_own_cluster(clusters: list[str] | None) -> list[str] | None:
    """Ignore a `--cluster` value that is only a bare name from SIGMAQ_CLUSTER.

    In a task, and for a worker, that variable names the cluster and does not declare one.
    """
    own = os.environ.get("SIGMAQ_CLUSTER", "")
    return None if "=" not in own and clusters == own.split() else clusters


WorkloadFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A JSON, YAML, CSV or .xlsx workload; - for standard input."
    ),
]
ClusterOptions = Annotated[
    list[str] | None,
    setting(
        "--cluster",
        "Its machines (eu=8), speeds (us=2,1,1) or hosts (eu=4x16:64G:2gpus). Repeatable.",
        metavar="NAME=SIZE",
        callback=_without_own_cluster,
    ),
]
AlgorithmOption = Annotated[Algorithm, setting("--algorithm", "How to order the work.")]
SeedOption = Annotated[int, setting("--seed", "The seed of every random choice.", min=0)]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

UrlOption = Annotated[
    str | None, setting("--url", "The coordinator; a local `sigmaq up` by default.", metavar="URL")
]
WaitTimeout = Annotated[
    float | None, seconds("--timeout", "Stop waiting after this long, and exit 4. Jobs go on.")
]
_SELECTORS = "3, 3-7, 3,5, last, batch:2, batch:last, all, unfinished, or a state such as failed."
Selectors = Annotated[list[str], typer.Argument(metavar="JOBS", help=_SELECTORS)]
SelectorsOrLast = Annotated[
    list[str] | None, typer.Argument(metavar="JOBS", help=f"{_SELECTORS} Default: batch:last.")
]

PortOption = Annotated[int, setting("--port", "The port of the API; 0 for any.", min=0, max=65535)]
HostOption = Annotated[str, setting("--host", "The address to listen on; 0.0.0.0 for all.")]
TlsCertOption = Annotated[
    Path | None, setting("--tls-cert", "Serve HTTPS with this PEM certificate and its chain.")
]
TlsKeyOption = Annotated[
    Path | None, setting("--tls-key", "The certificate's key, unless its own file holds that.")
]
LeaseOption = Annotated[
    float, seconds("--lease", "The silence after which a worker's tasks run elsewhere.", least=0.5)
]
SearchOption = Annotated[
    float, seconds("--time-limit", "How long auto may improve a plan that is already out.")
]
ReserveOption = Annotated[
    bool, setting("--reserve/--no-reserve", "Let auto keep machines back for short jobs.")
]
MaxWaitOption = Annotated[
    float | None, seconds("--max-wait", "A job that has waited this long goes to the front.")
]
FairShareOption = Annotated[
    bool, setting("--fair-share", "Divide machines between users by their tokens' shares.")
]


class Planning(NamedTuple):
    """The coordinator's planning options, under the names of their flags."""

    algorithm: AlgorithmOption = "auto"
    lease: LeaseOption = 10.0
    time_limit: SearchOption = 2.0
    reserve: ReserveOption = True
    max_wait: MaxWaitOption = None
    fair_share: FairShareOption = False


Command = TypeVar("Command", bound=Callable[..., None])


def with_planning(without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Show a command's keyword-only `planning` to Typer as one option for each of its fields.

    The fields in `without` get no option, and keep their defaults.
    """
    fields = {
        name: field.replace(kind=field.KEYWORD_ONLY)
        for name, field in inspect.signature(Planning).parameters.items()
        if name not in without
    }

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathering(**given: Any) -> None:
            planning = Planning(**{name: given.pop(name) for name in fields})
            command(planning=planning, **given)

        parameters: list[inspect.Parameter] = []
        for name, parameter in inspect.signature(command).parameters.items():
            parameters += fields.values() if name == "planning" else [parameter]
        gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return cast(Command, gathering)

    return decorate
