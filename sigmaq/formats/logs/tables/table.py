"""Reading a log in columns as one record for each row.

When a row's readings differ in a value that is used, the likeliest is taken with a note, and a tie
is an error.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from sigmaq.errors import InputError
from sigmaq.formats.logs.heads import holds_data
from sigmaq.formats.logs.log import Log
from sigmaq.formats.logs.tables.headers import Schema, find_header, layout_of, layout_under
from sigmaq.formats.logs.tables.layouts import Layout
from sigmaq.formats.logs.tables.readings import Reading, Record
from sigmaq.formats.logs.tables.rows import LogRow, LogRows
from sigmaq.text.wording import quote

T = TypeVar("T")

# This many rows are read ahead, so that their labels can help to choose an earlier row's reading.
_ROWS_AHEAD = 1000


class LogTable:
    """Finds a log's columns, and chooses one reading for each of its rows."""

    def __init__(self, log: Log, schema: Schema, name_columns: Callable[[str], Sequence[str]]):
        """If the log has no header, `name_columns` gets its first row and returns the names."""
        self._log = log
        self._schema = schema
        self._labels = [key for key, column in schema.columns.items() if column.is_label]
        # How often each label, such as a user's name, occurs in rows of one line and one reading.
        self._seen: dict[str, Counter[str]] = defaultdict(Counter)
        self.layout = self._first_layout(name_columns)  # that of the current row
        if problem := schema.lacks(self.keys()):
            raise log.error(problem)

    def keys(self) -> set[str]:
        return {column.key for column in self.layout.columns}

    def rows(self, parse: Callable[[Record], Iterable[T]]) -> Iterator[T]:
        """Yield what `parse` makes of each row's record. Errors are handled as in `Log.rows`."""
        return self._log.rows(lambda row: parse(self._record(row)), self._delayed())

    def _first_layout(self, name_columns: Callable[[str], Sequence[str]]) -> Layout:
        log = self._log
        if found := find_header(log.head, self._schema):
            index, header = found
            if above := sum(holds_data(line.text) for line in islice(log.every_line, index)):
                log.skipped["above the header"] += above
            log.line_number = next(log.every_line).number
            return layout_under(header, log.head[index:], self._schema)
        for number, line in enumerate(log.head, 1):
            if holds_data(line):
                log.line_number = number
                with log.located():
                    return layout_of(name_columns(line), log.head, self._schema)
        raise InputError("it is empty")

    def _delayed(self) -> Iterator[LogRow]:
        """Yield the rows, after counting the labels of those up to _ROWS_AHEAD further on."""
        waiting: deque[LogRow] = deque()
        for row in LogRows(self._log.every_line, self.layout, self._schema):
            if row.is_plain:
                record = row.readings[0].record
                for key in self._labels:
                    if label := record.get(key):
                        self._seen[key][label] += 1
            waiting.append(row)
            if len(waiting) > _ROWS_AHEAD:
                yield waiting.popleft()
        yield from waiting

    def _record(self, row: LogRow) -> Record:
        """Choose the row's record, and note any guess that the choice involves."""
        self._log.line_number = row.line.number
        self.layout = row.layout
        if row.has_line_break:
            self._log.note_row("the row was taken to go on after a line break in its free text")
        if row.is_plain and not row.may_have_more_lines:
            return row.readings[0].record
        if not row.readings:
            return row.layout.as_written(row.line.text)
        record = self._chosen(row)
        if (row.has_line_break or row.may_have_more_lines) and not self._schema.is_certain(record):
            for key in filter(self._is_read, self._unseen(record, own=int(row.is_plain))):
                name = self._schema.columns[key].name
                note = f"{name} is {{}}, as in no other row, and could be part of free text"
                self._log.note_row(note, example=record[key])
        return record

    def _chosen(self, row: LogRow) -> Record:
        for reading in row.readings:
            if len(row.readings) == 1 or self._schema.is_certain(reading.record):
                return reading.record
        return self._likeliest(row.readings)

    def _likeliest(self, readings: list[Reading]) -> Record:
        """The record of the likeliest reading.

        Raises ValueError if a different one is as likely.
        """
        best, *others = sorted(readings, key=self._unlikeliness)
        differences = (
            (other, key)
            for other in others
            for key, value in best.record.items()
            if self._is_read(key) and value != other.record.get(key, value)
        )
        if not (difference := next(differences, None)):
            return best.record
        rival, key = difference
        name = self._schema.columns[key].name
        if self._unlikeliness(best) == self._unlikeliness(rival):
            raise ValueError(
                f"the row is ambiguous, since free text holds the delimiter: {name} could be "
                f"{quote(best.record[key])} or {quote(rival.record[key])}. "
                "Export again without the columns of free text"
            )
        if len(self._unseen(best.record)) < len(self._unseen(rival.record)):
            choice = "the reading that agrees with other rows"
        else:
            choice = "the likelier reading, {},"
        note = f"free text holds the delimiter, so {name} is ambiguous; {choice} was taken"
        self._log.note_row(note, example=best.record[key])
        return best.record

    def _unlikeliness(self, reading: Reading) -> tuple[int, int]:
        """A sort key: readings with fewer unseen labels come first, then those of less penalty."""
        return len(self._unseen(reading.record)), reading.penalty

    def _unseen(self, record: Record, own: int = 0) -> list[str]:
        """The columns whose label no other row has.

        `own` is 1 if this row's labels were counted.
        """
        labels = (key for key in self._labels if key in record)
        return [key for key in labels if self._seen[key][record[key]] <= own]

    def _is_read(self, key: str) -> bool:
        return self._schema.columns[key].is_read
