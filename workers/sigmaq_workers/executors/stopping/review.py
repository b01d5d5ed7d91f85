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
_HOLD_SECONDS = {
    Sign.SIGNALLED: SWEEP_SECONDS,
    Sign.KILLED_PROGRAM: SWEEP_SECONDS,
    Sign.MESSAGE: SWEEP_SECONDS,
    Sign.LEFTOVER: SWEEP_SECONDS,
    Sign.HANDLER: SWEEP_SECONDS / 2,  # many programs have one, and most are never signalled
}
# Holding for any one sign takes at most this share of a machine's time.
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
        self._ignored_until: dict[Sign, float] = {}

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

    def stop_if_overdue(self, attempt: Attempt) -> None:
        """A task that a sweep has reached gets its grace before the worker signals it again, as
        many programs give up saving their work at a second signal."""
        if self.is_swept and time.monotonic() > self._guardian_signalled_at + attempt.grace:
            attempt.stop(HANDED_BACK)

    def review(self, attempt: Attempt, signs: Set[Sign]) -> Ending | None:
        """Return the ending that replaces that of an attempt which has just ended, if any."""
        ended_at = time.monotonic()
        if self._worker_signalled_at is None and self._guardian_signalled_at < attempt.began:
            is_short = _SHARE_OF_TIME * (ended_at - attempt.began) < _SHORTEST_HOLD_SECONDS
            if not signs or (is_short and signs.isdisjoint(_HOLD_SECONDS)):
                return None
        heeded = [sign for sign in signs if self._ignored_until.get(sign, 0.0) <= ended_at]
        while not self._is_handed_back(signs, ended_at):
            hold_until = self._hold_until(attempt, heeded, ended_at)
            if (left := hold_until - time.monotonic()) < _SHORTEST_HOLD_SECONDS:
                break
            time.sleep(min(left, _POLL_SECONDS))
        attempt.held_seconds += time.monotonic() - ended_at
        if self._is_handed_back(signs, ended_at):
            return HANDED_BACK
        if self._guardian_was_signalled(attempt, ended_at):
            return _SWEPT  # This counts as a loss, so a task that sent the signal cannot loop.
        if self._worker_signalled_at is None:
            for sign in _HOLD_SECONDS.keys() & heeded:
                self._ignored_until[sign] = ended_at + _HOLD_SECONDS[sign] / _SHARE_OF_TIME
        return None

    def _is_handed_back(self, signs: Set[Sign], ended_at: float) -> bool:
        if self._worker_signalled_at is None:
            return False
        if self.is_swept or Sign.SIGNALLED in signs:
            return True
        # The task's processes may have been signalled with the worker, and the guardian left out.
        was_cut_short = Sign.KILLED_PROGRAM in signs or {Sign.HANDLER, Sign.LEFTOVER} <= signs
        return was_cut_short and ended_at < self._worker_signalled_at + SWEEP_SECONDS

    def _hold_until(self, attempt: Attempt, signs: list[Sign], ended_at: float) -> float:
        """Once the worker or its guardian has been signalled, wait for the signal to the other."""
        holds = [_HOLD_SECONDS[sign] for sign in signs if sign in _HOLD_SECONDS]
        if Sign.UNOBSERVED in signs:
            holds.append(min(_SHARE_OF_TIME * (ended_at - attempt.began), SWEEP_SECONDS))
        until = ended_at + max(holds, default=0.0)
        if self._worker_signalled_at is not None:
            return max(until, self._worker_signalled_at + SWEEP_SECONDS)
        if self._guardian_was_signalled(attempt, ended_at):
            return max(until, ended_at + SWEEP_SECONDS)
        return until

    def _guardian_was_signalled(self, attempt: Attempt, ended_at: float) -> bool:
        return self._guardian_signalled_at > max(attempt.began, ended_at - _LONE_SIGNAL_SECONDS)
