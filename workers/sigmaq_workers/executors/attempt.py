"""An attempt in progress: its output, its deadline, and the means to stop it."""

import math
import threading
import time
from contextlib import suppress
from typing import Any

from sigmaq.text.memory import spell_beside
from sigmaq_workers.executors.output import CappedOutput
from sigmaq_workers.protocol.messages import Assignment, Ending

DEFAULT_GRACE_SECONDS = 5.0
_HARD_LIMIT_GRACE_SECONDS = 1.0
CANCELLED = Ending("cancelled", error="the job was stopped")
HANDED_BACK = Ending("lost", error="the worker shut down", cause="handed_back")


class StoppedError(Exception):
    """The attempt was stopped while it waited for a parcel, or for room on the disk."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Attempt:
    """The state of one running attempt, which other threads may read or stop."""

    # The peak is in MiB. Both figures stay None for calls that are too short to measure.
    peak_memory: float | None = None
    cpu_seconds: float | None = None
    held_seconds = 0.0  # how long its outcome was held back after it had ended

    def __init__(self, assignment: Assignment, devices: tuple[str, ...] | None = None) -> None:
        self.assignment = assignment
        self.devices = devices  # its own GPUs; None on a worker that was not given any to manage
        # A wide task runs at the speed of its slowest machine. None means the machine's own speed.
        self.speed: float | None = None
        self.stdout = CappedOutput()
        self.stderr = CappedOutput()
        self.began = time.monotonic()
        self._timeout = assignment.action.get("timeout")
        self._deadline = math.inf if self._timeout is None else self.began + self._timeout
        self.grace: float = assignment.action.get("grace", DEFAULT_GRACE_SECONDS)
        self.memory: int | None = assignment.action.get("memory")
        self._limit: float | None = None
        self._limit_at = math.inf
        self.stopped_as: Ending | None = None
        # This lock is held until `stop`, and `sleep` waits on it. Every task has one, and a bare
        # lock costs a tenth of an Event.
        self._going = threading.Lock()
        self._going.acquire()

    def limit(self, seconds: float | None) -> None:
        """Set a Celery task's hard time limit, which runs from now beside the timeout."""
        self._limit = seconds
        self._limit_at = math.inf if seconds is None else time.monotonic() + seconds

    def stop(self, ending: Ending) -> None:
        """Ask, from any thread, for the attempt to end this way."""
        if self.stopped_as is None:
            self.stopped_as = ending
            with suppress(RuntimeError):  # Another thread has asked at the same moment.
                self._going.release()

    def raise_if_stopped(self) -> None:
        if ending := self.stopped_as:
            raise StoppedError(ending)

    def take_up(self, action: dict[str, Any]) -> None:
        """Switch to the unpacked action, and restart the timeout so that it omits unpacking."""
        self.assignment = self.assignment._replace(action=action)
        if self._timeout is not None:
            self._deadline = time.monotonic() + self._timeout

    def note_cpu(self, seconds: float) -> None:
        self.cpu_seconds = max(self.cpu_seconds or 0.0, seconds)

    def note_memory(self, mebibytes: float) -> None:
        self.peak_memory = peak = max(self.peak_memory or 0.0, mebibytes)
        if self.memory and peak > self.memory:
            # The task gets no grace, as it may still be growing into other tasks' memory.
            self.grace = 0.0
            self.stopped_as = self.stopped_as or _out_of_memory(peak, self.memory)

    def with_usage(self, ending: Ending) -> Ending:
        """Add the peak memory and CPU time to the ending.

        A task that exceeded its memory fails, even if it ended before it could be stopped.
        """
        peak = self.peak_memory
        withdrawn = ending.state == "cancelled" or ending.cause == "handed_back"
        if peak and self.memory and peak > self.memory and not withdrawn:
            ending = _out_of_memory(peak, self.memory)
        cpu = self.cpu_seconds
        return ending._replace(
            peak_memory=peak and round(peak, 1), cpu_seconds=cpu and round(cpu, 4)
        )

    def forget_output(self) -> None:
        self.stdout = CappedOutput()
        self.stderr = CappedOutput()

    def interruption(self) -> Ending | None:
        """Return the ending that a stop, the timeout or the time limit imposes now, if any."""
        if self.stopped_as is None and time.monotonic() >= self._deadline:
            return Ending("failed", error=f"timed out after {self._timeout:g} s")
        if self._limit and self.stopped_as is None and time.monotonic() >= self._limit_at:
            if "grace" not in self.assignment.action:
                self.grace = min(self.grace, _HARD_LIMIT_GRACE_SECONDS)
            error = f"TimeLimitExceeded: the task ran for its time_limit of {self._limit:g} s"
            return Ending("failed", error=error)
        return self.stopped_as

    def patience(self, seconds: float) -> float:
        """Return `seconds`, or the time left until the timeout if that is less."""
        if self._timeout is None:
            return seconds
        return max(0.0, min(seconds, self._deadline - time.monotonic()))

    def sleep(self, seconds: float) -> Ending | None:
        """Wait until `seconds` after the start, unless interrupted."""
        while (left := self.began + seconds - time.monotonic()) > 0:
            if ending := self.interruption():
                return ending
            self._going.acquire(timeout=self.patience(min(left, threading.TIMEOUT_MAX)))
        return None


def _out_of_memory(peak: float, limit: int) -> Ending:
    used, allowed = spell_beside(math.ceil(peak), limit), spell_beside(limit, math.ceil(peak))
    error = f"out of memory: it used {used}, over its limit of {allowed}. Raise the task's `memory`"
    return Ending("failed", error=error)
