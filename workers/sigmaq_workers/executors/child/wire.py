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

_PLAIN_FORMAT = 2  # later ones spend time looking for objects that occur twice
_LENGTH_BYTES = 8
_CHUNK_BYTES = 1 << 16


def pack(message: Message) -> bytes:
    body = marshal.dumps(message, _PLAIN_FORMAT)
    return len(body).to_bytes(_LENGTH_BYTES) + body


class Inbox:
    """The reading end of a pipe that holds one message at a time."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._chunks: list[bytes] = []
        self._missing = 0

    def read(self) -> Message | None:
        """Read once, and return the message if that completes it. Raises EOFError."""
        if not (chunk := os.read(self.descriptor, _CHUNK_BYTES)):
            raise EOFError
        if not self._missing:  # a pipe does not split the first few bytes of a write
            self._missing = int.from_bytes(chunk[:_LENGTH_BYTES])
            chunk = chunk[_LENGTH_BYTES:]
        self._missing -= len(chunk)
        if self._missing:
            self._chunks.append(chunk)
            return None
        if self._chunks:
            chunk = b"".join([*self._chunks, chunk])
            self._chunks.clear()
        return marshal.loads(chunk)  # type: ignore[no-any-return]

    def wait(self) -> Message:
        while (message := self.read()) is None:
            pass
        return message


def send(descriptor: int, message: Message) -> None:
    unsent = pack(message)
    while unsent:
        unsent = unsent[os.write(descriptor, unsent) :]
