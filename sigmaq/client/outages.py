"""What counts as an outage, for clients and workers alike, and how a client waits one out."""

import random
import time

from sigmaq.errors import SigmaqError, UnreachableError

OUTAGE_SECONDS = 300.0  # enough for a restart or an upgrade; a script must not hang for ever

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 2.0


class OutageError(UnreachableError):
    """A failure that may pass by itself, such as a restart."""

    sent = True  # whether the request may have reached the coordinator


def is_temporary(status: int) -> bool:
    """Whether an HTTP status means "try again", from a coordinator or from a proxy before it."""
    return status in (408, 429) or status >= 500


def is_outage(error: SigmaqError, has_answered: bool) -> bool:
    """Whether to keep trying. `has_answered` says that a coordinator has been heard at the address.

    While a coordinator restarts, a proxy may answer for it with a 404, a redirect, a page of its
    own or a default certificate. These mean a wrong address only if the address has never worked.
    """
    return isinstance(error, OutageError) or (has_answered and isinstance(error, UnreachableError))


class Backoff:
    """Growing pauses between the tries of one outage, which may last for `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._pause = _FIRST_PAUSE_SECONDS

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._deadline

    def next_pause(self) -> float:
        # The jitter keeps many clients from coming back at the same moment.
        pause = self._pause * random.uniform(0.5, 1.0)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        return max(0.0, min(pause, self._deadline - time.monotonic()))
