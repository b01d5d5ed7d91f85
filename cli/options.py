"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sigmaq.algorithms import Algorithm


def setting(flag: str, help: str, **extra: Any) -> Any:
    """An option that falls back on the environment: `--time-limit` on SIGMAQ_TIME_LIMIT."""
    name = flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, help=help, envvar=f"SIGMAQ_{name}", **extra)


WorkloadFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A JSON, YAML or CSV workload; - for standard input.")
]
ClusterOptions = Annotated[
    list[str] | None,
    setting("--cluster", "A cluster's machines (eu=8) or speeds (us=2,1,1). Repeatable."),
]
AlgorithmOption = Annotated[Algorithm, setting("--algorithm", "How to order the work.")]
SeedOption = Annotated[int, setting("--seed", "The seed of every random choice.", min=0)]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
