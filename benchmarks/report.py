"""Markdown tables for the benchmarks' figures."""

from collections.abc import Iterable, Sequence


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a titled table, each row as soon as it is ready."""
    print(f"\n### {title}\n")
    print(_line(headers))
    print("|" + "---|" * len(headers), flush=True)
    for row in rows:
        print(_line(row), flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(str(cell) for cell in cells) + " |"
