"""One open connection: it carries requests in slices, and breaks when an answer is overdue."""

import math
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

import orjson
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import ClientConnection

from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.messages import LinkError
from sigmaq_workers.protocol.wire import Lane, Slice

OnWakeUp = Callable[[list[int], bool], None]
Check = Callable[[], None]

_SMALLEST_SLICE = 4 * 1024
# One slice may take this share of the timeout, as a heartbeat may wait behind a slice of each other
# lane.
_SHARE_OF_TIMEOUT = 1 / 8
_LOOK_SECONDS = 0.1


def carry_on() -> None:
    """The default `Check`, which never gives up."""


class Pace:
    """How large a slice may be in one direction."""

    def __init__(self) -> None:
        self.size = _SMALLEST_SLICE

    def note(self, moved: int, delay: float, allowed: float) -> None:
        """Adjust the size after an exchange that took `delay` longer than the quickest one."""
        if delay > allowed:
            self.size = max(_SMALLEST_SLICE, int(self.size * allowed / delay))
        elif moved == self.size and 2 * delay <= allowed:
            self.size = min(2 * self.size, wire.LARGEST_SLICE)


class Line:
    """An open WebSocket. One thread at a time may use each lane, while another runs `listen`."""

    def __init__(self, connection: ClientConnection, url: str) -> None:
        self._connection = connection
        self._url = url
        # Shutting down this duplicate frees a stuck sender, without going through TLS or its locks.
        try:
            self._socket = socket.socket(fileno=os.dup(connection.socket.fileno()))
        except OSError as error:
            connection.close()
            raise LinkError(f"the connection to {url} was closed as it opened") from error
        self._answers = {lane: SimpleQueue[Slice | None]() for lane in Lane}
        self._deadlines = dict.fromkeys(Lane, math.inf)
        self._up = Pace()
        self._down = Pace()
        self._quickest = math.inf
        self.trouble = f"the connection to {url} was closed"

    def ask(self, lane: Lane, request: bytes, timeout: float, check: Check = carry_on) -> bytes:
        """Send a request in slices, and return the whole reply.

        `timeout` applies to each slice, so a message of any size gets through a slow link. `check`
        is called between the reply's slices, and raises to give up.
        """
        sent, answer = 0, Slice(lane)
        while not answer.content:  # a refusal may come before the request's end
            part = request[sent : sent + self._up.size]
            sent += len(part)
            answer = self._exchange(
                Slice(lane, part, len(request) - sent, self._down.size), timeout
            )
        parts = [answer.content]
        while answer.to_come:
            check()
            answer = self._exchange(Slice(lane, room=self._down.size), timeout)
            parts.append(answer.content)
        return b"".join(parts)

    def listen(self, on_wake_up: OnWakeUp) -> None:
        """Pass on answers and wake-ups until the connection closes or an answer is overdue."""
        try:
            while time.monotonic() < min(self._deadlines.values()):
                with suppress(TimeoutError):
                    heard = Slice.unpack(self._connection.recv(_LOOK_SECONDS, decode=False))
                    if heard.lane is Lane.WAKE_UP:
                        on_wake_up(*orjson.loads(heard.content))
                    else:
                        self._deadlines[heard.lane] = math.inf
                        self._answers[heard.lane].put(heard)
            self.trouble = f"{self._url} did not answer in time"
        except (ConnectionClosed, ValueError):
            pass
        finally:
            self._break()

    def _exchange(self, question: Slice, timeout: float) -> Slice:
        began, answers = time.monotonic(), self._answers[question.lane]
        self._deadlines[question.lane] = began + timeout
        try:
            self._connection.send(question.packed())
        except ConnectionClosed:
            raise LinkError(self.trouble) from None
        if (answer := answers.get()) is None:
            answers.put(None)
            raise LinkError(self.trouble)
        took = time.monotonic() - began
        self._quickest = min(self._quickest, took)
        for pace, moved in ((self._up, question.content), (self._down, answer.content)):
            pace.note(len(moved), took - self._quickest, timeout * _SHARE_OF_TIMEOUT)
        return answer

    def _break(self) -> None:
        for answers in self._answers.values():
            answers.put(None)
        with suppress(OSError), self._socket:
            self._socket.shutdown(socket.SHUT_RDWR)
        self._connection.close()
