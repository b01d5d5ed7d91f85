"""What the executors of one client share."""

import atexit
import os
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from weakref import WeakSet, WeakValueDictionary

from sigmaq.client.api import Api
from sigmaq.client.forks import renew_after_fork
from sigmaq.client.futures.background import Background, in_event_loop
from sigmaq.client.futures.cancelling import Canceller
from sigmaq.client.futures.conversions import PendingWarnings
from sigmaq.client.futures.following import Follower
from sigmaq.client.futures.sending import Outgoing, Sender
from sigmaq.client.outages import OutageError
from sigmaq.client.parcels import Parcel
from sigmaq.errors import InputError
from sigmaq.text.wording import quote, suggest

_LOOP_PATIENCE_SECONDS = 0.25  # how long the check of a cluster's name may hold up an event loop

_hubs: "WeakSet[Hub]" = WeakSet()


class Hub:
    """Owns the threads that send, follow and cancel jobs for all the executors of one client."""

    def __init__(self, api: Api) -> None:
        self.api = api
        self._clusters: list[str] = []
        self._closed = False
        self._start_afresh()
        renew_after_fork(self, Hub._start_afresh)
        _hubs.add(self)

    def _start_afresh(self) -> None:
        """Create the per-process state, so a forked child has its own jobs, threads and keys."""
        self._following = Follower(self.api)
        self._sending = Sender(self.api, self._following)
        self.cancelling = Canceller(self.api)
        self.callbacks = Background("callbacks")
        self.pending_warnings = PendingWarnings()
        self._parcels: WeakValueDictionary[str, Parcel] = WeakValueDictionary()
        if self._closed:
            self.finish_sending()

    def shared(self, parcel: Parcel) -> Parcel:
        """Return an equal parcel if one is in use, so that queued jobs share one copy."""
        return self._parcels.setdefault(parcel.digest, parcel)

    def require_cluster(self, name: str) -> None:
        """Raise InputError for an unknown cluster. In an event loop, an outage skips the check."""
        if name in self._clusters:
            return
        in_loop = in_event_loop()
        api = self.api.limited(_LOOP_PATIENCE_SECONDS, retry_for=0.0) if in_loop else self.api
        try:
            self._clusters = [cluster["name"] for cluster in api.get("/v1/clusters")["clusters"]]
        except OutageError:
            if not in_loop:
                raise
            self._clusters.append(name)  # the coordinator refuses the job if the name is wrong
        if name not in (known := self._clusters):
            hint = suggest(name, known) if known else "no worker has joined one"
            raise InputError(f"there is no cluster {quote(name)}: {hint}")

    def send(self, outgoing: Outgoing) -> None:
        _finish_in_multiprocessing(os.getpid())
        self._sending.add(outgoing)

    def call_back(self, callback: Callable[[Any], object], future: object) -> None:
        """Run a future's done-callback, on the callback thread if this is another of the hub's.

        A callback may wait for a submission, a result or a cancellation, and would deadlock on the
        thread that does that work.
        """
        parts = self._following, self._sending, self.cancelling
        if any(part.background.is_current for part in parts):
            self.callbacks.put(partial(callback, future))
        else:
            callback(future)

    def finish_sending(self) -> None:
        """Take no more jobs, and send the jobs and the cancellations that are left."""
        self._closed = True
        self._sending.close()
        self.cancelling.close()

    def close(self) -> None:
        try:
            self.finish_sending()
        finally:
            self._following.close()
        self.callbacks.flush()
        self.pending_warnings.tell()


@atexit.register
def _finish() -> None:
    """Send queued jobs and issue pending warnings at exit, so that a script may submit and end."""
    hubs = list(_hubs)
    for hub in hubs:
        hub.finish_sending()
    for hub in hubs:
        hub.pending_warnings.tell()


@cache
def _finish_in_multiprocessing(pid: int) -> None:
    """Have `_finish` run when a multiprocessing child exits, as such a child skips `atexit`.

    `pid` is only the cache's key, which makes this happen once in each process.
    """
    if "multiprocessing.util" in sys.modules and sys.modules["multiprocessing"].parent_process():
        sys.modules["multiprocessing.util"].Finalize(None, _finish, exitpriority=0)
