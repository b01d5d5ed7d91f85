"""A broken worker fails tasks faster than its coordinator can notice, unless it slows down."""

import math
import time

from sigmaq_workers.protocol.messages import Ending

PAUSE_SECONDS = 0.1
_WATCHED_FAILURES = 12  # in a row; by then the coordinator has rested the worker if it is going to
_HEALTHY_SECONDS = 1.0  # a worker that has had a success this lately is not slowed


class FailureBackoff:
    """Shared by a worker's machines."""

    def __init__(self) -> None:
        self._failures = 0
        self._succeeded_at = -math.inf

    def calls_for_pause(self, ending: Ending) -> bool:
        """Whether a machine whose attempt has ended this way should wait before its next."""
        if ending.state == "succeeded":
            self._failures = 0
            self._succeeded_at = time.monotonic()
        if ending.state != "failed":
            return False
        self._failures += 1
        healthy = time.monotonic() - self._succeeded_at < _HEALTHY_SECONDS
        return self._failures <= _WATCHED_FAILURES and not healthy
