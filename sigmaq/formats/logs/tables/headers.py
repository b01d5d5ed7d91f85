"""Finding a log's layout, from its header or from the names that the user gives."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sigmaq.formats.delimited import DELIMITERS, LINES_SEARCHED, LONGEST_HEADER, split
from sigmaq.formats.logs.heads import holds_data
from sigmaq.formats.logs.tables.layouts import Aligned, Delimited, Layout, filled_spans, spans_under
from sigmaq.formats.logs.tables.readings import LogColumn, Record

# A line of dashes, as tools print under a header.
RULER = re.compile(r"[-=+|: ]*--[-=+|: ]*")

_PUNCTUATION = re.compile(r'[^\w "]+')
# A cell that matches this is a value, or part of the command that made the file, and no heading.
_NOT_A_NAME = re.compile(r"^\s*[\d$-]|\s--?\w")
_SHORTEST_CUT_NAME = 4
_ROWS_TRIED = 20


@dataclass(frozen=True)
class Schema:
    """The columns that a tool may write.

    `columns` is keyed by name in lower case. `lacks` is given the keys of a log's columns, and
    returns a message if a required one is missing. `is_certain` says that a reading of a row is to
    be taken at once, whatever other readings the row has.
    """

    columns: Mapping[str, LogColumn]
    lacks: Callable[[set[str]], str | None]
    is_certain: Callable[[Record], bool] = lambda _: False

    def column(self, name: str) -> LogColumn:
        """The column with this heading. An unknown heading gives a column that is never read."""
        return self.columns.get(re.sub(r'[\s_"\0\ufeff]', "", name).lower(), LogColumn(name))


class LogHeader(NamedTuple):
    names: list[str]
    delimiter: str | None  # None if the columns are aligned
    known: set[str]  # the keys of the columns that the schema has


def read_header(line: str, schema: Schema) -> LogHeader | None:
    """Read a line as a header, with the delimiter that gives the most known columns.

    Returns None if the line has under two known columns, or looks like data, a comment or a
    sentence.
    """
    line = line[:LONGEST_HEADER]
    best = None
    for delimiter in (*_delimiters(line), None):
        names = split(line, delimiter) if delimiter else line.split()
        columns = [column for column in map(schema.column, names) if column.key in schema.columns]
        known = {column.key for column in columns}
        is_sentence = not delimiter and len(known) * 2 <= len(names) < 12
        if len(known) < 2 or is_sentence or any(map(_NOT_A_NAME.search, names)):
            continue
        is_comment = names[0].startswith("#") and (not delimiter or names[0] != "#")
        if not is_comment and (not best or len(known) > len(best.known)):
            best = LogHeader(names, delimiter, known)
    return best


def find_header(head: list[str], schema: Schema) -> tuple[int, LogHeader] | None:
    """Return the index and the header of the first line that names all the required columns.

    Failing that, the first header of any kind is returned, so that an error can say what it lacks.
    """
    near = None
    for index, line in enumerate(head[:LINES_SEARCHED]):
        if header := read_header(line, schema):
            if not schema.lacks(header.known):
                return index, header
            near = near or (index, header)
    return near


def layout_under(header: LogHeader, lines: Sequence[str], schema: Schema) -> Layout:
    """The layout of the rows under a header. `lines` are the header's line and some after it."""
    if header.delimiter:
        names = list(header.names)
        while not names[-1].strip():
            names.pop()
        trailing_delimiters = len(header.names) - len(names)
        return Delimited(
            [schema.column(name) for name in names], header.delimiter, trailing_delimiters
        )
    columns = [schema.column(_full_name(name, schema)) for name in header.names]
    if rules := [line for line in lines[:2] if RULER.fullmatch(line)]:
        return Aligned(columns, filled_spans(rules))
    return Aligned(columns, spans_under(lines[0], filter(holds_data, lines)))


def layout_of(names: Sequence[str], head: list[str], schema: Schema) -> Layout:
    """For a log with no header, the layout of the columns `names` that best fits its first rows."""
    columns = [schema.column(name) for name in names]
    lines = [line for line in head if holds_data(line)]
    tried = lines[:_ROWS_TRIED]
    layouts: list[Layout] = []
    for delimiter in _delimiters(tried[0]):
        first = split(tried[0], delimiter)
        has_trailing_delimiter = len(first) > len(columns) and not first[-1]
        layouts.append(
            Delimited(columns, delimiter, trailing_delimiters=int(has_trailing_delimiter))
        )
    layouts.append(Aligned(columns, filled_spans(lines)))
    return max(
        layouts,
        key=lambda layout: sum(
            bool(layout.readings(line)) + layout.starts_a_row(line) for line in tried
        ),
    )


def _delimiters(line: str) -> Iterator[str]:
    """The line's possible delimiters: the usual ones, then other punctuation that it holds.

    sacct's --delimiter lets the user choose any text.
    """
    marks = [*reversed(DELIMITERS), *_PUNCTUATION.findall(line[:LONGEST_HEADER])[:10]]
    return (mark for mark in dict.fromkeys(marks) if mark in line)


def _full_name(name: str, schema: Schema) -> str:
    """Complete a heading that a narrow column has cut short, if its meaning is clear."""
    start = name.lower().removesuffix("+")
    longer = sorted(key for key in schema.columns if key.startswith(start))
    is_clear = longer and all(key.startswith(longer[0]) for key in longer)
    return longer[0] if is_clear and len(start) >= _SHORTEST_CUT_NAME else name
