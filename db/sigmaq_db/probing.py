"""Finding out whether the database takes writes, when nothing else is being written."""

import math
import threading
import time
from contextlib import suppress

from sqlalchemy import delete, insert

from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.models import Notice

_INTERVAL_SECONDS = 1.0
_ANSWER_SECONDS = 0.5  # A health check would time out if it waited long for the write.
_PATIENCE_SECONDS = 5.0


class WriteProbe:
    """Tests the database with a write that leaves no row behind, at most once a second."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._lock = threading.Lock()
        self._thread = threading.Thread()
        self._began = -math.inf

    def trouble(self) -> str | None:
        """Return why writes are failing, or None. A test write is started if one is due."""
        with self._lock:
            due = time.monotonic() > self._began + _INTERVAL_SECONDS
            if due and not self._thread.is_alive():
                self._began = time.monotonic()
                self._thread = threading.Thread(target=self._write, name="probe", daemon=True)
                self._thread.start()
            thread = self._thread
            began = self._began
        thread.join(max(0.0, began + _ANSWER_SECONDS - time.monotonic()))
        waited = time.monotonic() - began
        if thread.is_alive() and waited > _PATIENCE_SECONDS:
            self._database.note_trouble("database: writes are waiting, perhaps for a lock")
        return self._database.trouble

    def _write(self) -> None:
        # `Database.write` records a failure in `Database.trouble`.
        with suppress(DatabaseError), self._database.write() as connection:
            added = connection.execute(insert(Notice), {"kind": "clusters"})
            (notice,) = added.inserted_primary_key  # type: ignore[misc]
            connection.execute(delete(Notice).where(Notice.id == notice))
