"""The database's room on disk: keeping some for when it runs out, and giving some back.

Even deleting takes room in SQLite, as each changed page goes to the write-ahead log first. So once
the disk is running low, a file beside the database holds some room in reserve. That file is given
up only while the write lock is held, for the writes that get an operator out of a full disk.

PostgreSQL manages its own disk, and a client can only ask it to vacuum.
"""

import errno
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from sigmaq_db.database import Database, DatabaseError, DiskFullError, translated_errors
from sigmaq_db.models import Base

log = logging.getLogger(__name__)

_T = TypeVar("_T")

_MIB = 2**20
_LOW_BYTES = 4096 * _MIB  # With more than this free, there is no need of a reserve yet.
_RESERVE_BYTES = 64 * _MIB
_PARTS_OF_A_SMALL_DISK = 8  # The reserve takes at most one of so many parts of the disk.
_PAGES_AT_ONCE = 256
_INCREMENTAL = 2  # SQLite's number for the mode of `auto_vacuum` that lets a file shrink in steps
_READERS_PATIENCE_MILLISECONDS = 200
_REWRITTEN_WHILE_SERVING_BYTES = 32 * _MIB  # A larger file would hold the write lock too long.


def keep_reserve(database: Database) -> None:
    """Make the reserve, or complete it, if the disk is running low. Call this now and then."""
    if database.is_sqlite and _reserve_lacks(database):
        with database.write_lock():
            _fill_reserve(database)


def require_room(database: Database, size: int) -> None:
    """Refuse a large write that would leave no room for the reports of running tasks."""
    if not database.is_sqlite or size < _MIB:
        return
    with database.read() as connection:
        reusable = _pragma(connection, "freelist_count") * _pragma(connection, "page_size")
    usage = shutil.disk_usage(_file(database).parent)
    if max(0, size - reusable) + _reserve_size(usage.total) > usage.free:
        raise DiskFullError(f"database: its disk is too full for {size:,} more bytes")


def using_reserve(database: Database, write: Callable[[], _T]) -> _T:
    """Call `write`. If the disk is full, call it again with the reserve's room."""
    try:
        return write()
    except DiskFullError:
        if not database.is_sqlite:
            raise
    with database.write_lock():
        _reserve_file(database).unlink(missing_ok=True)
        try:
            _empty_log(database)
            written = write()
            with suppress(DatabaseError):  # With room freed, the next write may need no reserve.
                _empty_log(database)
                _shrink_a_little(database)
            return written
        finally:
            _empty_log(database)
            _fill_reserve(database)


def write_urgently(database: Database, work: Callable[[Connection], _T]) -> _T:
    """Run `work` in a transaction that succeeds even on a full disk. It must change few pages."""

    def write() -> _T:
        with database.write() as connection:
            return work(connection)

    return using_reserve(database, write)


def give_back(database: Database) -> None:
    """Return to the file system the room of what has been deleted, while others go on writing."""
    if not database.is_sqlite:
        _vacuum_postgresql(database)
        return
    make_shrinkable(database, _REWRITTEN_WHILE_SERVING_BYTES)
    while using_reserve(database, lambda: _shrink_a_little(database)):
        pass
    with database.write_lock():
        _empty_log(database)


def make_shrinkable(database: Database, largest: float) -> None:
    """Rewrite a SQLite file that an earlier release made, so that from now on it can shrink.

    That takes the write lock, and room for a copy of what the file holds. If it holds more than
    `largest` bytes or the room is lacking, it stays as it is: its free pages are still used again.
    """
    if not database.is_sqlite:
        return
    with database.read() as connection:
        if _pragma(connection, "auto_vacuum") == _INCREMENTAL:
            return
        pages = _pragma(connection, "page_count") - _pragma(connection, "freelist_count")
        size = pages * _pragma(connection, "page_size")

    def rewrite() -> None:
        if size > shutil.disk_usage(_file(database).parent).free:
            raise DiskFullError(f"database: its disk lacks room for a copy of {size:,} bytes")
        with database.write_lock(), _outside_transactions(database) as sqlite:
            sqlite.executescript(f"PRAGMA auto_vacuum = {_INCREMENTAL}; VACUUM")

    why = "it is too large to rewrite while the service runs"
    if size <= largest:
        try:
            using_reserve(database, rewrite)
            return
        except DatabaseError as error:
            why = str(error).removeprefix("database: ")
        finally:
            _empty_log(database)
    log.warning("the database's file cannot shrink yet: %s. The next start tries again", why)


def _shrink_a_little(database: Database) -> bool:
    """Release a few free pages to the file system. Returns whether the file became shorter."""
    with database.write_lock(), _outside_transactions(database) as sqlite:
        before = sqlite.execute("PRAGMA page_count").fetchone()
        # `execute` would free a single page, as it takes only the statement's first step.
        sqlite.executescript(f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})")
        return bool(sqlite.execute("PRAGMA page_count").fetchone() < before)


def _empty_log(database: Database) -> None:
    """Copy the write-ahead log into the file, and truncate both, unless a reader takes too long."""
    with suppress(DatabaseError), _outside_transactions(database) as sqlite:
        (patience,) = sqlite.execute("PRAGMA busy_timeout").fetchone()
        sqlite.execute(f"PRAGMA busy_timeout = {_READERS_PATIENCE_MILLISECONDS}")
        try:
            sqlite.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        finally:
            sqlite.execute(f"PRAGMA busy_timeout = {patience}")


def _vacuum_postgresql(database: Database) -> None:
    """Make deleted rows' space reusable, and release any that lies at the end of a table."""
    with translated_errors(), database.engine.connect() as connection:
        connection.execution_options(isolation_level="AUTOCOMMIT")
        connection.exec_driver_sql(f"VACUUM (SKIP_LOCKED) {', '.join(Base.metadata.tables)}")


@contextmanager
def _outside_transactions(database: Database) -> Iterator[Any]:
    """The driver's own connection, with its errors translated as SQLAlchemy's are."""
    with translated_errors():
        try:
            with closing(database.engine.raw_connection()) as pooled:
                yield pooled.driver_connection
        except sqlite3.Error as error:
            raise DBAPIError.instance(None, None, error, sqlite3.Error) from error


def _pragma(connection: Connection, name: str) -> int:
    return int(connection.exec_driver_sql(f"PRAGMA {name}").scalar_one())


def _file(database: Database) -> Path:
    return Path(str(database.url.database)).resolve()


def _reserve_file(database: Database) -> Path:
    return Path(f"{_file(database)}.reserve")


def _reserve_size(disk_size: int) -> int:
    return min(_RESERVE_BYTES, disk_size // _PARTS_OF_A_SMALL_DISK)


def _reserve_lacks(database: Database) -> int:
    """How many bytes to add to the reserve now."""
    path = _reserve_file(database)
    try:
        usage = shutil.disk_usage(path.parent)
        held = path.stat().st_size if path.exists() else 0
    except OSError:  # The database's own writes will report what is wrong with its folder.
        return 0
    wanted = _reserve_size(usage.total) - held
    return max(0, min(wanted, usage.free)) if usage.free < _LOW_BYTES else 0


def _fill_reserve(database: Database) -> None:
    if not (lacking := _reserve_lacks(database)):
        return
    # The bytes are random, since zeros would take no room on a file system that compresses.
    block = os.urandom(_MIB)
    try:
        with _reserve_file(database).open("ab", buffering=0) as file:
            while lacking > 0:
                lacking -= file.write(block[:lacking])
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            log.debug("could not write the database's reserve: %s", error)
