"""Slow work on the database, on threads of its own so that the engine never waits for it."""

import threading
from collections.abc import Callable
from contextlib import suppress

from sigmaq_db import disk, erasing
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.pipelines import indexing

_INDEXING_PAUSE_SECONDS = 0.25
_DISK_PAUSE_SECONDS = 1.0


class Maintenance:
    """Runs the background threads. Their work can be repeated, so shutdown does not join them.

    `planning` says whether this is the planning coordinator, and `announce` wakes its engine.
    """

    def __init__(
        self,
        database: Database,
        stopping: threading.Event,
        planning: Callable[[], bool],
        announce: Callable[[], None],
    ) -> None:
        self._database = database
        self._stopping = stopping
        self._planning = planning
        self._announce = announce

    def start(self) -> None:
        disk.keep_reserve(self._database)
        for work in (self._index_inputs, self._keep_reserve, self._finish_pruning):
            threading.Thread(target=work, name=work.__name__.strip("_"), daemon=True).start()

    def _index_inputs(self) -> None:
        while not self._stopping.wait(_INDEXING_PAUSE_SECONDS):
            with suppress(DatabaseError):  # The engine meets the same error, and reports it.
                while self._planning() and indexing.index_awaited(self._database):
                    self._announce()

    def _keep_reserve(self) -> None:
        while not self._stopping.wait(_DISK_PAUSE_SECONDS):
            disk.keep_reserve(self._database)

    def _finish_pruning(self) -> None:
        """Finish a `prune` that was interrupted when a coordinator stopped."""
        with suppress(DatabaseError):  # The next `prune` finishes it too.
            if erasing.erase_pruned(self._database):
                erasing.erase_unneeded_parcels(self._database)
                disk.give_back(self._database)
