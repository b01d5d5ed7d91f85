"""From a log's lines to its rows, which free text may spread over several lines."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from sigmaq.formats.logs.heads import holds_data
from sigmaq.formats.logs.log import Line
from sigmaq.formats.logs.tables.headers import RULE, Schema, layout_under, read_header
from sigmaq.formats.logs.tables.layouts import Layout
from sigmaq.formats.logs.tables.readings import Reading

_EMPTY_CELLS = re.compile(r'[\s,;|"]*')
_MOST_LINES = 2000  # in one row, whose free text may be a whole script
_MOST_LINES_UNSURE = 30  # the same, when its first line may be no row at all
_MOST_FALSE_STARTS = 3  # lines in one row that look like the start of another row
_LINES_SAMPLED = 1000


@dataclass(slots=True)
class Row:
    line: Line  # its first
    layout: Layout  # a new one for each header
    readings: list[Reading] = field(default_factory=list)
    has_line_break: bool = False
    may_go_on: bool = False  # the next row was put together from a line that could be this one's

    @property
    def is_plain(self) -> bool:
        return len(self.readings) == 1 and not self.has_line_break


class Rows:
    def __init__(self, lines: Iterator[Line], layout: Layout, schema: Schema) -> None:
        self._source = lines
        self._ahead: deque[Line] = deque()
        self._layout = layout
        self._schema = schema

    def __iter__(self) -> Iterator[Row]:
        """A row is held back until the next starts, as its last column may go on."""
        held = None
        while line := self._next():
            row = Row(line, self._layout, self._layout.readings(line.text))
            if not row.readings:
                if self._is_filler(line):
                    continue
                is_start = self._layout.starts_a_row(line.text)
                may_continue = not is_start and self._is_open(held)
                self._extend(row, is_start, may_continue)
                if held and may_continue and not row.readings:
                    held.has_line_break = True
                    continue
                if held and not is_start:
                    held.may_go_on = True
            if held:
                yield held
            held = row
        if held:
            yield held

    def _next(self) -> Line | None:
        return self._ahead.popleft() if self._ahead else next(self._source, None)

    def _is_filler(self, line: Line) -> bool:
        """Joined files repeat their header, or bring another, whose layout then takes over."""
        text = line.text
        if not holds_data(text) or _EMPTY_CELLS.fullmatch(text) or RULE.fullmatch(text):
            return True
        header = read_header(text, self._schema)
        if not header or self._schema.lacks(header.known):
            return False
        following = [] if header.delimiter else self._sample()
        self._layout = layout_under(header, [text, *following], self._schema)
        return True

    def _sample(self) -> list[str]:
        """The next lines, which stay to be read."""
        self._ahead.extend(islice(self._source, max(0, _LINES_SAMPLED - len(self._ahead))))
        return [line.text for line in islice(self._ahead, _LINES_SAMPLED)]

    def _extend(self, row: Row, is_start: bool, may_continue: bool) -> None:
        """Take in the following lines, if with them the row has a reading."""
        layout = self._layout
        # Free text before the first landmark may break a row before it can be seen to be one.
        if not any(column.is_free for column in layout.columns) or not (
            is_start or _starts_freely(layout)
        ):
            return
        text = row.line.text
        taken: list[Line] = []
        false_starts = 0
        while line := self._next():
            taken.append(line)
            alone = layout.readings(line.text)
            if alone and is_start:
                break
            text += "\n" + line.text
            if joined := layout.readings(text):
                row.readings = joined + (_others(alone, joined) if may_continue else [])
                row.has_line_break = True
                return
            false_starts += layout.starts_a_row(line.text)
            most = _MOST_LINES if is_start else _MOST_LINES_UNSURE
            if alone or len(taken) >= most or false_starts > _MOST_FALSE_STARTS:
                break
        self._ahead.extendleft(reversed(taken))

    def _is_open(self, row: Row | None) -> bool:
        """Whether its last column could go on in the next line."""
        layout = self._layout
        if not row or row.layout is not layout or not layout.columns[-1].is_free:
            return False
        return bool(row.readings) or layout.starts_a_row(row.line.text)


def _others(readings: list[Reading], known: list[Reading]) -> list[Reading]:
    return [
        reading
        for reading in readings
        if not any(other.record.items() <= reading.record.items() for other in known)
    ]


def _starts_freely(layout: Layout) -> bool:
    first = next((c for c in layout.columns if c.is_free or c.is_landmark), None)
    return first is not None and first.is_free
