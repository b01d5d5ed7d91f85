"""What the services of one epoch share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sigmaq_coordinator.clock import Clock
from sigmaq_coordinator.engine.backlog_copies import BacklogCopies
from sigmaq_coordinator.followers import Followers
from sigmaq_coordinator.metrics import Metrics
from sigmaq_coordinator.settings import Settings
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_db import counters
from sigmaq_db.database import Connection, Database
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink


@dataclass(frozen=True)
class Context:
    settings: Settings
    database: Database
    link: CoordinatorLink
    clock: Clock
    metrics: Metrics
    followers: Followers
    backlog_copies: BacklogCopies
    deaf: threading.Event
    ledger: Ledger
    epoch: int

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """A write that commits only while this epoch is the latest."""
        with self.database.write() as connection:
            counters.fence(connection, self.epoch, self.settings.patience)
            yield connection
