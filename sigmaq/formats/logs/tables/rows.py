"""From a log's lines to its rows, which free text may spread over several lines."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from sigmaq.formats.logs.heads import holds_data
from sigmaq.formats.logs.log import Line
from sigmaq.formats.logs.tables.headers import RULER, Schema, layout_under, read_header
from sigmaq.formats.logs.tables.layouts import Layout
from sigmaq.formats.logs.tables.readings import Reading

_EMPTY_CELLS = re.compile(r'[\s,;|"]*')
# The most lines in one row, whose free text may be a whole script.
_MOST_LINES = 2000
# The most lines to join when the first line may not be the start of a row at all.
_MOST_LINES_UNSURE = 30
# The most lines inside one row that may look like the start of another row.
_MOST_FALSE_STARTS = 3
_LINES_SAMPLED = 1000


@dataclass(slots=True)
class LogRow:
    """One row of a log, with all its valid readings. A malformed row has none."""

    line: Line  # the row's first line
    layout: Layout  # a new object after each header, even if the columns are the same
    readings: list[Reading] = field(default_factory=list)
    has_line_break: bool = False
    # Whether the line that starts the next row could instead be more of this row's free text.
    may_have_more_lines: bool = False

    @property
    def is_plain(self) -> bool:
        return len(self.readings) == 1 and not self.has_line_break


class LogRows:
    """Groups lines into rows, skipping blank lines, comments and headers."""

    def __init__(self, lines: Iterator[Line], layout: Layout, schema: Schema) -> None:
        self._source = lines
        self._ahead: deque[Line] = deque()
        self._layout = layout
        self._schema = schema

    def __iter__(self) -> Iterator[LogRow]:
        """Yield each row once the next has started, since its last column may span more lines."""
        held = None
        while line := self._next():
            row = LogRow(line, self._layout, self._layout.readings(line.text))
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
                    held.may_have_more_lines = True
            if held:
                yield held
            held = row
        if held:
            yield held

    def _next(self) -> Line | None:
        return self._ahead.popleft() if self._ahead else next(self._source, None)

    def _is_filler(self, line: Line) -> bool:
        """Whether a line is blank, a comment, a ruler or a header.

        Concatenated files have several headers, and each sets the layout of the rows after it.
        """
        text = line.text
        if not holds_data(text) or _EMPTY_CELLS.fullmatch(text) or RULER.fullmatch(text):
            return True
        header = read_header(text, self._schema)
        if not header or self._schema.lacks(header.known):
            return False
        following = [] if header.delimiter else self._sample()
        self._layout = layout_under(header, [text, *following], self._schema)
        return True

    def _sample(self) -> list[str]:
        """Return the next lines without consuming them."""
        self._ahead.extend(islice(self._source, max(0, _LINES_SAMPLED - len(self._ahead))))
        return [line.text for line in islice(self._ahead, _LINES_SAMPLED)]

    def _extend(self, row: LogRow, is_start: bool, may_continue: bool) -> None:
        """Join the following lines to `row` if that gives it a reading, and else leave them unread.

        `is_start` says that the row's line looks like the start of a row, and `may_continue` that
        the line could instead belong to the previous row.
        """
        layout = self._layout
        # If free text comes before the first landmark column, a line break in that text leaves a
        # first line that does not look like the start of a row.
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

    def _is_open(self, row: LogRow | None) -> bool:
        """Whether the row's last column is free text that could continue on the next line."""
        layout = self._layout
        if not row or row.layout is not layout or not layout.columns[-1].is_free:
            return False
        return bool(row.readings) or layout.starts_a_row(row.line.text)


def _others(readings: list[Reading], known: list[Reading]) -> list[Reading]:
    """The `readings` that do not merely repeat the values of one in `known`."""
    return [
        reading
        for reading in readings
        if not any(other.record.items() <= reading.record.items() for other in known)
    ]


def _starts_freely(layout: Layout) -> bool:
    """Whether a column of free text comes before the first landmark column."""
    first = next((c for c in layout.columns if c.is_free or c.is_landmark), None)
    return first is not None and first.is_free
