"""What the executors of one client share."""

import atexit
import logging
import os
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any
from weakref import WeakSet, WeakValueDictionary

from sigmaq import limits
from sigmaq.client.api import Api
from sigmaq.client.futures.background import Background
from sigmaq.client.futures.following import Following
from sigmaq.client.futures.future import Ticket
from sigmaq.client.futures.sending import Sending
from sigmaq.client.jobs import as_ranges, newest
from sigmaq.client.parcels import Parcel
from sigmaq.errors import InputError, SigmaqError
from sigmaq.text.wording import quote, suggest

log = logging.getLogger("sigmaq.client")

_hubs: "WeakSet[Hub]" = WeakSet()


class Hub:
    def __init__(self, api: Api) -> None:
        self.api = api
        self._following = Following(api)
        self.sending = Sending(api, self._following)
        self.callbacks = Background("callbacks")
        self._parcels: WeakValueDictionary[str, Parcel] = WeakValueDictionary()
        self._clusters: list[str] = []
        _hubs.add(self)

    def shared(self, parcel: Parcel) -> Parcel:
        """One copy for all the jobs that wait to be sent with it."""
        return self._parcels.setdefault(parcel.digest, parcel)

    def require_cluster(self, name: str) -> None:
        if name not in self._clusters and name not in (known := self._list_clusters()):
            hint = suggest(name, known) if known else "no worker has joined one"
            raise InputError(f"there is no cluster {quote(name)}: {hint}")

    def call_back(self, callback: Callable[[Any], object], future: object) -> None:
        """Never on the threads that the callback may itself wait for."""
        if self._following.background.is_current or self.sending.background.is_current:
            self.callbacks.put(partial(callback, future))
        else:
            callback(future)

    def cancel(self, tickets: Collection[Ticket], spare: Collection[Ticket] = ()) -> None:
        """Cancel these jobs, less those of `spare` that are running. A failure is only logged,
        since the futures go on to say how the jobs end."""
        deadline = time.monotonic() + self.api.timeout
        for ticket in tickets:
            ticket.sent.wait(max(0.0, deadline - time.monotonic()))
        going = {each.job_id: each for each in tickets if each.job_id and not each.ended}
        try:
            ids = sorted(going.keys() - self._running(each.job_id for each in spare))
            for start in range(0, len(ids), limits.MAX_CANCELLED_AT_ONCE):
                some = ids[start : start + limits.MAX_CANCELLED_AT_ONCE]
                for job in self.api.post("/v1/cancellations", {"ids": some})["jobs"]:
                    going[job["id"]].mark_cancelled()
        except SigmaqError as error:
            log.warning("could not cancel: %s", error)

    def cancel_soon(self, ticket: Ticket) -> None:
        self.sending.background.put(partial(self.cancel, [ticket]))

    def close(self) -> None:
        try:
            self.sending.close()
        finally:
            self._following.close()
        self.callbacks.flush()

    def _running(self, ids: Iterable[int | None]) -> set[int]:
        parts = as_ranges(filter(None, ids))
        return {job["id"] for part in parts for job in newest(self.api, ids=part, state="running")}

    def _list_clusters(self) -> list[str]:
        self._clusters = [cluster["name"] for cluster in self.api.get("/v1/clusters")["clusters"]]
        return self._clusters


@atexit.register
def _send_what_is_left() -> None:
    """A script may submit and exit, and its jobs go on."""
    for hub in list(_hubs):
        hub.sending.close()


os.register_at_fork(after_in_child=_hubs.clear)
