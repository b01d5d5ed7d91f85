"""A broken worker fails tasks faster than its coordinator can notice, unless it slows down."""

import math
import time

from sigmaq_workers.protocol.messages import Ending

PAUSE_SECONDS = 0.1
# Only this many failures in a row cause a pause. By then the coordinator has stopped giving tasks
# to the worker, if it is going to.
_WATCHED_FAILURES = 12
_HEALTHY_SECONDS = 1.0  # a worker that has had a success this lately is not slowed


class FailureBackoff:
    """Counts failures in a row over all of a worker's machines, to decide when to pause."""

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
