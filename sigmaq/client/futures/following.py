"""Follows all of a client's jobs with one long poll at a time, and waits out outages."""

import logging
import math
import threading
import time
from itertools import islice

from sigmaq.client.api import Api, Document, new_key
from sigmaq.client.futures.background import Background
from sigmaq.client.futures.future import Ticket
from sigmaq.client.jobs import runs
from sigmaq.client.long_polling import LongPoll
from sigmaq.errors import NotFoundError, SigmaqError
from sigmaq.limits import MAX_FOLLOWED_RANGES

log = logging.getLogger("sigmaq.client")

# When the jobs are too many for one request, each part of them is polled for this long in turn.
_TURN_SECONDS = 1.0
_SUBMISSION_SECONDS = 0.25


class Follower:
    """Polls for the outcomes of a client's jobs, and passes each outcome to its ticket.

    `next_key` is the idempotency key of the client's next submission. Each poll names that key, and
    the coordinator ends the poll when the submission arrives, so that the next poll can include the
    new jobs.
    """

    def __init__(self, api: Api) -> None:
        self.background = Background("following")
        self.next_key = new_key(None)
        self._api = api
        self._long_poll = LongPoll(api)
        self._changed = threading.Condition()
        self._tickets: dict[int, Ticket] = {}
        self._busy = False
        self._closed = False
        self._seen: str | None = None
        self._told: set[str] = set()
        self._turn = 0

    def add(self, tickets: dict[int, Ticket]) -> None:
        """Follow the jobs that were just submitted under `next_key`, and choose a new key."""
        with self._changed:
            self._tickets |= tickets
            self.next_key = new_key(None)
            self._changed.notify_all()
            if not (self._busy or self._closed):
                self._busy = True
                self.background.put(self._run)

    def close(self) -> None:
        with self._changed:
            self._closed = True
        self._fail_all(SigmaqError("the client was closed before this future's job had ended"))

    def _run(self) -> None:
        while self._has_work():
            try:
                self._poll()
            except Exception as error:  # such as a revoked token, or an outage that goes on
                self._fail_all(error)
                self._long_poll = LongPoll(self._api)

    def _has_work(self) -> bool:
        with self._changed:
            self._busy = bool(self._tickets) and not self._closed
            if not self._busy:
                self._seen = None
                self._told.clear()
            return self._busy

    def _poll(self) -> None:
        with self._changed:
            tickets = self._tickets.copy()
            key = self.next_key
        ranges = runs(tickets)
        hold = math.inf
        if len(ranges) > MAX_FOLLOWED_RANGES:  # Each poll then covers the next part of the ranges.
            self._turn = (self._turn + MAX_FOLLOWED_RANGES) % len(ranges)
            ranges = (ranges[self._turn :] + ranges)[:MAX_FOLLOWED_RANGES]
            hold = _TURN_SECONDS
        taken = ((id, each.taken) for id, each in tickets.items() if each.taken is not None)
        body = {
            "ids": ranges,
            "taken": list(islice(taken, MAX_FOLLOWED_RANGES)),
            "seen": self._seen,
            "next_key": key,
        }
        answer = self._long_poll.ask(lambda api: api.post("/v1/outcomes", body), hold)
        if answer is None:
            self._tell(self._long_poll.obstacles)
            time.sleep(self._long_poll.pause)
            return
        self._deliver(answer, tickets)
        # The submission has arrived, so wait briefly for `add` to bring its jobs into the next
        # poll.
        if answer["submitted"]:
            with self._changed:
                self._changed.wait_for(lambda: self.next_key != key, _SUBMISSION_SECONDS)

    def _deliver(self, answer: Document, tickets: dict[int, Ticket]) -> None:
        self._seen = answer["seen"]
        self._tell(answer["obstacles"])
        for id in answer["running"]:
            tickets[id].started = True
        for id in answer["missing"]:
            tickets[id].fail(NotFoundError(f"job {id} was pruned before its result had been read"))
        for outcome in answer["jobs"]:
            ticket = tickets[outcome["id"]]
            try:
                ticket.receive(outcome)
            except SigmaqError as error:
                ticket.fail(error)
        heard_of = [*answer["missing"], *(outcome["id"] for outcome in answer["jobs"])]
        with self._changed:
            for id in heard_of:
                if tickets[id].ended:
                    self._tickets.pop(id, None)

    def _tell(self, obstacles: list[str]) -> None:
        for obstacle in obstacles:
            if obstacle not in self._told and not self._closed:
                log.warning("%s", obstacle)
                self._told.add(obstacle)

    def _fail_all(self, error: Exception) -> None:
        with self._changed:
            tickets, self._tickets = self._tickets, {}
        for ticket in tickets.values():
            ticket.fail(error)
