"""How a job's submitter stands among the users."""

from sigmaq.text.wording import counted
from sigmaq_coordinator.explain.wait_reasons import WaitReason
from sigmaq_db import machine_use
from sigmaq_db.database import Connection
from sigmaq_db.reading import Row

_SHARED_REASONS = ("queued", "running", "no_room", "promised")


class Submitter:
    """The fair-share figures of a job's submitter. `user` is None if the job has finished."""

    def __init__(self, connection: Connection, job: Row) -> None:
        self._users = [] if job["finished_at"] else machine_use.users(connection)
        self.user = next(
            (each for each in self._users if each["name"] == job["submitted_by"]), None
        )

    def remark(self, cause: WaitReason, cluster: str | None) -> str:
        """Return a clause on the user's allotment, or "" if that has no bearing on the wait."""
        if not (self.user and cluster in self.user["allotted"] and cause.reason in _SHARED_REASONS):
            return ""
        sharing = sum(cluster in each["allotted"] for each in self._users)
        machines = counted(self.user["allotted"][cluster], "machine")
        return (
            f"; {sharing:,} users share {cluster}, and {self.user['name']} is allotted {machines}"
        )
