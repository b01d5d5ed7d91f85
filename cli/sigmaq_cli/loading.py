"""Getting a workload and the planner ready, for the commands that plan."""

from pathlib import Path
from typing import TYPE_CHECKING

from sigmaq_cli.output import note

if TYPE_CHECKING:
    from sigmaq.model import Workload


def load_workload(file: Path, clusters: list[str] | None) -> "Workload":
    from sigmaq.formats import load, parse_cluster

    return load(file, [parse_cluster(text) for text in clusters or []])


def announce_compiling() -> None:
    note("compiling the planner: this takes a few seconds, once per installation")
