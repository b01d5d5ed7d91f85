"""Decides whether the outcome of an attempt stands, or a stop signal has made it void.

A supervisor may signal every process of a worker, one by one and in any order. The guardian's
signal proves such a sweep, since nobody else has a reason to signal it. But a task may get its own
signal first, and exit before the guardian or the worker has heard anything. So an outcome is held
for a moment where there is a sign of that, and at no other time, as holding it costs the machine.
"""

import math
import time
from collections.abc import Set

from sigmaq_workers.executors.attempt import HANDED_BACK, Attempt
from sigmaq_workers.executors.stopping.signs import Sign
from sigmaq_workers.protocol.messages import Ending

SWEEP_SECONDS = 2.0  # the longest that a sweep is expected to take, from first signal to last
_TRAP_HOLD_SECONDS = 1.0
_WEAK_HOLD_SECONDS = 0.25
# Once a hold has proved needless, tasks with the same signs are held for less, for a while. Only
# weak signs are all but waived: Go, Java and Node install a handler in every program.
_REPEATED_HOLD_SECONDS = 0.5
_REPEATED_WEAK_HOLD_SECONDS = 0.01
# That while is long enough for full holds to take this share of a machine's time. A task that may
# hide a signal without a sign is held for the same share of its own time.
_SHARE_OF_TIME = 0.01
_SHORTEST_HOLD_SECONDS = 0.001
_POLL_SECONDS = 0.01
# A signal to the guardian is part of no sweep unless the worker's own follows within this time.
_LONE_SIGNAL_SECONDS = 10.0
_SWEPT = Ending("lost", error="the worker's processes were sent a stop signal")


class StopReview:
    """Shared by a worker's machines. It takes no lock, so that a signal handler may call it."""

    def __init__(self) -> None:
        self._worker_signalled_at: float | None = None
        self._guardian_signalled_at = -math.inf
        self._harmless_until: dict[frozenset[Sign], float] = {}

    def note_worker_signalled(self) -> None:
        if self._worker_signalled_at is None:
            self._worker_signalled_at = time.monotonic()

    def note_guardian_signalled(self) -> None:
        self._guardian_signalled_at = time.monotonic()

    @property
    def is_swept(self) -> bool:
        """Whether the worker is stopping, and its other processes were signalled too."""
        since = self._worker_signalled_at
        return since is not None and self._guardian_signalled_at > since - _LONE_SIGNAL_SECONDS

    def grace_ends_at(self, attempt: Attempt) -> float:
        """A task that a sweep has reached gets its grace before the worker signals it again, as
        many programs give up saving their work at a second signal."""
        return self._guardian_signalled_at + attempt.grace if self.is_swept else -math.inf

    def stop_if_overdue(self, attempt: Attempt) -> None:
        if self.is_swept and time.monotonic() > self.grace_ends_at(attempt):
            attempt.stop(HANDED_BACK)

    def review(self, attempt: Attempt, signs: Set[Sign]) -> Ending | None:
        """Return the ending that replaces that of an attempt which has just ended, if any."""
        is_stopping = self._worker_signalled_at is not None
        if not (signs or is_stopping or self._guardian_signalled_at > attempt.began):
            return None
        ended_at = time.monotonic()
        is_repeated = ended_at < self._harmless_until.get(frozenset(signs), 0.0)
        hold = _hold_for(signs, is_repeated and not is_stopping)
        share = _SHARE_OF_TIME * (ended_at - attempt.began)
        least = min(share, SWEEP_SECONDS) if Sign.UNOBSERVED in signs else 0.0
        while not self._is_handed_back(signs, ended_at):
            until = max(ended_at + max(hold, least), self._sweep_ends_at(attempt, ended_at))
            if (left := until - time.monotonic()) < _SHORTEST_HOLD_SECONDS:
                break
            time.sleep(min(left, _POLL_SECONDS))
        attempt.held_seconds += time.monotonic() - ended_at
        if self._is_handed_back(signs, ended_at):
            return HANDED_BACK
        if self._guardian_was_signalled(attempt, ended_at):
            return _SWEPT  # This counts as a loss, so a task that sent the signal cannot loop.
        if hold and not is_repeated:
            self._harmless_until[frozenset(signs)] = ended_at + hold / _SHARE_OF_TIME
        return None

    def _is_handed_back(self, signs: Set[Sign], ended_at: float) -> bool:
        if self._worker_signalled_at is None:
            return False
        if self.is_swept or Sign.SIGNALLED in signs:
            return True
        # The task's processes may have been signalled with the worker, and the guardian left out.
        return _seems_cut_short(signs) and ended_at < self._worker_signalled_at + SWEEP_SECONDS

    def _sweep_ends_at(self, attempt: Attempt, ended_at: float) -> float:
        """Once the worker or its guardian has been signalled, wait for the signal to the other."""
        if attempt.stopped_as:  # The worker's grace is over, or the job has been cancelled.
            return -math.inf
        if self._worker_signalled_at is not None:
            return self._worker_signalled_at + SWEEP_SECONDS
        if self._guardian_was_signalled(attempt, ended_at):
            return ended_at + SWEEP_SECONDS
        return -math.inf

    def _guardian_was_signalled(self, attempt: Attempt, ended_at: float) -> bool:
        return self._guardian_signalled_at > max(attempt.began, ended_at - _LONE_SIGNAL_SECONDS)


def _hold_for(signs: Set[Sign], is_repeated: bool) -> float:
    """How long to wait for the worker's own signal, by the strength of the signs."""
    if Sign.SIGNALLED in signs:
        return SWEEP_SECONDS
    if Sign.MESSAGE in signs or _seems_cut_short(signs):
        return _REPEATED_HOLD_SECONDS if is_repeated else SWEEP_SECONDS
    if Sign.TRAP in signs:
        return _REPEATED_HOLD_SECONDS if is_repeated else _TRAP_HOLD_SECONDS
    if Sign.HANDLER in signs or Sign.LEFTOVER in signs:
        return _REPEATED_WEAK_HOLD_SECONDS if is_repeated else _WEAK_HOLD_SECONDS
    return 0.0


def _seems_cut_short(signs: Set[Sign]) -> bool:
    return Sign.KILLED_PROGRAM in signs or (Sign.HANDLER in signs and Sign.LEFTOVER in signs)
