"""Passes Celery's wake-ups on to the workers that are connected here."""

import threading
from collections.abc import Callable

from sigmaq_workers.protocol.gateway_link import WakeUp, WakeUpLink
from sigmaq_workers.protocol.messages import LinkError

# A read from Redis blocks for this long, so a new listener's queue waits no longer to be read.
_BLOCK_SECONDS = 0.2
_TIMEOUT_SECONDS = 2.0

Listener = Callable[[WakeUp], None]


class Relay:
    def __init__(self, redis: str) -> None:
        self._redis = redis
        self._listeners: dict[str, Listener] = {}
        self._wanted = threading.Event()

    def listen(self, queue: str, listener: Listener) -> None:
        """Call `listener`, on the relay's thread, with each of the queue's wake-ups.

        It replaces any earlier listener for that queue.
        """
        self._listeners[queue] = listener
        self._wanted.set()

    def forget(self, queue: str, listener: Listener) -> None:
        if self._listeners.get(queue) == listener:
            del self._listeners[queue]

    def serve(self, stopping: threading.Event) -> None:
        link = WakeUpLink(self._redis, _TIMEOUT_SECONDS)
        while not stopping.is_set():
            self._wanted.clear()
            if not (queues := list(self._listeners)):
                self._wanted.wait()
                continue
            try:
                wake_up = link.next(queues, _BLOCK_SECONDS)
            except LinkError:  # The engine already reports Redis outages.
                stopping.wait(_BLOCK_SECONDS)
                continue
            if wake_up and (listener := self._listeners.get(wake_up.queue)):
                listener(wake_up)
