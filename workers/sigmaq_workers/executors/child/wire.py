"""Messages between a worker and its child: plain data, after its length.

Both ends run one interpreter, so they can use marshal, which is quick and needs no import.
"""

from __future__ import annotations

import marshal
import os

from sigmaq_workers.executors.child import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

    Message = dict[str, Any]

_LENGTH_BYTES = 8
_CHUNK_BYTES = 1 << 16


def pack(message: Message) -> bytes:
    body = marshal.dumps(message)
    return len(body).to_bytes(_LENGTH_BYTES) + body


class Inbox:
    """The reading end of a pipe that holds one message at a time."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._received = bytearray()

    def read(self) -> Message | None:
        """Read once, and return the message if that completes it. Raises EOFError."""
        received = self._received
        if not (chunk := os.read(self.descriptor, _CHUNK_BYTES)):
            raise EOFError
        received += chunk
        if len(received) < _LENGTH_BYTES + int.from_bytes(received[:_LENGTH_BYTES]):
            return None
        message: Message = marshal.loads(received[_LENGTH_BYTES:])
        received.clear()
        return message

    def wait(self) -> Message:
        while (message := self.read()) is None:
            pass
        return message


def send(descriptor: int, message: Message) -> None:
    unsent = pack(message)
    while unsent:
        unsent = unsent[os.write(descriptor, unsent) :]
