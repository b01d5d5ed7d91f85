"""Keeps a line open to one of the coordinators, and carries a worker's requests over it."""

import itertools
import logging
import random
import threading
import time
from collections.abc import Sequence
from typing import Any

from sigmaq.client.outages import is_outage
from sigmaq.errors import AccessError, SigmaqError, UnreachableError
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.messages import LinkError, StaleError, encode
from sigmaq_workers.protocol.parcel_link import NoSuchParcelError
from sigmaq_workers.protocol.wire import Lane, Status
from sigmaq_workers.protocol.worker_link import ExpelledError
from sigmaq_workers.tunnel.dialling import Dialler
from sigmaq_workers.tunnel.line import Check, Line, OnWakeUp, carry_on

log = logging.getLogger(__name__)

_LONGEST_DIAL_SECONDS = 15.0
_PATIENCE_GROWTH = 1.25
_FIRST_PAUSE_SECONDS = 0.05
# A pause, or a first try at connecting, takes this share of the timeout. A lease must last for
# several tries, as a load balancer may send some to a coordinator that hangs.
_SHARE_OF_TIMEOUT = 0.25
_CHECK_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 1.0
_FAILURES: dict[bytes, type[Exception]] = {
    Status.STALE: StaleError,
    Status.EXPELLED: ExpelledError,
    Status.NO_PARCEL: NoSuchParcelError,
    Status.LATER: LinkError,
}


class Tunnel:
    """A connection that reopens itself, trying each URL in turn. A worker's threads share it."""

    def __init__(self, urls: Sequence[str], token: str, cluster: str) -> None:
        # This is set when the worker is refused for good, and the tunnel then stops reconnecting.
        self.refusal: SigmaqError | None = None
        self.timeout = 1.0  # of the latest request
        self._diallers = itertools.cycle([Dialler(url, token, cluster) for url in urls])
        self._lanes = {lane: threading.Lock() for lane in Lane}
        self._changed = threading.Condition()
        self._line: Line | None = None
        self._trouble = f"still connecting to {urls[0]}"
        self._has_connected = False
        self._dial_seconds = _LONGEST_DIAL_SECONDS

    def keep_open(self, on_wake_up: OnWakeUp) -> None:
        """Connect, listen and reconnect with backoff, until the worker is refused."""
        pause = 0.0
        while not self.refusal:
            began = time.monotonic()
            if line := self._dial():
                self._use(line)
                line.listen(on_wake_up)
                self._trouble = line.trouble
                self._use(None)
            longest = min(self.timeout * _SHARE_OF_TIMEOUT, _LONGEST_PAUSE_SECONDS)
            lasted = time.monotonic() - began > longest
            pause = 0.0 if lasted else min(max(2 * pause, _FIRST_PAUSE_SECONDS), longest)
            time.sleep(pause * random.uniform(0.5, 1.0))
        self._use(None)

    def ask(
        self, operation: str, worker: str, *arguments: Any, timeout: float, check: Check = carry_on
    ) -> bytes:
        self.timeout = timeout
        lane, request = wire.LANES[operation], encode((operation, worker, *arguments))
        while not self._lanes[lane].acquire(timeout=_CHECK_SECONDS):
            check()
        try:
            reply = self._await_line(timeout).ask(lane, request, timeout, check)
        finally:
            self._lanes[lane].release()
        status, body = reply[:1], reply[1:]
        if status == Status.DONE:
            return body
        text = body.decode(errors="replace")
        if status == Status.REFUSED:
            self.refusal = AccessError(f"the coordinator refused this worker: {text}")
        raise _FAILURES.get(status, LinkError)(text)

    def _await_line(self, timeout: float) -> Line:
        with self._changed:
            self._changed.wait_for(lambda: self._line or self.refusal, timeout)
            if self._line is None:
                raise LinkError(self._trouble)
            return self._line

    def _use(self, line: Line | None) -> None:
        with self._changed:
            self._line = line
            self._changed.notify_all()

    def _dial(self) -> Line | None:
        dialler, began = next(self._diallers), time.monotonic()
        patience = max(self._dial_seconds, self.timeout * _SHARE_OF_TIMEOUT)
        try:
            line = Line(dialler.dial(patience), dialler.url)
        except AccessError as error:
            self.refusal = error
        except (LinkError, UnreachableError) as error:
            if isinstance(error, UnreachableError) and not is_outage(error, self._has_connected):
                self.refusal = error
            elif time.monotonic() - began >= patience:
                self._dial_seconds = min(_PATIENCE_GROWTH * patience, _LONGEST_DIAL_SECONDS)
            self._trouble = str(error)
        else:
            log.debug("connected to %s", dialler.url)
            self._has_connected = True
            self._dial_seconds = min(3 * (time.monotonic() - began), self.timeout)
            return line
        return None
