"""Delimited text, as workloads and logs share it: cells, quotes, and where a header may lie."""

import csv
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError

DELIMITERS = (",", ";", "\t", "|")
# A header may come after a title or notes, so this many lines are searched for it.
LINES_SEARCHED = 100
PADDING = " \t\n\xa0\u202f\u200b\ufeff"
LONGEST_HEADER = 8192


class Row(NamedTuple):
    line: int  # the number of the row's first line
    cells: list[str]


class Exact(str):
    """A number or time from a workbook's cell. Unlike typed text, its format is never ambiguous."""


class Unusable(str):
    """A workbook's cell that has no value. The text describes what it has, such as an error."""


def split(text: str, delimiter: str) -> list[str]:
    """Split one row into cells. A quote that is never closed extends to the end of the row."""
    if '"' not in text:
        return text.split(delimiter)
    if len(delimiter) == 1:
        try:
            return next(csv.reader([text], delimiter=delimiter, skipinitialspace=delimiter != " "))
        except csv.Error:
            pass
    return [unquoted(cell) for cell in text.split(delimiter)]


def unquoted(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def join(cells: Iterable[str], delimiter: str) -> str:
    """The reverse of `split`."""
    marks = {delimiter, '"', "\n", "\r"}
    return delimiter.join(
        cell if marks.isdisjoint(cell) else '"' + cell.replace('"', '""') + '"' for cell in cells
    )


def quoted_rows(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[Row]:
    """Parse strict CSV, in which every cell that needs quotes has them.

    `first_line` is the number of the first of `lines` in the file.
    """
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise TooLargeError(
                f"line {line}: a cell has over {limits.MAX_TEXT_LENGTH:,} characters, "
                "or its quote is never closed"
            ) from None
        raise InputError(
            f"line {line}: a quote is not closed, or text follows it. "
            'Quote the whole cell, and write each " inside it as ""'
        ) from None


def line_too_long() -> TooLargeError:
    return TooLargeError(f"a line has over {limits.MAX_LINE_LENGTH:,} characters")
