"""What keeps followers' tasks from starting, with one reading of the clusters for all of them."""

import time
from functools import cache

from sigmaq_coordinator import privacy
from sigmaq_coordinator.explain.standstills import Standstills
from sigmaq_coordinator.followers import Follower
from sigmaq_db.database import Connection
from sigmaq_db.queries import waiting


class Obstacles:
    """The reasons that tasks cannot start, as of one reading.

    `possible` is false when any queued task could start, so that no demands need be read.
    """

    def __init__(self, connection: Connection, now: float) -> None:
        self._connection = connection
        standstills = Standstills(connection, now)
        self._told = cache(standstills.told)
        self.possible = not standstills.can_run_any_plain_task or waiting.any_wide(connection)

    def read_demands(self, follower: Follower) -> None:
        """Store on the follower what its queued tasks and their ancestors need.

        Store None instead if no obstacle is possible.
        """
        follower.demands_read_at = time.monotonic()
        follower.demands = (
            frozenset(waiting.demands(self._connection, follower.question.ids))
            if self.possible
            else None
        )

    def of(self, follower: Follower, trouble: str | None) -> list[str]:
        """Return messages for the coordinator's `trouble` and for the follower's unmet demands.

        The demands are those that `read_demands` last stored.
        """
        if not follower.question.ids:
            return []
        told = self._told(follower.demands or frozenset()) if self.possible else []
        own = trouble and privacy.trouble(follower.question.holder, trouble)
        return [own, *told] if own else told
