"""A CSV workload's shape: its delimiter, its header and its rows."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.formats import delimited
from sigmaq.formats.csv_columns import PLACES, Header, read_heading, trimmed
from sigmaq.formats.delimited import DELIMITERS, LINES_SEARCHED, PADDING, Row
from sigmaq.text.wording import listing, quote

_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_YAML_KEY = re.compile(r"(?<!Unnamed): ")  # pandas calls a nameless column "Unnamed: 0"


@dataclass
class Table:
    """A header row and the rows under it, from CSV text or from a worksheet."""

    header_row: Row
    delimiter: str
    # Each call of `body` starts a new pass over the rows under the header.
    body: Callable[[], Iterable[Row]]
    most_rows: int  # an upper bound on the number of rows
    _has_index: bool = False  # whether a row had a value before the first named column

    @cached_property
    def header(self) -> Header:
        try:
            return Header(self.header_row.cells)
        except ValueError as problem:
            raise InputError(f"line {self.header_row.line}: {problem}") from None

    @cached_property
    def columns(self) -> set[str]:
        """The known columns that the header names. Unlike `header`, this never raises."""
        return {heading.column for heading in map(read_heading, self.header_row.cells) if heading}

    @property
    def has_required_columns(self) -> bool:
        """Whether the header has `job`, and also `cluster` or `any_of`."""
        return "job" in self.columns and not self.columns.isdisjoint(PLACES)

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Yield each row's line number, and its filled cells by column.

        Comments, empty rows and repeats of the header are left out.
        """
        positions = self.header.positions.items()
        width = len(self.header_row.cells)
        is_regular = all(self.header_row.cells)
        for line, written in self.body():
            cells = [cell.strip(PADDING) if type(cell) is str else cell for cell in written]
            if len(cells) != width or not is_regular or cells[0].startswith("#"):
                cells += [""] * (width - len(cells))
                if self._is_comment(cells, line):
                    continue
            row = {column: cells[position] for column, position in positions if cells[position]}
            if row and not self._repeats_header(cells):
                yield line, row

    def row_ids(self) -> set[str]:
        """The values in ignored columns of ids, such as `Job ID`."""
        positions = self.header.id_positions()
        rows = self.body() if positions else ()
        return {
            cells[at].strip(PADDING) for _, cells in rows for at in positions if at < len(cells)
        }

    def notes(self) -> list[str]:
        """Warnings about the columns that were ignored in the rows read so far."""
        names = [listing(self.header.ignored)] if self.header.ignored else []
        names += ["the unnamed one at the start"] * self._has_index
        return [f"ignored columns: {' and '.join(names)}"] if names else []

    def _is_comment(self, cells: list[str], line: int) -> bool:
        """Whether a row is a comment.

        Raises InputError if any other row has a value under no heading. Values before the first
        heading are allowed, since pandas writes its row index there.
        """
        names = self.header_row.cells
        start = next(position for position, name in enumerate(names) if name)
        filled = [position for position, cell in enumerate(cells) if cell]
        strays = [at for at in filled if at >= len(names) or (at > start and not names[at])]
        if cells[0].startswith("#") and (strays or len(filled) == 1 or start):
            return True
        if strays:
            raise InputError(
                f"line {line}: a cell has no column in the header. Name its column, "
                f"or put quotes around any value that holds {quote(self.delimiter)}"
            )
        self._has_index |= any(cells[:start])
        return False

    def _repeats_header(self, cells: list[str]) -> bool:
        """Whether a row is a copy of the header, as happens when files are concatenated."""
        position = self.header.positions["job"]
        names = self.header_row.cells
        return cells[position].lower() == names[position].lower() and all(
            cell.lower() == name.lower() for cell, name in zip(cells, names, strict=False)
        )


def find_table(text: str) -> Table | None:
    """Find the header and the delimiter of CSV text, or return None if there is no header."""

    def body(delimiter: str, after: int) -> Iterator[Row]:
        return delimited.quoted_rows(islice(_lines(text), after, None), delimiter, after + 1)

    most_rows = text.count("\n") + 1
    return _first_with_header(
        Table(
            header_row=Row(number, trimmed(delimited.split(start, delimiter))),
            delimiter=delimiter,
            body=partial(body, delimiter, number),
            most_rows=most_rows,
        )
        for number, line in enumerate(islice(_lines(text), LINES_SEARCHED), 1)
        for start in [line[: delimited.LONGEST_HEADER]]
        for delimiter in DELIMITERS
    )


def find_sheet_table(rows: list[list[str]]) -> Table | None:
    """Find the header among a worksheet's rows, or return None if there is none."""

    def body(after: int) -> Iterator[Row]:
        return (Row(index + 1, rows[index]) for index in range(after, len(rows)))

    return _first_with_header(
        Table(Row(number, trimmed(cells)), ",", partial(body, number), most_rows=len(rows))
        for number, cells in enumerate(rows[:LINES_SEARCHED], 1)
    )


def _first_with_header(tables: Iterable[Table]) -> Table | None:
    """The first candidate whose header has the required columns.

    Failing that, the first with two known columns is returned, so that the error can name the
    column that it lacks.
    """
    near = None
    for table in tables:
        if len(table.columns) >= 2 and not _is_remark(table.header_row.cells):
            if table.has_required_columns:
                return table
            near = near or table
    return near


def _is_remark(names: list[str]) -> bool:
    """Whether a line that names columns is really a comment or YAML.

    Examples are `# columns: job, cluster, duration` and `command: [cut, job, cluster, due]`.
    """
    is_comment = names[0].startswith("#") and names[0].lstrip("# ") != ""
    return is_comment or any(map(_YAML_KEY.search, names))


def _lines(text: str) -> Iterator[str]:
    """Yield lines one at a time, because splitting would copy the whole text."""
    for found in _LINE.finditer(text):
        if found.end() - found.start() > limits.MAX_LINE_LENGTH:
            raise delimited.line_too_long()
        yield found[0]
