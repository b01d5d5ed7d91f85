"""What follows an attempt that did not succeed."""

from sigmaq.limits import MAX_SECONDS
from sigmaq_coordinator.state.work import Tries
from sigmaq_workers.protocol.messages import Ending

MAX_LOSSES = 5
# A task that was lost this often may be killing its worker, or may only have run beside one that
# does. Such tasks restart one at a time, and a loss counts only against the one that started last,
# so that the innocent ones survive.
SUSPECT_LOSSES = 2

_FIRST_BACKOFF_SECONDS = 1.0
_LONGEST_BACKOFF_SECONDS = 300.0


def exhausted(tries: Tries, retries: int) -> bool:
    return tries.failures > retries or tries.losses >= MAX_LOSSES


def backoff(tries: Tries) -> float:
    """Seconds from a failure to the next attempt."""
    return float(min(_FIRST_BACKOFF_SECONDS * 2 ** (tries.failures - 1), _LONGEST_BACKOFF_SECONDS))


def asked_for(ending: Ending, end: float) -> float | None:
    """When the task itself wants its next attempt, if it does."""
    if ending.state != "failed" or ending.retry_in is None:
        return None
    return end + min(max(ending.retry_in, 0.0), MAX_SECONDS)


def is_suspect(tries: Tries | None) -> bool:
    return tries is not None and tries.losses >= SUSPECT_LOSSES
