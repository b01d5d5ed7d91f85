"""The right to plan, which one coordinator holds at a time.

It is a lock that dies with its holder: a file lock beside SQLite, or an advisory lock on a
PostgreSQL session that the server closes after a lease of silence. A holder that has lost it
without noticing is stopped by the epoch, which each of its transactions checks.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, func, select, text, true

from sigmaq_db.database import SESSION_PREFIX, Database, DatabaseError, translated_errors

_PLANNER_LOCK = 0x5167_6D61_0002
# PostgreSQL's own limit on idle transactions misses a client that stops within a batch of rows.
_SILENT_BLOCKERS = text("""
    SELECT DISTINCT holder.pid
    FROM pg_stat_activity waiter
    JOIN pg_stat_activity holder ON holder.pid = ANY(pg_blocking_pids(waiter.pid))
    WHERE waiter.wait_event_type = 'Lock' AND waiter.datname = current_database()
      AND holder.usename = current_user AND holder.wait_event_type = 'Client'
      AND starts_with(holder.application_name, :prefix)
      AND holder.application_name <> current_setting('application_name')
      AND holder.state_change < clock_timestamp() - make_interval(secs => :patience)
""")


class Leadership:
    """One coordinator's hold on the planner's lock. `lease` is in seconds."""

    def __init__(self, database: Database, lease: float) -> None:
        self._database = database
        self._lease = lease
        self._file: int | None = None
        self._session: Connection | None = None
        self._held = False

    def hold(self) -> bool:
        """Take or renew the lock, and return whether it is held.

        Call this several times a lease.
        """
        with self._released_on_error():
            self._held = self._hold_file() if self._database.is_sqlite else self._hold_session()
        return self._held

    def end_silent_blockers(self, patience: float) -> int:
        """End other coordinators' sessions that went silent with a lock that someone waits for."""
        if self._session is None or not self._held:
            return 0
        with self._released_on_error():
            values = {"prefix": SESSION_PREFIX, "patience": patience}
            blockers = self._session.scalars(_SILENT_BLOCKERS, values).all()
            for pid in blockers:
                self._session.execute(select(func.pg_terminate_backend(pid)))
        return len(blockers)

    def release(self) -> None:
        self._held = False
        if self._file is not None:
            os.close(self._file)
        if self._session is not None:
            self._session.invalidate()
            self._session.close()
        self._file = self._session = None

    @contextmanager
    def _released_on_error(self) -> Iterator[None]:
        """Release everything on a database error, since a failed session has lost the lock."""
        try:
            with translated_errors():
                yield
        except DatabaseError:
            self.release()
            raise

    def _hold_file(self) -> bool:
        path = f"{Path(str(self._database.url.database)).resolve()}.lock"
        try:
            if self._file is None:
                self._file = os.open(path, os.O_CREAT | os.O_RDWR, 0o600)
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:
            raise DatabaseError(f"database: cannot lock {path}: {error.strerror}") from error
        return True

    def _hold_session(self) -> bool:
        if self._session is None:
            self._session = self._database.engine.connect()
            self._session.execution_options(isolation_level="AUTOCOMMIT")
            silence = str(int(self._lease * 1000))
            self._session.execute(select(func.set_config("idle_session_timeout", silence, False)))
        check = true() if self._held else func.pg_try_advisory_lock(_PLANNER_LOCK)
        return bool(self._session.scalar(select(check)))
