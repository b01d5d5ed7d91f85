"""A log's first lines, by which its format and its layout are told."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**20
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")  # which is no comment


def holds_data(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#") or _SPREADSHEET_ERROR.match(line) is not None


def head_of(pieces: Iterable[str]) -> list[str]:
    return [piece[:_HEAD_CHARACTERS].rstrip("\n") for piece in take_start(iter(pieces))]


def first_rows(head: list[str], comment: str = "#") -> list[list[str]]:
    """The fields of the first few lines that hold data, in a format that splits them by spaces."""
    rows = (line.split() for line in head if holds_data(line))
    return list(islice((cells for cells in rows if not cells[0].startswith(comment)), 5))


def take_start(pieces: Iterator[str]) -> list[str]:
    start = []
    size = 0
    for piece in islice(pieces, _HEAD_LINES):
        start.append(piece)
        size += len(piece)
        if size >= _HEAD_CHARACTERS:
            break
    return start
