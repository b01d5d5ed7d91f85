"""Submits jobs in order. Jobs that are queued during one request are batched into the next."""

import logging
import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from sigmaq.client import outages
from sigmaq.client.api import Api, Document
from sigmaq.client.futures.background import Background
from sigmaq.client.futures.following import Follower
from sigmaq.client.futures.future import Ticket
from sigmaq.client.outages import Backoff, OutageError
from sigmaq.client.parcels import Parcel, encoded
from sigmaq.errors import AccessError, ConflictError, InputError, TooLargeError
from sigmaq.limits import MAX_BODY_BYTES
from sigmaq.text.wording import counted

log = logging.getLogger("sigmaq.client")

_MOST_JOBS = 1000  # in one request
_MOST_BYTES = 4 * 2**20  # a request ends with the job that passes this
_REMEMBERED_PARCELS = 10_000


class Outgoing(NamedTuple):
    """A job that has yet to be sent."""

    ticket: Ticket
    job: Document  # with a ticket wherever it names one of `parents`
    parents: list[Ticket]
    parcels: list[Parcel]
    size: int  # of its arguments, in bytes


class Sender:
    """Queues a client's jobs, and submits them from a background thread."""

    def __init__(self, api: Api, following: Follower) -> None:
        self.background = Background("sending")
        self._api = api
        self._following = following
        self._lock = threading.Lock()
        self._queue: deque[Outgoing] = deque()
        self._in_flight: list[Outgoing] = []
        self._busy = False
        self._closed = False
        self._stored: set[str] = set()  # the digests of parcels that the coordinator should have
        # One backoff spans a whole outage, however many requests fail during it.
        self._backoff: Backoff | None = None

    def add(self, outgoing: Outgoing) -> None:
        if outgoing.size > MAX_BODY_BYTES:
            raise TooLargeError(
                f"the job's arguments come to {outgoing.size:,} bytes, over the limit of "
                f"{MAX_BODY_BYTES:,}: submit a part at a time"
            )
        with self._lock:
            if self._closed:
                raise RuntimeError("cannot schedule new futures after the client is closed")
            self._queue.append(outgoing)
            if not self._busy:
                self._busy = True
                self.background.put(self._run)

    def close(self) -> None:
        """Send what is left, with no more patience than any other request has.

        A failure is logged, since a program that is ending may never read those futures.
        """
        with self._lock:
            self._closed = True
            left = [each.ticket for each in (*self._in_flight, *self._queue)]
            left = [ticket for ticket in left if not ticket.future.done()]
        self.background.flush()
        if errors := [ticket.error for ticket in left if ticket.job_id is None and ticket.error]:
            jobs = counted(len(errors), "job")
            log.warning("could not submit the last %s before closing: %s", jobs, errors[0])

    def _run(self) -> None:
        self._backoff = None
        while group := self._next_group():
            self._send(group)

    def _next_group(self) -> list[Outgoing]:
        group: list[Outgoing] = []
        parcels: set[str] = set()
        size = 0
        with self._lock:
            while self._queue and len(group) < _MOST_JOBS and size < _MOST_BYTES:
                group.append(outgoing := self._queue.popleft())
                size += outgoing.size
                for parcel in outgoing.parcels:
                    size += len(parcel.content) * (parcel.digest not in parcels)
                    parcels.add(parcel.digest)
            self._in_flight, self._busy = group, bool(group)
        return group

    def _send(self, group: list[Outgoing]) -> None:
        """Submit the jobs together. A refused group is bisected, so that only bad jobs fail."""
        group = [each for each in group if not _fail_with_parent(each)]
        if not group:
            return
        try:
            ids = [job["id"] for job in self._post(group)["jobs"]]
            tickets = dict(zip(ids, (each.ticket for each in group), strict=True))
        except Exception as error:
            refused = isinstance(error, InputError) and not isinstance(error, AccessError)
            if refused and len(group) > 1:  # nothing was stored, and only some may be at fault
                self._send(group[: len(group) // 2])
                self._send(group[len(group) // 2 :])
                return
            if not refused:
                # The request may have arrived, so its idempotency key must be replaced.
                self._following.add({})
            for each in group:
                each.ticket.fail(error)
            return
        for id, ticket in tickets.items():
            ticket.job_id = id
            ticket.sent.set()
        self._following.add(tickets)

    def _post(self, group: list[Outgoing]) -> Document:
        jobs = _documents(group)
        parcels = {parcel.digest: parcel for each in group for parcel in each.parcels}
        new = [parcel for digest, parcel in parcels.items() if digest not in self._stored]
        try:
            accepted = self._post_patiently({"jobs": jobs, "parcels": encoded(new)})
        except ConflictError:
            if len(new) == len(parcels):
                raise
            # The coordinator may have pruned a parcel that was sent earlier, so send them all.
            accepted = self._post_patiently({"jobs": jobs, "parcels": encoded(parcels.values())})
        if len(self._stored) > _REMEMBERED_PARCELS:
            self._stored.clear()
        self._stored.update(parcels)
        return accepted

    def _post_patiently(self, body: Document) -> Document:
        while True:
            try:
                accepted: Document = self._api.post(
                    "/v1/batches", body, key=self._following.next_key
                )
            except OutageError:
                self._backoff = self._backoff or Backoff(outages.OUTAGE_SECONDS)
                if self._closed or self._backoff.expired:
                    raise
                time.sleep(self._backoff.next_pause())
            else:
                self._backoff = None
                return accepted


def _fail_with_parent(outgoing: Outgoing) -> bool:
    """If a parent could not be stored, fail the job with the same error and return True."""
    for parent in outgoing.parents:
        if parent.job_id is None and parent.error:
            outgoing.ticket.fail(parent.error)
            return True
    return False


def _documents(group: list[Outgoing]) -> list[Document]:
    """The jobs, with names that differ, as they must within a request."""
    names: dict[Ticket, str] = {}
    used: set[str] = set()
    documents = []
    for place, outgoing in enumerate(group, 1):
        name = outgoing.job["name"]
        while name in used:
            name = f"{name[:200]} ({place})"
        used.add(name)
        names[outgoing.ticket] = name
        job = _linked(outgoing.job, names) if outgoing.parents else outgoing.job
        documents.append(job | {"name": name})
    return documents


def _linked(part: Any, names: Mapping[Ticket, str]) -> Any:
    """Copy part of a job, replacing each ticket by its job's id or its name in this request."""
    if isinstance(part, Ticket):
        return part.job_id or names[part]
    if isinstance(part, dict):
        return {key: _linked(item, names) for key, item in part.items()}
    return [_linked(item, names) for item in part] if isinstance(part, list) else part
