"""Where a subjob stands in the queue of one cluster that could run it."""

from functools import cached_property
from itertools import takewhile
from typing import Any

from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted
from sigmaq_coordinator.explain import room
from sigmaq_coordinator.explain.wait_reasons import WaitReason
from sigmaq_coordinator.explain.workers import why_unfit
from sigmaq_db import plans
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs, waiting
from sigmaq_db.reading import Row
from sigmaq_db.sites import shape_of

NO_PLACE: Row = {"position": None, "order_length": 0, "ahead": []}

_NAMED_AHEAD = 3


class Queue:
    """One cluster's queue, as the latest plan ordered it.

    `detail` is the cluster's part of that plan. Workers' errors are quoted only if `may_quote`.
    """

    def __init__(
        self,
        connection: Connection,
        cluster: Row,
        detail: dict[str, Any],
        now: float,
        may_quote: bool,
    ) -> None:
        self._connection = connection
        self._cluster = cluster
        self._detail = detail
        self._now = now
        self._may_quote = may_quote

    def place(self, job: int) -> Row:
        """Return the job's position, the order's length, and the first few jobs that are ahead."""
        order = self._order
        if job not in order:
            return NO_PLACE | {"order_length": len(order)}
        ahead = list(takewhile(lambda other: other != job, order))
        return {
            "position": len(ahead) + 1,
            "order_length": len(order),
            "ahead": [{"id": id, "name": order[id]} for id in ahead[:_NAMED_AHEAD]],
        }

    def finish(self, part: Any) -> float | None:
        """Return the part's forecast finish, which exists even while its job awaits parents."""
        entry = self._entry(part)
        finish = None if entry is None else self._detail["finish"][entry]
        return finish if finish and finish < plans.LAST_DATE else None

    def cause(self, part: Any) -> WaitReason:
        """Return why a part waits here. Its tasks must be ready, and at no standstill here."""
        shape = shape_of(part)
        able = [each for each in self._cluster["workers"] if not room.whole(each).lacks(shape)]
        if not (lasting := [each for each in able if self._lasts(each, part)]):
            return self._lifetime(part, able, "no worker has")
        if shape != PLAIN and (crowded := room.no_room(shape, lasting)):
            return crowded
        free = [each for each in able if not room.free(each).lacks(shape)]
        roomy = [each for each in free if self._lasts(each, part)]
        if free and not roomy:
            return self._lifetime(part, free, "no free worker has")
        if not part.tasks_running and (mishap := self._mishap(part, roomy)):
            return mishap
        if roomy and (promised := self._promise(part, roomy)):
            return promised
        if roomy and part.job_id in self._detail.get("capped", ()):
            why = "its tasks are long, and the idle machines are kept for short jobs"
            return WaitReason("reserved", why)
        return WaitReason("queued", self._turn(part.job_id))

    @cached_property
    def _order(self) -> dict[int, str]:
        planned = self._detail.get("jobs", [])
        return jobs.still_queued(self._connection, self._cluster["name"], planned)

    @cached_property
    def _entries(self) -> dict[int, int]:
        return {subjob: entry for entry, subjob in enumerate(self._detail.get("subjobs", ()))}

    def _entry(self, part: Any) -> int | None:
        return self._entries.get(part.id) if part.tasks_queued else None

    def _mishap(self, part: Any, roomy: list[Row]) -> WaitReason | None:
        """Return a reason if no worker with room can take the part, or a task awaits a retry."""
        if roomy and (why := why_unfit(self._connection, roomy, part.id)):
            return WaitReason("unfit", why if self._may_quote else "no free worker can take it")
        if jobs.awaits_retry(self._connection, part.id):
            return WaitReason("retrying", "a task is waiting for its next attempt")
        return None

    def _turn(self, job: int) -> str:
        if not (position := self.place(job)["position"]):
            return "it is waiting for the next plan"
        ahead = f"{counted(position - 1, 'job')} ahead of it" if position > 1 else "it is next"
        online = counted(self._cluster["machines_online"], "machine")
        return f"{ahead}, and {self._cluster['machines_busy']:,} of {online} busy"

    def _estimate(self, part: Any, worker: Row) -> float:
        """Return the seconds that the part's shortest task takes on the worker's best machines."""
        entry = self._entry(part)
        if entry is None or "shortest" not in self._detail:
            return 0.0
        speed: float = sorted(worker["speeds"])[-part.cpus]
        return float(self._detail["shortest"][entry]) / speed

    def _lasts(self, worker: Row, part: Any) -> bool:
        ends_at = worker["ends_at"]
        return ends_at is None or self._now + self._estimate(part, worker) <= ends_at

    def _lifetime(self, part: Any, workers: list[Row], none_has: str) -> WaitReason:
        last = max(workers, key=lambda worker: worker["ends_at"])
        takes = spell_seconds(self._estimate(part, last))
        left = spell_seconds(max(0.0, last["ends_at"] - self._now))
        return WaitReason(
            "lifetime",
            f"a task is expected to take {takes}, and {none_has} enough lifetime left: "
            f"{last['name']} ends in {left}; start one with a longer --lifetime, or state a "
            "shorter duration",
        )

    def _promise(self, part: Any, roomy: list[Row]) -> WaitReason | None:
        """Return a reason if the free room seems to be promised to a wide task that is ahead.

        Promises are not stored, so this is inferred: only a promise leaves room unused while a task
        that fits it waits.
        """
        if (own := self._entry(part)) is None:
            return None
        wide = waiting.ready_and_wide(self._connection, self._cluster["name"], self._now)
        ahead = [each for each in wide if self._entries.get(each.subjob, own) < own]
        for each in sorted(ahead, key=lambda each: self._entries[each.subjob]):
            if worker := _gathering(each.shape, roomy):
                whose = "its own" if each.job == part.job_id else f"job {each.job}'s"
                return WaitReason(
                    "promised",
                    f"the room on {worker['name']} is kept for {whose} task of {each.shape}, "
                    "which is ahead, and which one of these would delay",
                )
        return None


def _gathering(shape: Shape, workers: list[Row]) -> Row | None:
    """Return a worker that is large enough for the shape but has too little free, if any."""
    able = (each for each in workers if not room.whole(each).lacks(shape))
    return next((each for each in able if room.free(each).lacks(shape)), None)
