"""Results and printed output. A page of them may hold a gigabyte, so long ones are read apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Label, bindparam, case, select

from sigmaq.errors import NotFoundError
from sigmaq_db.database import Database
from sigmaq_db.models import Output
from sigmaq_db.reading import Row
from sigmaq_db.text_size import bytes_of

_SHORT = 2000  # bytes; a text of up to this length comes with its row
_PIECE = 2**20  # a piece of a page ends with the row that passes this
_LONG = {
    column.key: select(column).where(
        Output.subjob_id == bindparam("subjob"),
        Output.task == bindparam("task"),
        Output.attempt == bindparam("attempt"),
    )
    for column in (Output.result, Output.stdout, Output.stderr)
}


class Unread(NamedTuple):
    """A placeholder in a row for a long text, which `read` fetches."""

    column: str
    subjob: int
    task: int
    attempt: int
    size: int

    def read(self, connection: Connection) -> str:
        key = {"subjob": self.subjob, "task": self.task, "attempt": self.attempt}
        if (text := connection.scalar(_LONG[self.column], key)) is None:
            raise NotFoundError("the job was pruned while it was being read")
        return str(text)


def if_short(column: Any) -> list[Label[Any]]:
    """Return columns for a text of `Output`, null if it is long, and its size. See `text_in`."""
    size = bytes_of(column)
    return [case((size <= _SHORT, column)).label(column.key), size.label(f"{column.key}_size")]


def text_in(row: Mapping[Any, Any], column: str, key: tuple[int, int, int]) -> str | Unread | None:
    """Return the text that `if_short` selected, or an `Unread` if the text is long.

    `key` has the attempt's subjob, task and number.
    """
    text: str | None = row[column]
    size = row[f"{column}_size"]
    return Unread(column, *key, size) if size and text is None else text


def leading(rows: Sequence[Row], most: int | None) -> Sequence[Row]:
    """Return the first rows, ending with the one that takes their long texts past `most` bytes."""
    size = 0
    for count, row in enumerate(rows, 1):
        size += sum(value.size for value in row.values() if isinstance(value, Unread))
        if most is not None and size > most:
            return rows[:count]
    return rows


def in_pieces(database: Database, rows: Sequence[Row]) -> Iterator[list[Row]]:
    """The rows with their long texts, a few at a time. No connection is held in between."""
    while piece := leading(rows, _PIECE):
        rows = rows[len(piece) :]
        with database.read() as connection:
            whole = [
                {
                    name: value.read(connection) if isinstance(value, Unread) else value
                    for name, value in row.items()
                }
                for row in piece
            ]
        yield whole
