"""What a worker and a gateway say over their one WebSocket.

A connection has a few *lanes*, each with one request at a time. A request and its reply travel in
*slices*, and each slice is answered before its lane sends the next. The worker sizes the slices to
its link, so a heartbeat never waits behind more than a moment's worth of another lane's bytes.

    worker                                   gateway
    a slice of the request, more to come  ▶  an empty slice
    the request's last slice              ▶  the reply's first slice
    an empty slice, while more is to come ▶  the reply's next slice

A request is the JSON list of an operation, the worker's id and the operation's arguments. A reply
is a `Status` and then JSON, or text for a failure. A new request drops the rest of
its lane's last reply. Wake-ups alone come unasked.
"""

import struct
from enum import Enum, IntEnum
from typing import NamedTuple, Self

PATH = "/v1/gateway"
LARGEST_SLICE = 256 * 1024
LARGEST_REPORT = 8 * 2**20  # of requests
LARGEST_OTHER = 64 * 1024
MORE, LAST = b"+", b"."  # in front of a parcel's piece

_HEAD = struct.Struct("!BII")
LARGEST_FRAME = _HEAD.size + LARGEST_SLICE


class Lane(IntEnum):
    HEARTBEAT = 0
    CLAIM = 1
    REPORTS = 2
    PARCEL = 3
    WAKE_UP = 4


LANES = {
    "beat": Lane.HEARTBEAT,
    "leave": Lane.HEARTBEAT,
    "claim": Lane.CLAIM,
    "announce": Lane.REPORTS,
    "resend": Lane.REPORTS,
    "sync": Lane.REPORTS,
    "show": Lane.REPORTS,
    "piece": Lane.PARCEL,
}


class Status(bytes, Enum):
    DONE = b"d"
    STALE = b"s"
    EXPELLED = b"e"
    NO_PARCEL = b"n"
    LATER = b"l"
    REFUSED = b"r"  # for good, and the connection ends


class Slice(NamedTuple):
    lane: Lane
    content: bytes = b""
    to_come: int = 0  # bytes of the message after these
    room: int = 0  # the most that the slice in answer may hold

    def packed(self) -> bytes:
        return _HEAD.pack(self.lane, self.to_come, self.room) + self.content

    @classmethod
    def unpack(cls, frame: bytes) -> Self:
        """Parse a frame, or raise ValueError if it is not a slice."""
        if len(frame) < _HEAD.size:
            raise ValueError("too short for a slice")
        lane, to_come, room = _HEAD.unpack_from(frame)
        return cls(Lane(lane), frame[_HEAD.size :], to_come, room)
