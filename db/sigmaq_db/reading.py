"""What queries share: plain rows, and filters by any number of ids."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Executable, bindparam, or_

from sigmaq_db.bulk import chunks

Row = dict[str, Any]
Ranges = Sequence[tuple[int, int]]  # Each range of ids includes both of its ends.
# SQLite nests a chain of ORs and limits its depth, so a condition takes only so many ranges.
RANGES_AT_ONCE = 100
IDS: Any = bindparam("ids", expanding=True)


def rows(connection: Connection, query: Any, **values: Any) -> list[Row]:
    return [row._asdict() for row in connection.execute(query, values)]


def among(column: Any, ids: Ranges) -> Any:
    """Return the SQL condition that the column lies in one of the ranges."""
    return or_(*(column.between(first, last) for first, last in ids))


def rows_for(connection: Connection, query: Executable, ids: Iterable[int | str]) -> Iterator[Any]:
    """The rows of a query that filters by `IDS`."""
    for some in chunks(ids):
        yield from connection.execute(query, {"ids": some}).all()
