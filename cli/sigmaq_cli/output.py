"""Printing, with control characters escaped.

Results go to standard output, and everything else goes to standard error.
"""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

# This matches control characters except tab and newline, and those that change text direction.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out control characters, so that a name or a log cannot drive the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    return printable(text).replace("\n", " ").replace("\t", " ")


def say(text: str = "") -> None:
    """Print a result to standard output."""
    print(printable(text), flush=True)


def note(text: str) -> None:
    """Print a remark, warning or error to standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def print_fields(fields: Iterable[tuple[str, str]]) -> None:
    pairs = list(fields)
    width = max(len(label) for label, _ in pairs)
    for label, value in pairs:
        say(f"{label:<{width}}  {one_line(value)}")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns that are never cut, for people and `awk` alike.

    A header that starts with `>` is aligned right.
    """
    lines = [[header.lstrip(">") for header in headers]]
    lines += [[one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for header, width, cell in zip(headers, widths, line, strict=True):
            padding = " " * (width - _width(cell))
            cells.append(padding + cell if header.startswith(">") else cell + padding)
        say("  ".join(cells).rstrip())


def print_used_columns(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A table without the columns in which every cell is None."""
    used = [n for n in range(len(headers)) if any(row[n] is not None for row in rows)]
    cells = ([("-" if row[n] is None else row[n]) for n in used] for row in rows)
    print_table([headers[n] for n in used], cells)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def figure(value: float | None) -> str:
    """A number with separators and about five significant digits."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"
