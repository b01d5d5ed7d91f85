"""A CSV workload's shape: its delimiter, its header and its rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.text.wording import quote, suggest

COLUMNS = (
    *("job", "cluster", "duration", "weight", "release", "due", "count", "command"),
    *("kind", "call", "cwd", "timeout", "retries"),
)
_REMARKS = re.compile(r"#.*|(note|comment|remark|description)s?")  # columns for people only
_DELIMITERS = ",;\t|"
_LINES_SEARCHED = 100  # for the header, under a title or notes
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_PADDING = " \t\n\xa0\u202f\u200b\ufeff"


@dataclass(frozen=True)
class Table:
    text: str
    delimiter: str
    header_line: int
    columns: list[str]

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's first line, and its filled cells by column."""
        self._check_header()
        lines = islice(_lines(self.text), self.header_line, None)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = self.header_line + 1
        try:
            for cells in reader:
                if row := self._row([cell.strip(_PADDING) for cell in cells], line):
                    yield line, row
                line = self.header_line + reader.line_num + 1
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

    def _row(self, cells: list[str], line: int) -> dict[str, str] | None:
        row = {column: cell for column, cell in zip(self.columns, cells, strict=False) if cell}
        if "" in row or any(cells[len(self.columns) :]):
            if cells[0].startswith("#"):
                return None
            raise InputError(
                f"line {line}: a cell has no column in the header. "
                f"Put quotes around any value that holds {quote(self.delimiter)}"
            )
        is_comment = len(row) == 1 and cells[0].startswith("#")
        is_header = row.get("cluster", "").lower() == "cluster" and _names(cells) == self.columns
        if is_comment or is_header:  # joined files repeat their header
            return None
        return {column: cell for column, cell in row.items() if column in COLUMNS}

    def _check_header(self) -> None:
        at = f"line {self.header_line}"
        for index, column in enumerate(self.columns):
            if _REMARKS.fullmatch(column):
                continue
            if column and column not in COLUMNS:
                raise InputError(
                    f"{at}: unknown column {quote(column)}: {suggest(column, COLUMNS)}\n"
                    "To have a column ignored, start its name with #."
                )
            if column and column in self.columns[:index]:
                raise InputError(f"{at}: the column {quote(column)} is repeated: keep one")
        for column in ("job", "cluster"):
            if column not in self.columns:
                raise InputError(f"{at}: the header lacks the column {quote(column)}")


def find_table(text: str) -> Table | None:
    """The table under the first line that is a header or, failing that, comes near to one."""
    near = None
    for number, line in enumerate(islice(_lines(text), _LINES_SEARCHED), 1):
        for delimiter in _DELIMITERS:
            names = _names(next(csv.reader([line[:4096]], delimiter=delimiter), []))
            if len(set(names) & set(COLUMNS)) >= 2 and not _is_remark(names):
                table = Table(text, delimiter, number, names)
                if "job" in names and "cluster" in names:
                    return table
                near = near or table
    return near


def _is_remark(names: list[str]) -> bool:
    """Such as `# columns: job, cluster, duration` or `command: [cut, job, cluster, due]`."""
    return (names[0].startswith("#") and names[0].lstrip("# ") != "") or any(
        ": " in name for name in names
    )


def _names(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING + '"').lower() for cell in cells]


def _lines(text: str) -> Iterator[str]:
    """Lines, without the copy of the whole text that splitting would make."""
    for found in _LINE.finditer(text):
        if found.end() - found.start() > limits.MAX_LINE_LENGTH:
            raise TooLargeError(f"a line has over {limits.MAX_LINE_LENGTH:,} characters")
        yield found[0]
