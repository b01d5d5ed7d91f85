"""A log in columns, as one record for each row. A row with several readings is never hidden."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from sigmaq.errors import InputError
from sigmaq.formats.logs.log import Log, holds_data
from sigmaq.formats.logs.tables.headers import Schema, find_header, layout_of, layout_under
from sigmaq.formats.logs.tables.layouts import Layout
from sigmaq.formats.logs.tables.readings import Reading, Record
from sigmaq.formats.logs.tables.rows import Row, Rows
from sigmaq.text.wording import quote

T = TypeVar("T")

_ROWS_AHEAD = 1000  # whose labels can settle an earlier row


class Table:
    def __init__(self, log: Log, schema: Schema, name_columns: Callable[[str], Sequence[str]]):
        """`name_columns` is given the first line of a log that has no header."""
        self._log = log
        self._schema = schema
        self._labels = [key for key, column in schema.columns.items() if column.is_label]
        self._seen: dict[str, set[str]] = defaultdict(set)
        self.layout = self._first_layout(name_columns)  # that of the current row
        if problem := schema.lacks(self.keys()):
            raise log.error(problem)

    def keys(self) -> set[str]:
        return {column.key for column in self.layout.columns}

    def rows(self, parse: Callable[[Record], Iterable[T]]) -> Iterator[T]:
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

    def _delayed(self) -> Iterator[Row]:
        waiting: deque[Row] = deque()
        for row in Rows(self._log.every_line, self.layout, self._schema):
            if len(row.readings) == 1:
                record = row.readings[0].record
                for key in self._labels:
                    if label := record.get(key):
                        self._seen[key].add(label)
            waiting.append(row)
            if len(waiting) > _ROWS_AHEAD:
                yield waiting.popleft()
        yield from waiting

    def _record(self, row: Row) -> Record:
        self._log.line_number = row.line.number
        self.layout = row.layout
        if row.has_line_break:
            self._log.doubt("the row was taken to go on after a line break in its free text")
        if not row.readings:
            return row.layout.as_written(row.line.text)
        for reading in row.readings:
            if len(row.readings) == 1 or self._schema.is_certain(reading.record):
                return reading.record
        return self._likeliest(row.readings)

    def _likeliest(self, readings: list[Reading]) -> Record:
        best, rival, *_ = sorted(readings, key=self._unlikeliness)
        key = next(
            key for key, value in best.record.items() if value != rival.record.get(key, value)
        )
        name = self._schema.columns[key].name
        if self._unlikeliness(best) == self._unlikeliness(rival):
            raise ValueError(
                f"the row is ambiguous, since free text holds the delimiter: {name} could be "
                f"{quote(best.record[key])} or {quote(rival.record[key])}. "
                "Export again without the columns of free text"
            )
        if self._unseen(best) < self._unseen(rival):
            choice = "the reading that agrees with other rows"
        else:
            choice = f"the likelier reading, {quote(best.record[key])},"
        self._log.doubt(
            f"free text holds the delimiter, so {name} is ambiguous; {choice} was taken"
        )
        return best.record

    def _unlikeliness(self, reading: Reading) -> tuple[int, int]:
        return self._unseen(reading), reading.surprise

    def _unseen(self, reading: Reading) -> int:
        record = reading.record
        return sum(record[key] not in self._seen[key] for key in self._labels if key in record)
