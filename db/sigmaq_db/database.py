"""Connections and transactions, the same on SQLite and PostgreSQL."""

import math
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, create_engine, event, make_url
from sqlalchemy.exc import (
    ArgumentError,
    DBAPIError,
    InterfaceError,
    InternalError,
    OperationalError,
)
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from sigmaq.errors import InputError, SigmaqError
from sigmaq_db.locking import FairLock

__all__ = ["Connection", "Database", "DatabaseError", "DiskFullError", "translated_errors"]

_T = TypeVar("_T")

SESSION_PREFIX = "sigmaq:"
_BUSY_SECONDS = 120
_TROUBLE_SECONDS = 3.0
_FORBIDDEN = "42501"  # PostgreSQL's SQLSTATEs
_VALUE_TOO_LARGE = "54000"
_DISK_FULL = "53100"
_SQLITE_DISK_FULL = ("SQLITE_FULL", "SQLITE_IOERR_SHMSIZE")
_SQLITE_PRAGMAS = (
    "foreign_keys = ON",
    "synchronous = FULL",
    "journal_size_limit = 67108864",
    # Debian's default, ON, writes every deleted page again, so deleting would need free space.
    "secure_delete = FAST",
)
_POSTGRESQL_OPTIONS: dict[str, int | str] = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
}


class DatabaseError(SigmaqError):
    """The database cannot be reached or used just now."""


class DiskFullError(DatabaseError):
    """The database's disk has no room for a write."""


class Database:
    """A pool of connections to one SQLite file or PostgreSQL database."""

    def __init__(self, url: str) -> None:
        self.url = _normal_url(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        # SQLite makes waiting writers poll, which can starve one. They queue at a lock instead.
        self._writer: AbstractContextManager[Any] = nullcontext()
        self._group_commit_lock = threading.Lock()
        self._trouble = ""
        self._trouble_at = -math.inf
        self._waiting: deque[tuple[Callable[[Connection], Any], Future[Any]]] = deque()
        options: dict[str, Any] = {"pool_size": 10, "max_overflow": 40, "hide_parameters": True}
        if self.is_sqlite:
            self._writer = FairLock()
            _create_privately(Path(str(self.url.database)))
            connect_args = {"timeout": _BUSY_SECONDS, "isolation_level": None}
            self.engine = create_engine(self.url, connect_args=connect_args, **options)
            # SQLite 3.34 lacks RETURNING, and every version should run the same SQL.
            self.engine.dialect.insert_returning = False
            event.listen(self.engine, "connect", _configure_sqlite)
            return
        given = {k: v for k, v in _POSTGRESQL_OPTIONS.items() if k not in self.url.query}
        # This overrides the server's default encoding and PGCLIENTENCODING.
        given["client_encoding"] = "utf8"
        # The prefix lets the planner tell another coordinator's sessions from a user's.
        asked = self.url.query.get("application_name", os.environ.get("PGAPPNAME", ""))
        given["application_name"] = f"{SESSION_PREFIX}{secrets.token_hex(4)} {asked}".strip()
        try:
            self.engine = create_engine(self.url, connect_args=given, pool_pre_ping=True, **options)
        except ImportError:
            raise InputError("PostgreSQL needs psycopg: install the `postgres` extra") from None

    @property
    def trouble(self) -> str | None:
        """The cause of a write's failure in the last few seconds, or None.

        A successful write does not clear it, because a full disk may still accept a small write.
        """
        return self._trouble if time.monotonic() < self._trouble_at + _TROUBLE_SECONDS else None

    def note_trouble(self, cause: str) -> None:
        self._trouble = cause
        self._trouble_at = time.monotonic()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Yield a connection that reads from one snapshot and never waits for a writer."""
        with translated_errors(), self.engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """Yield a connection in a transaction, which is committed to disk when the block ends."""
        try:
            with translated_errors(), self._writer, self.engine.begin() as connection:
                if self.is_sqlite:
                    # IMMEDIATE waits for the write lock, whereas a read transaction that went on to
                    # write would fail if the database were busy.
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                yield connection
        except DatabaseError as error:
            self.note_trouble(str(error))
            # SQLite's connections stay open: closing the last one deletes the -shm file, which
            # a full disk cannot make again.
            if not (self.is_sqlite or isinstance(error.__cause__, PoolTimeoutError)):
                # The pool is discarded, because a read-only session stays read-only, and after a
                # failover the address may lead to another server.
                self.engine.dispose()
            raise

    def write_lock(self) -> AbstractContextManager[Any]:
        """Keeps this process's other threads from writing to SQLite. Its holder may `write`."""
        return self._writer

    def write_together(self, work: Callable[[Connection], _T]) -> _T:
        """Run `work` in a transaction and return its result.

        SQLite has one writer at a time, so there the calls that are waiting share one commit.
        """
        if not self.is_sqlite:
            with self.write() as connection:
                return work(connection)
        own: Future[_T] = Future()
        self._waiting.append((work, own))
        with self._group_commit_lock:
            if not own.done():
                self._write_waiting()
        return own.result()

    def _write_waiting(self) -> None:
        group = [self._waiting.popleft() for _ in range(len(self._waiting))]
        try:
            with self.write() as connection:
                outcomes = [_in_savepoint(connection, work) for work, _ in group]
        except Exception as error:
            outcomes = [error] * len(group)
        for (_, future), outcome in zip(group, outcomes, strict=True):
            (future.set_exception if isinstance(outcome, Exception) else future.set_result)(outcome)

    def use_write_ahead_log(self) -> None:
        if self.is_sqlite:
            with translated_errors(), self.engine.connect() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def translated_errors() -> Iterator[None]:
    """Raise `DatabaseError` for an outage or a full disk. Other errors pass unchanged."""
    try:
        yield
    except PoolTimeoutError as error:
        raise DatabaseError("database: every connection is busy") from error
    except DBAPIError as error:
        if _is_disk_full(error.orig):
            raise DiskFullError("database: its disk is full") from error
        if not _is_outage(error):
            raise
        raise DatabaseError(f"database: {str(error.orig).splitlines()[0]}") from error


def _is_disk_full(cause: BaseException | None) -> bool:
    sqlite_name = getattr(cause, "sqlite_errorname", None)
    return sqlite_name in _SQLITE_DISK_FULL or getattr(cause, "sqlstate", None) == _DISK_FULL


def _is_outage(error: DBAPIError) -> bool:
    """Whether the database is at fault, and not the statement or its values."""
    code = getattr(error.orig, "sqlstate", None)
    if code == _VALUE_TOO_LARGE:
        return False
    return (
        isinstance(error, OperationalError | InterfaceError | InternalError)
        or error.connection_invalidated
        or code == _FORBIDDEN
        or type(error.orig).__name__ == "DatabaseError"  # SQLite raises this for a damaged file.
    )


def _in_savepoint(connection: Connection, work: Callable[[Connection], Any]) -> Any:
    """Run `work` in a savepoint.

    Return its result, or undo its changes and return its error. An outage is raised, and so fails
    the whole group.
    """
    connection.exec_driver_sql("SAVEPOINT apart")  # The commit releases every savepoint.
    try:
        return work(connection)
    except OperationalError:
        raise
    except Exception as error:
        connection.exec_driver_sql("ROLLBACK TO apart")
        return error


def _configure_sqlite(connection: Any, _: object) -> None:
    for pragma in _SQLITE_PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")


def _normal_url(url: str) -> URL:
    try:
        parsed = make_url(url) if "://" in url else URL.create("sqlite", database=url)
    except (ArgumentError, ValueError):
        parsed = URL.create("unknown")
    if parsed.get_backend_name() in ("postgresql", "postgres"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.get_backend_name() == "sqlite" and parsed.database not in (None, "", ":memory:"):
        return parsed.set(drivername="sqlite")
    raise InputError(
        "--database must be a file, sqlite:///FILE or postgresql://USER:PASSWORD@HOST:PORT/NAME"
    )


def _create_privately(path: Path) -> None:
    """Create the file for its owner alone, because it will hold commands and their output.

    SQLite gives its journals the same mode.
    """
    try:
        # Never open a file that exists: closing it would drop this process's SQLite locks.
        os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
    except FileExistsError:
        pass
    except OSError as error:
        raise InputError(f"cannot create the database {path}: {error.strerror}") from None
