"""Cancelling the jobs of futures, at once or in the background."""

import logging
import time
from collections.abc import Collection, Iterable
from concurrent import futures
from contextlib import suppress
from queue import Empty, SimpleQueue

from sigmaq import limits
from sigmaq.client.api import Api
from sigmaq.client.futures.background import Background
from sigmaq.client.futures.future import Ticket
from sigmaq.client.jobs import as_ranges, newest
from sigmaq.client.outages import OUTAGE_SECONDS, Backoff, OutageError
from sigmaq.errors import SigmaqError

log = logging.getLogger("sigmaq.client")


class Canceller:
    """Sends a client's cancellations. A failure is only logged, as futures report how jobs end."""

    def __init__(self, api: Api) -> None:
        self.background = Background("cancelling")
        self._api = api
        self._wanted: SimpleQueue[Ticket] = SimpleQueue()
        self._closed = False

    def now(self, tickets: Collection[Ticket], spare: Collection[Ticket] = ()) -> None:
        """Cancel these jobs, less those of `spare` that are running, and wait for the answer.

        If the coordinator is away, the futures are cancelled now and their jobs once it is back.
        """
        deadline = time.monotonic() + self._api.timeout
        for ticket in tickets:
            ticket.sent.wait(max(0.0, deadline - time.monotonic()))
        spared = {each.job_id for each in spare if each.started}
        try:
            spared = self._running(each.job_id for each in spare)
            self._post([each for each in tickets if each.job_id not in spared])
        except OutageError as outage:
            log.warning("the jobs will be cancelled once the coordinator is back: %s", outage)
            for ticket in tickets:
                if ticket.job_id not in spared:
                    self.soon(ticket)
                    futures.Future.cancel(ticket.future)
        except SigmaqError as error:
            log.warning("could not cancel: %s", error)

    def soon(self, ticket: Ticket) -> None:
        """Cancel in the background without blocking, as an event loop or a finalizer must."""
        self._wanted.put(ticket)
        self.background.put(self._cancel_wanted)

    def close(self) -> None:
        """Send the queued cancellations, without waiting out a long outage."""
        self._closed = True
        self.background.flush()

    def _cancel_wanted(self) -> None:
        tickets = []
        with suppress(Empty):
            while True:
                tickets.append(self._wanted.get_nowait())
        for ticket in tickets:
            ticket.sent.wait()
        backoff = Backoff(OUTAGE_SECONDS)
        while True:
            try:
                self._post(tickets)
                return
            except SigmaqError as error:
                if self._closed or backoff.expired or not isinstance(error, OutageError):
                    log.warning("could not cancel: %s", error)
                    return
            time.sleep(backoff.next_pause())

    def _post(self, tickets: Iterable[Ticket]) -> None:
        going = {each.job_id: each for each in tickets if each.job_id and not each.ended}
        ids = sorted(going)
        for start in range(0, len(ids), limits.MAX_CANCELLED_AT_ONCE):
            some = ids[start : start + limits.MAX_CANCELLED_AT_ONCE]
            for job in self._api.post("/v1/cancellations", {"ids": some})["jobs"]:
                going[job["id"]].mark_cancelled()

    def _running(self, ids: Iterable[int | None]) -> set[int | None]:
        parts = as_ranges(filter(None, ids))
        return {job["id"] for part in parts for job in newest(self._api, ids=part, state="running")}
