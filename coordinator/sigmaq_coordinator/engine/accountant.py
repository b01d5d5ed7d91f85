"""Counts users' use of the machines, stores it, and has contested clusters divided anew."""

import math
import time

from sigmaq_coordinator.engine.context import Context
from sigmaq_db import machine_use

_COUNT_SECONDS = 1.0
_STORE_SECONDS = 2.0  # A crash loses the use of the attempts that ended since the last store.
# While no machine is in use, the figures only decay, so they are stored rarely.
_FADING_STORE_SECONDS = 300.0


class Accountant:
    """Counts use every second, and stores it less often."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._use = context.ledger.use
        self._counted_at = time.monotonic()
        self._stored_at = -math.inf
        self._has_rows = bool(self._use.records())
        self._in_use = False  # This says whether any machine has been used since the last store.
        self._divided = False  # This says whether the last stored records had any allotment.

    def step(self) -> None:
        if self.seconds_to_next_step() <= 0:
            self._count()
            has_news = self._in_use or self._divided
            pause = _STORE_SECONDS if has_news else _FADING_STORE_SECONDS
            if (has_news or self._has_rows) and self._counted_at >= self._stored_at + pause:
                self._store()

    def seconds_to_next_step(self) -> float:
        return self._counted_at + _COUNT_SECONDS - time.monotonic()

    def finish(self) -> None:
        self._count()
        if self._in_use:
            self._store()

    def _count(self) -> None:
        self._counted_at = time.monotonic()
        self._in_use |= self._use.count(self._context.clock.now())
        for name, cluster in self._context.ledger.clusters.items():
            cluster.outdated |= self._use.is_contested(name)

    def _store(self) -> None:
        records = self._use.records()
        with self._context.transaction() as connection:
            machine_use.replace(connection, records)
        self._stored_at = self._counted_at
        self._has_rows = bool(records)
        self._in_use = False
        self._divided = any(record.allotted is not None for record in records)
