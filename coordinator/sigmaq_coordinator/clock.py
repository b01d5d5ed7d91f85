"""The service's one clock, which scripts in Redis read to stamp every start and end.

It is the clock of Redis's host, less that clock's steps. Following a step would release jobs
early or late, end workers' lifetimes, and falsify the duration of everything that spans it.
"""

import logging
import math
import time
from collections import deque

from sigmaq.text.seconds import spell_seconds
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink, Times

log = logging.getLogger(__name__)

# How far the service's time may stray from a coordinator's reckoning before that counts as a step.
# A time that is behind must be caught sooner, or tasks would seem to start before their release.
STEP_AHEAD_SECONDS, STEP_BACK_SECONDS = 0.5, 0.05

_SAMPLES = 8
_STANDBY_PATIENCE_SECONDS = 5.0  # the planning coordinator undoes a step well within this
# Unlike `time.monotonic`, this clock runs while the host is suspended, so a suspension is not
# mistaken for a step.
_STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clock:
    """Follows the service's time, never ahead of it, so that nothing is released early."""

    def __init__(self) -> None:
        # This host's clock is used until Redis has been read.
        self._offset = time.time() - _steady_time()
        self._samples: deque[float] = deque(maxlen=_SAMPLES)
        # The recent round trips to Redis bound how far `now` can lag.
        self._round_trips: deque[float] = deque(maxlen=_SAMPLES)
        self._stepped_at = math.inf  # since when readings have been off, on the steady clock
        # Whether `realign` would move the time ahead, as after a virtual machine has been paused.
        self.is_behind = False

    def now(self) -> float:
        return round(_steady_time() + self._offset, 6)

    def keep(self, link: CoordinatorLink) -> None:
        """Read the time and undo any step. Only the planning coordinator may do this."""
        reading, step = self._read(link)
        if step:
            reading = link.move_clock(-step).service
            if abs(step) > STEP_AHEAD_SECONDS:
                way = "ahead" if step > 0 else "back"
                message = "Redis's clock jumped %s %s; sigmaq keeps its own time"
                log.warning(message, spell_seconds(abs(step)), way)
        self._note(reading)

    def follow(self, link: CoordinatorLink) -> None:
        """Read the time, and accept a step only if the planning coordinator lets it stand."""
        reading, step = self._read(link)
        if not step:
            self._note(reading)
        elif _steady_time() > self._stepped_at + _STANDBY_PATIENCE_SECONDS:
            self._restart_from(reading)
        else:
            self._stepped_at = min(self._stepped_at, _steady_time())

    def realign(self, link: CoordinatorLink) -> None:
        """Return to the clock of Redis's host, if this host's own clock is nearer to that.

        This is for steps that put a wrong clock right. Nothing may be waiting for a time.
        """
        self.is_behind = False
        if error := _error(link.time()):
            self._restart_from(link.move_clock(-error).service)
            log.info("sigmaq's time follows Redis's clock again")

    def _read(self, link: CoordinatorLink) -> tuple[float, float]:
        """Return the service's time, and the seconds by which it has stepped (0 if it has not)."""
        asked_at = self.now()
        times = link.time()
        reading, answered_at = times.service, self.now()
        self.is_behind = _error(times) < 0
        latest = answered_at + min(self._round_trips, default=0.0) + STEP_AHEAD_SECONDS
        self._round_trips.append(answered_at - asked_at)
        steady = asked_at - STEP_BACK_SECONDS <= reading <= latest
        # A step is measured so that undoing it leaves the time no earlier than this reckoning.
        return reading, 0.0 if steady or not self._samples else reading - answered_at

    def _restart_from(self, reading: float) -> None:
        self._samples.clear()
        self._note(reading)

    def _note(self, reading: float) -> None:
        # Each reading is old by the time it arrives, so the largest offset is the truest.
        self._samples.append(reading - _steady_time())
        self._offset = max(self._samples)
        self._stepped_at = math.inf


def _error(times: Times) -> float:
    """Return the service's time minus that of Redis's host.

    The result is 0 unless this host's own clock is clearly nearer to that of Redis's host.
    """
    own = time.time()
    is_wrong = abs(times.server - own) + STEP_AHEAD_SECONDS < abs(times.service - own)
    return times.service - times.server if is_wrong else 0.0


def _steady_time() -> float:
    return time.clock_gettime(_STEADY_CLOCK)
