"""Markdown tables for the benchmarks' figures, and the checks that fail a run."""

from collections.abc import Iterable, Sequence


class BenchmarkError(Exception):
    """A wrong result, or a missing input. The run exits with 1."""


def check(holds: bool, complaint: str) -> None:
    if not holds:
        raise BenchmarkError(complaint)


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a titled table, each row as soon as it is ready."""
    print(f"\n### {title}\n")
    print(_line(headers))
    print("|" + "---|" * len(headers), flush=True)
    for row in rows:
        print(_line(row), flush=True)


def milliseconds(seconds: float, digits: int = 1) -> str:
    return f"{1000 * seconds:,.{digits}f} ms"


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(str(cell) for cell in cells) + " |"
