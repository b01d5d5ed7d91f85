"""What keeps followers' tasks from starting, with one reading of the clusters for all of them."""

import time
from functools import cache

from sigmaq_coordinator import privacy
from sigmaq_coordinator.explain.standstills import Standstills
from sigmaq_coordinator.followers import Follower
from sigmaq_db.database import Connection
from sigmaq_db.queries import waiting


class Obstacles:
    def __init__(self, connection: Connection, now: float) -> None:
        self._connection = connection
        standstills = Standstills(connection, now)
        self._told = cache(standstills.told)
        self.possible = not standstills.can_run_any_plain_task or waiting.any_wide(connection)

    def read_demands(self, follower: Follower) -> None:
        """Note what its queued tasks and their ancestors ask for, unless anything could start."""
        follower.demands_read_at = time.monotonic()
        follower.demands = (
            frozenset(waiting.demands(self._connection, follower.question.ids))
            if self.possible
            else None
        )

    def of(self, follower: Follower, trouble: str | None) -> list[str]:
        """The coordinator's own trouble, and what its demands meet, as they were last read."""
        if not follower.question.ids:
            return []
        told = self._told(follower.demands or frozenset()) if self.possible else []
        own = trouble and privacy.trouble(follower.question.holder, trouble)
        return [own, *told] if own else told
