"""Finding a log's layout, from its header or from the names that the user gives."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sigmaq.formats.delimited import DELIMITERS, LINES_SEARCHED, LONGEST_HEADER, split
from sigmaq.formats.logs.heads import holds_data
from sigmaq.formats.logs.tables.layouts import Aligned, Delimited, Layout, filled_spans, spans_under
from sigmaq.formats.logs.tables.readings import Column, Record

RULE = re.compile(r"[-=+|: ]*--[-=+|: ]*")  # under a header

_PUNCTUATION = re.compile(r'[^\w "]+')
_NOT_A_NAME = re.compile(r"^\s*[\d$-]|\s--?\w")  # a value, or the command that made the file
_SHORTEST_CUT_NAME = 4
_ROWS_TRIED = 20


@dataclass(frozen=True)
class Schema:
    """What a tool may write."""

    columns: Mapping[str, Column]  # by each name in lower case
    lacks: Callable[[set[str]], str | None]  # why those columns would not do
    is_certain: Callable[[Record], bool] = lambda _: False  # such a reading has no rival

    def column(self, name: str) -> Column:
        return self.columns.get(re.sub(r'[\s_"\0\ufeff]', "", name).lower(), Column(name))


class Header(NamedTuple):
    names: list[str]
    delimiter: str | None  # None if the columns are aligned
    known: set[str]


def read_header(line: str, schema: Schema) -> Header | None:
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
            best = Header(names, delimiter, known)
    return best


def find_header(head: list[str], schema: Schema) -> tuple[int, Header] | None:
    """The first header that would do or, failing that, the first; with its index."""
    near = None
    for index, line in enumerate(head[:LINES_SEARCHED]):
        if header := read_header(line, schema):
            if not schema.lacks(header.known):
                return index, header
            near = near or (index, header)
    return near


def layout_under(header: Header, lines: Sequence[str], schema: Schema) -> Layout:
    """`lines` are the header and some that follow it."""
    if header.delimiter:
        names = list(header.names)
        while not names[-1].strip():
            names.pop()
        spare_ends = len(header.names) - len(names)
        return Delimited([schema.column(name) for name in names], header.delimiter, spare_ends)
    columns = [schema.column(_uncut(name, schema)) for name in header.names]
    if rules := [line for line in lines[:2] if RULE.fullmatch(line)]:
        return Aligned(columns, filled_spans(rules))
    return Aligned(columns, spans_under(lines[0], filter(holds_data, lines)))


def layout_of(names: Sequence[str], head: list[str], schema: Schema) -> Layout:
    """The layout with these columns that fits the most of the first rows."""
    columns = [schema.column(name) for name in names]
    lines = [line for line in head if holds_data(line)]
    tried = lines[:_ROWS_TRIED]
    layouts: list[Layout] = []
    for delimiter in _delimiters(tried[0]):
        first = split(tried[0], delimiter)
        has_spare_end = len(first) > len(columns) and not first[-1]
        layouts.append(Delimited(columns, delimiter, spare_ends=int(has_spare_end)))
    layouts.append(Aligned(columns, filled_spans(lines)))
    return max(
        layouts,
        key=lambda layout: sum(
            bool(layout.readings(line)) + layout.starts_a_row(line) for line in tried
        ),
    )


def _delimiters(line: str) -> Iterator[str]:
    """The usual ones, and then whatever --delimiter may have been."""
    marks = [*reversed(DELIMITERS), *_PUNCTUATION.findall(line[:LONGEST_HEADER])[:10]]
    return (mark for mark in dict.fromkeys(marks) if mark in line)


def _uncut(name: str, schema: Schema) -> str:
    """A narrow column cuts its own name short."""
    start = name.lower().removesuffix("+")
    longer = sorted(key for key in schema.columns if key.startswith(start))
    is_clear = longer and all(key.startswith(longer[0]) for key in longer)
    return longer[0] if is_clear and len(start) >= _SHORTEST_CUT_NAME else name
