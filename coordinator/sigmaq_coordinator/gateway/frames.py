"""Limits on the WebSocket's own frames, which uvicorn handles before the gateway sees them."""

import asyncio
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame

from sigmaq_coordinator.gateway.allowances import Bucket

_STEP_BYTES = 16 * 1024
_MOST_UNREAD = 16  # messages; a worker has at most one for each lane
_SMALL_FRAGMENT_BYTES = 512
_FLUSH_SECONDS = 1.0


class StrictWebSockets(WebSocketsSansIOProtocol):
    """A WebSocket protocol that drops a connection which floods it with frames.

    Uvicorn's own would parse tiny frames without end, and buffer pongs that are never read.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Workers send no pings, pongs or tiny fragments, but a proxy may add a few.
        self._extra_frames = Bucket(rate=5, burst=100)

    def data_received(self, data: bytes) -> None:
        for start in range(0, len(data), _STEP_BYTES):
            if self.transport.is_closing():
                return
            super().data_received(data[start : start + _STEP_BYTES])
            if self._extra_frames.wait or self.queue.qsize() > _MOST_UNREAD:
                self.transport.abort()

    def handle_ping(self) -> None:
        self._extra_frames.spend(1)
        super().handle_ping()

    def handle_pong(self, event: Frame) -> None:
        self._extra_frames.spend(1)
        super().handle_pong(event)

    def handle_cont(self, event: Frame) -> None:
        self._extra_frames.spend(len(event.data) < _SMALL_FRAGMENT_BYTES and not event.fin)
        super().handle_cont(event)

    def on_task_complete(self, task: asyncio.Task[None]) -> None:
        super().on_task_complete(task)
        self.transport.close()
        # Closing waits for buffered data to be sent, and the peer may never read that data.
        self.loop.call_later(_FLUSH_SECONDS, self.transport.abort)
