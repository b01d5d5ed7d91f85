"""Writing many rows quickly, on either database."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

from sqlalchemy import Connection

from sigmaq_db.models import Base

_T = TypeVar("_T")
_CHUNK = 10_000
# SQLite sets up its checks anew for each statement, so one statement inserts many rows.
_SQLITE_ROWS = 32
_COPY_FROM = 200  # For fewer rows than this, COPY's extra round trip costs more than it saves.


def chunks(items: Iterable[_T], size: int = _CHUNK) -> Iterator[list[_T]]:
    remaining = iter(items)
    while chunk := list(islice(remaining, size)):
        yield chunk


def insert_rows(
    connection: Connection, model: type[Base], rows: Iterable[Sequence[Any]], conflict: str = ""
) -> None:
    """Insert tuples in the table's column order, skipping SQLAlchemy's work for each value."""
    for chunk in chunks(rows):
        if connection.dialect.name == "postgresql" and len(chunk) >= _COPY_FROM and not conflict:
            _copy(connection, model, chunk)
            continue
        whole = len(chunk) - len(chunk) % _SQLITE_ROWS if connection.dialect.name == "sqlite" else 0
        if whole:
            groups = [
                tuple(chain.from_iterable(each)) for each in chunks(chunk[:whole], _SQLITE_ROWS)
            ]
            run_many(connection, f"{_insert(model, _SQLITE_ROWS)} {conflict}", groups)
        run_many(connection, f"{_insert(model, 1)} {conflict}", chunk[whole:])


def run_many(connection: Connection, statement: str, rows: Sequence[Sequence[Any]]) -> None:
    """Run a statement with `?` marks once for each row."""
    if rows:
        marks = statement if connection.dialect.name == "sqlite" else statement.replace("?", "%s")
        connection.exec_driver_sql(marks, rows)


@cache
def overwrite(model: type[Base], only_if: str = "true") -> str:
    """A conflict clause for `insert_rows` that replaces the row with the same key."""
    keys = [column.name for column in model.__table__.primary_key]
    values = [f'"{name}" = excluded."{name}"' for name in _columns(model) if name not in keys]
    return f"ON CONFLICT ({', '.join(keys)}) DO UPDATE SET {', '.join(values)} WHERE {only_if}"


def _columns(model: type[Base]) -> list[str]:
    return [column.name for column in model.__table__.columns]


@cache
def _target(model: type[Base]) -> str:
    names = ", ".join(f'"{name}"' for name in _columns(model))
    return f"{model.__tablename__} ({names})"


@cache
def _insert(model: type[Base], rows: int) -> str:
    row = f"({', '.join('?' * len(_columns(model)))})"
    return f"INSERT INTO {_target(model)} VALUES {', '.join([row] * rows)}"


def _copy(connection: Connection, model: type[Base], rows: Iterable[Sequence[Any]]) -> None:
    import psycopg
    from sqlalchemy.exc import DBAPIError

    driver: Any = connection.connection.driver_connection
    try:
        with driver.cursor() as cursor, cursor.copy(f"COPY {_target(model)} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
    except psycopg.Error as error:
        raise DBAPIError.instance("COPY", None, error, psycopg.Error) from error
