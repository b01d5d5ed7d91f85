"""One worker's WebSocket, which assembles requests from slices and sends replies in slices."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from starlette.types import Receive, Send

from sigmaq_coordinator.gateway.credentials import Credential
from sigmaq_coordinator.gateway.relay import Relay
from sigmaq_coordinator.gateway.request_handler import queue_of
from sigmaq_coordinator.gateway.requests import BreachError
from sigmaq_coordinator.gateway.site import MOST_HELD_BYTES, Reply, Site
from sigmaq_db.parcels import PIECE_BYTES
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.gateway_link import WakeUp
from sigmaq_workers.protocol.messages import encode
from sigmaq_workers.protocol.wire import Lane, Slice, Status

# These are rough costs of a slice and of a byte to the event loop, whose time cannot be measured
# for each site.
_SLICE_SECONDS, _BYTE_SECONDS = 50e-6, 2e-9
_FULL = Reply(Status.LATER, b"the cluster has too much on its way through the gateway")


@dataclass
class _Exchange:
    """A lane's request and its reply."""

    to_come: int
    held: int = 0  # what it counts for in the site's `held_bytes`
    request: bytearray = field(default_factory=bytearray)
    reply: memoryview | None = None  # what is left to hand out
    is_ours: bool = False  # whether the next slice is the gateway's to send


class WorkerConnection:
    """Serves one worker. On each lane, the worker and the gateway take turns to send a slice."""

    def __init__(self, site: Site, holder: Credential, relay: Relay, send: Send) -> None:
        self._site = site
        self._holder = holder
        self._relay = relay
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._exchanges: dict[Lane, _Exchange] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._queue = ""
        self._wake_up: WakeUp | None = None  # This wake-up has yet to be sent.
        self._waking = False
        self._over = False

    async def serve(self, receive: Receive, patience: float) -> None:
        """Serve until the worker disconnects, is refused, or is silent for `patience` seconds."""
        try:
            while not self._over:
                async with asyncio.timeout(patience):
                    message = await receive()
                if message["type"] != "websocket.receive":
                    return
                frame = message.get("bytes") or b""
                self._site.effort.spend(_SLICE_SECONDS + _BYTE_SECONDS * len(frame))
                if wait := self._site.effort.wait:
                    await asyncio.sleep(wait)
                self._receive_slice(frame)
        except BreachError as error:
            self._site.breach(self._holder, error)
        except TimeoutError:
            pass
        finally:
            self._over = True
            self._relay.forget(self._queue, self._on_wake_up)
            for task in self._tasks:
                task.cancel()
            for exchange in self._exchanges.values():
                self._hold(exchange, 0)

    def _receive_slice(self, frame: bytes) -> None:
        """Check that a received slice is in turn, and start a task that answers it."""
        try:
            heard = Slice.unpack(frame)
        except ValueError:
            raise BreachError("it sent something other than a slice") from None
        exchange = self._exchanges.get(heard.lane)
        if exchange and exchange.reply and heard.content and not exchange.is_ours:
            self._hold(exchange, 0)  # the worker has given up on the rest
            exchange = None
        is_first = exchange is None
        if exchange is None:
            exchange = self._exchanges[heard.lane] = _Exchange(len(heard.content) + heard.to_come)
        in_turn = not exchange.is_ours and heard.room > 0
        if not in_turn or exchange.to_come != len(heard.content) + heard.to_come:
            raise BreachError("it sent a slice out of turn")
        exchange.is_ours = True
        self._start(self._answer(exchange, heard, is_first))

    async def _answer(self, exchange: _Exchange, heard: Slice, is_first: bool) -> None:
        reply = self._early_reply(exchange, heard.lane) if is_first else None
        if not reply and exchange.reply is None:
            exchange.request += heard.content
            exchange.to_come = heard.to_come
            if not heard.to_come:
                text, exchange.request = bytes(exchange.request), bytearray()
                reply = await self._site.submit(self._holder, heard.lane, text)
        if reply:
            self._store_reply(exchange, reply)
        await self._send_next_slice(exchange, heard.lane, min(heard.room, wire.LARGEST_SLICE))

    def _early_reply(self, exchange: _Exchange, lane: Lane) -> Reply | None:
        """Refuse a request that is too large, or defer it if the site is full.

        Otherwise count the request's bytes against the site, and return None.
        """
        largest = wire.LARGEST_REPORT if lane in (Lane.CLAIM, Lane.REPORTS) else wire.LARGEST_OTHER
        if exchange.to_come > largest:
            why = BreachError(f"a request of {exchange.to_come:,} bytes is over {largest:,}")
            return self._site.breach(self._holder, why)
        if lane is not Lane.HEARTBEAT and self._site.held_bytes >= MOST_HELD_BYTES:
            return _FULL
        self._hold(exchange, exchange.to_come + (PIECE_BYTES if lane is Lane.PARCEL else 0))
        return None

    def _store_reply(self, exchange: _Exchange, reply: Reply) -> None:
        """Store the reply for sending, and listen for the wake-ups of the worker that it names."""
        exchange.to_come = 0
        exchange.reply = memoryview(reply.status.value + reply.body)
        self._hold(exchange, len(exchange.reply))
        self._over |= reply.status is Status.REFUSED
        if reply.worker and (queue := queue_of(reply.worker)) != self._queue:
            self._relay.forget(self._queue, self._on_wake_up)
            self._relay.listen(queue, self._on_wake_up)
            self._queue = queue

    async def _send_next_slice(self, exchange: _Exchange, lane: Lane, room: int) -> None:
        """Send the reply's next slice, or an empty slice to ask for more of the request."""
        if exchange.reply is None:
            await self._send_slice(Slice(lane))
        else:
            part, exchange.reply = exchange.reply[:room], exchange.reply[room:]
            self._site.effort.spend(_BYTE_SECONDS * len(part))
            await self._send_slice(Slice(lane, bytes(part), len(exchange.reply)))
            if not exchange.reply:
                self._hold(exchange, 0)
                del self._exchanges[lane]
        exchange.is_ours = False
        if self._over:
            await self._post({"type": "websocket.close"})

    def _hold(self, exchange: _Exchange, size: int) -> None:
        """Set how many bytes the exchange counts for in the site's `held_bytes`."""
        self._site.held_bytes += size - exchange.held
        exchange.held = size

    def _on_wake_up(self, wake_up: WakeUp) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._wake, wake_up)

    def _wake(self, wake_up: WakeUp) -> None:
        """Queue a wake-up, merged with any unsent one so that none pile up for a slow worker."""
        if earlier := self._wake_up:
            machines = sorted({*earlier.machines, *wake_up.machines})
            wake_up = WakeUp(wake_up.queue, machines, earlier.check_in or wake_up.check_in)
        self._wake_up = wake_up
        if not (self._waking or self._over):
            self._waking = True
            self._start(self._send_wake_ups())

    async def _send_wake_ups(self) -> None:
        while wake_up := self._wake_up:
            self._wake_up = None
            await self._send_slice(
                Slice(Lane.WAKE_UP, encode((wake_up.machines, wake_up.check_in)))
            )
        self._waking = False

    async def _send_slice(self, said: Slice) -> None:
        await self._post({"type": "websocket.send", "bytes": said.packed()})

    async def _post(self, message: dict[str, Any]) -> None:
        # These errors mean that the socket has closed, which `serve` will notice too.
        with suppress(OSError, RuntimeError):
            await self._send(message)

    def _start(self, work: Coroutine[None, None, None]) -> None:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
