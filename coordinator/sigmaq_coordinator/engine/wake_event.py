"""Wakes the engine when there is something to do, so that it neither polls nor lags."""

import threading

from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.messages import LinkError

_BLOCK_SECONDS = 2.0
# Under load reports are left to pile up, so that one commit serves many.
_GATHER_SECONDS_PER_EVENT, _LONGEST_GATHER_SECONDS = 0.002, 0.05
_RETRY_SECONDS = 0.2


class WakeEvent:
    """The event on which the engine sleeps between passes. Any thread may set it."""

    def __init__(self) -> None:
        self._woken = threading.Event()
        self._news = False

    def wake(self, news: bool = False) -> None:
        """Wake the engine. `news` tells it that SQL has new notices."""
        self._news = self._news or news
        self._woken.set()

    def wait(self, seconds: float) -> bool:
        """Sleep until woken or for `seconds`, and return whether SQL has new notices."""
        self._woken.wait(max(0.0, seconds))
        self._woken.clear()
        if self._news:
            self._news = False
            return True
        return False


class StreamWatcher:
    """Keeps waking the engine while the report stream is not empty."""

    def __init__(self, url: str, wake_event: WakeEvent) -> None:
        self._link = CoordinatorLink(url, 2 * _BLOCK_SECONDS)
        self._wake_event = wake_event
        self._closed = threading.Event()
        self.pace(0)
        threading.Thread(target=self._run, name="stream-watcher", daemon=True).start()

    def pace(self, events: int) -> None:
        """Set the pause between wake-ups from the number of events that the engine just read."""
        seconds = max(events - 1, 1) * _GATHER_SECONDS_PER_EVENT
        self._gather_seconds = min(seconds, _LONGEST_GATHER_SECONDS)

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                if self._link.wait_for_reports(_BLOCK_SECONDS):
                    self._wake_event.wake()
                    self._closed.wait(self._gather_seconds)
            except LinkError:
                self._closed.wait(_RETRY_SECONDS)
        self._link.connection.close()
