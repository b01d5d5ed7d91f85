"""A background thread that lasts only while it has work, and never holds up Python's exit."""

import logging
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

log = logging.getLogger("sigmaq.client")

_LINGER_SECONDS = 1.0


def in_event_loop() -> bool:
    """Whether this thread is running an asyncio loop, all of whose tasks a wait would stall."""
    if "asyncio" not in sys.modules:
        return False
    import asyncio

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class Background:
    """Runs callables in order on a daemon thread, which starts on demand and ends when idle.

    `put` is reentrant, because a finalizer may call it at any point of any thread.
    """

    def __init__(self, name: str) -> None:
        self._name = f"sigmaq-{name}"
        self._work: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self._lock = threading.RLock()
        self._thread: threading.Thread | None = None

    @property
    def is_current(self) -> bool:
        return self._thread is threading.current_thread()

    def put(self, work: Callable[[], object]) -> None:
        with self._lock:
            self._work.put(work)
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name=self._name, daemon=True)
                try:
                    self._thread.start()
                # No thread can start while Python exits. If the cause was another, the next `put`
                # retries.
                except RuntimeError:
                    self._thread = None

    def flush(self) -> None:
        """Wait until all work queued so far has run. On the thread itself, return at once."""
        if self._thread and not self.is_current:
            reached = threading.Event()
            self.put(reached.set)
            while not reached.wait(_LINGER_SECONDS) and self._thread:
                pass

    def _run(self) -> None:
        while work := self._next():
            try:
                work()
            except BaseException:  # a callback may even call `sys.exit`
                log.exception("exception in the %s thread", self._name)

    def _next(self) -> Callable[[], object] | None:
        """Return the next callable, or mark the thread as ended and return None if none comes."""
        while True:
            with suppress(Empty):
                return self._work.get(timeout=_LINGER_SECONDS)
            with self._lock:
                if self._work.empty():
                    self._thread = None
                    return None
