"""A log's head: its first lines, from which its format and its layout are recognised."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**20
# A spreadsheet's error, such as #REF!, starts with # but is not a comment.
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")


def holds_data(line: str) -> bool:
    """Whether a line is neither blank nor a comment."""
    return line.lstrip()[:1] not in ("", "#") or _SPREADSHEET_ERROR.match(line) is not None


def head_of(pieces: Iterable[str]) -> list[str]:
    """The first lines of a log, without their line ends."""
    return [piece[:_HEAD_CHARACTERS].rstrip("\n") for piece in take_start(iter(pieces))]


def first_rows(head: list[str], comment: str = "#") -> list[list[str]]:
    """The fields of the first few lines that hold data, in a format that splits them by spaces."""
    rows = (line.split() for line in head if holds_data(line))
    return list(islice((cells for cells in rows if not cells[0].startswith(comment)), 5))


def take_start(pieces: Iterator[str]) -> list[str]:
    """Consume and return the first lines, unchanged, up to a limit on lines and on characters."""
    start = []
    size = 0
    for piece in islice(pieces, _HEAD_LINES):
        start.append(piece)
        size += len(piece)
        if size >= _HEAD_CHARACTERS:
            break
    return start
