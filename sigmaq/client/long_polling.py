"""Requests that the coordinator holds until it has news, made to last through proxies and NATs."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from sigmaq.client import outages
from sigmaq.client.api import Api
from sigmaq.client.outages import Backoff, OutageError

_T = TypeVar("_T")

_LONGEST_HOLD_SECONDS = 25.0  # most proxies allow a request 30 s or more
_SHORTEST_HOLD_SECONDS = 0.5
# If no answer has come this long after the hold's end, the connection counts as lost.
_ANSWER_SECONDS = 10.0
# After a proxy has cut a request off, holds shrink to this share of the time that it lasted.
_SHARE_OF_CUTOFF = 0.7
# A hold counts as full after this share of its time, as the coordinator may end it a little early.
_SHARE_OF_FULL_HOLD = 0.8
# Each full hold lengthens the next by this factor, as the cause of a cutoff may have passed.
_HOLD_GROWTH = 1.05


class LongPoll:
    """Paces one client's series of requests for news.

    A held request may fail while the coordinator is well, because a proxy limits a request's time
    or a NAT has forgotten the connection. So the request after a failure asks for an answer at
    once, and only if that fails too is there an outage.
    """

    def __init__(self, api: Api) -> None:
        self._api = api
        self._hold = _LONGEST_HOLD_SECONDS
        self._backoff: Backoff | None = None  # set from a failure until the next answer
        self._unanswered = 0
        self._cutoff = math.inf
        self._refusals: Backoff | None = None  # set while held requests fail at once
        self.obstacles: list[str] = []  # During an outage, this holds a message for the user.
        self.pause = 0.0  # The caller waits this many seconds before the next request.

    def ask(self, request: Callable[[Api], _T], hold: float, limit: float = math.inf) -> _T | None:
        """What `request` returns, or None if it must be tried again after `pause`.

        The coordinator may hold it for up to `hold` seconds, and silence ends it within `limit`.
        Raises OutageError once an outage has lasted too long.
        """
        hold = 0.0 if self._backoff else min(hold, self._hold)
        # The timeout grows after unanswered requests, or a busy coordinator's slow answer could
        # never arrive.
        patience = min(_ANSWER_SECONDS * 2 ** min(self._unanswered, 2), self._api.timeout)
        began = time.monotonic()
        try:
            answer = request(self._api.limited(min(hold + patience, limit), 0.0, hold=hold))
        except OutageError as outage:
            self._note_failure(outage, hold, time.monotonic() - began)
            return None
        self._note_answer(hold, time.monotonic() - began)
        return answer

    def _note_failure(self, outage: OutageError, hold: float, lasted: float) -> None:
        self._backoff = self._backoff or Backoff(outages.OUTAGE_SECONDS)
        if self._backoff.expired:
            raise outage
        if hold and lasted < _SHORTEST_HOLD_SECONDS:
            self._refusals = self._refusals or Backoff(math.inf)
            self.pause = self._refusals.next_pause()
        elif hold:
            self._cutoff = lasted
            self.pause = 0.0
        else:
            self._unanswered += 1
            self._cutoff = math.inf
            self.obstacles = [f"the coordinator at {self._api.url} does not answer; trying again"]
            self.pause = self._backoff.next_pause()

    def _note_answer(self, hold: float, lasted: float) -> None:
        if hold:
            self._refusals = None
        if lasted >= self._hold * _SHARE_OF_FULL_HOLD:
            self._hold = min(self._hold * _HOLD_GROWTH, _LONGEST_HOLD_SECONDS)
        self._hold = max(min(self._hold, self._cutoff * _SHARE_OF_CUTOFF), _SHORTEST_HOLD_SECONDS)
        self._backoff, self._unanswered, self._cutoff = None, 0, math.inf
        self.obstacles, self.pause = [], 0.0
