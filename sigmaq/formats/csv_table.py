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
    heading: Row
    delimiter: str
    body: Callable[[], Iterable[Row]]  # the rows under the header, anew at each call
    most_rows: int
    _has_index: bool = False

    @cached_property
    def header(self) -> Header:
        try:
            return Header(self.heading.cells)
        except ValueError as problem:
            raise InputError(f"line {self.heading.line}: {problem}") from None

    @cached_property
    def columns(self) -> set[str]:
        return {heading.column for heading in map(read_heading, self.heading.cells) if heading}

    @property
    def places_jobs(self) -> bool:
        """Whether it has the columns that no workload can do without."""
        return "job" in self.columns and not self.columns.isdisjoint(PLACES)

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's first line, and its filled cells by column."""
        positions = self.header.positions.items()
        width = len(self.heading.cells)
        is_regular = all(self.heading.cells)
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
        positions = self.header.id_positions()
        rows = self.body() if positions else ()
        return {
            cells[at].strip(PADDING) for _, cells in rows for at in positions if at < len(cells)
        }

    def notes(self) -> list[str]:
        """What was left out of the rows read so far."""
        names = [listing(self.header.ignored)] if self.header.ignored else []
        names += ["the unnamed one at the start"] * self._has_index
        return [f"ignored columns: {' and '.join(names)}"] if names else []

    def _is_comment(self, cells: list[str], line: int) -> bool:
        """Raises InputError for a cell without a column, unless it is a row index or a comment."""
        names = self.heading.cells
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
        """As joined files do."""
        position = self.header.positions["job"]
        names = self.heading.cells
        return cells[position].lower() == names[position].lower() and all(
            cell.lower() == name.lower() for cell, name in zip(cells, names, strict=False)
        )


def find_table(text: str) -> Table | None:
    def body(delimiter: str, after: int) -> Iterator[Row]:
        return delimited.quoted_rows(islice(_lines(text), after, None), delimiter, after + 1)

    most_rows = text.count("\n") + 1
    return _first_with_header(
        Table(
            heading=Row(number, trimmed(delimited.split(start, delimiter))),
            delimiter=delimiter,
            body=partial(body, delimiter, number),
            most_rows=most_rows,
        )
        for number, line in enumerate(islice(_lines(text), LINES_SEARCHED), 1)
        for start in [line[: delimited.LONGEST_HEADER]]
        for delimiter in DELIMITERS
    )


def find_sheet_table(rows: list[list[str]]) -> Table | None:
    def body(after: int) -> Iterator[Row]:
        return (Row(index + 1, rows[index]) for index in range(after, len(rows)))

    return _first_with_header(
        Table(Row(number, trimmed(cells)), ",", partial(body, number), most_rows=len(rows))
        for number, cells in enumerate(rows[:LINES_SEARCHED], 1)
    )


def _first_with_header(tables: Iterable[Table]) -> Table | None:
    """The table under the first line that is a header or, failing that, comes near to one."""
    near = None
    for table in tables:
        if len(table.columns) >= 2 and not _is_remark(table.heading.cells):
            if table.places_jobs:
                return table
            near = near or table
    return near


def _is_remark(names: list[str]) -> bool:
    """Such as `# columns: job, cluster, duration` or `command: [cut, job, cluster, due]`."""
    is_comment = names[0].startswith("#") and names[0].lstrip("# ") != ""
    return is_comment or any(map(_YAML_KEY.search, names))


def _lines(text: str) -> Iterator[str]:
    """Lines, without the copy of the whole text that splitting would make."""
    for found in _LINE.finditer(text):
        if found.end() - found.start() > limits.MAX_LINE_LENGTH:
            raise delimited.line_too_long()
        yield found[0]
