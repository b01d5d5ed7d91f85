"""Parcels on their way through Redis, which holds one piece of each at a time."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple
from uuid import uuid4

import orjson

from sigmaq.parcels import DIGEST_PATTERN
from sigmaq_workers.protocol.connection import Connection
from sigmaq_workers.protocol.messages import LinkError, encode

log = logging.getLogger(__name__)

_WISHES = "sigmaq:wishes"
_MORE, _LAST, _UNKNOWN = b"+", b".", b"?"  # in front of a piece
_KEPT_SECONDS = 30
_BLOCK_SECONDS = 0.25
_ASK_AGAIN_SECONDS = 2.0


class NoSuchParcelError(Exception):
    pass


class Wish(NamedTuple):
    """A worker's request for one piece of a parcel."""

    cluster: str
    job: int
    digest: str
    piece: int
    asker: str

    @property
    def is_sound(self) -> bool:
        """Whether the fields are valid as parameters of a database query."""
        numbers = all(type(each) is int and 0 <= each < 2**63 for each in (self.job, self.piece))
        name = isinstance(self.cluster, str) and "\0" not in self.cluster
        return numbers and name and bool(re.fullmatch(DIGEST_PATTERN, self.digest))

    @property
    def mailbox(self) -> str:
        return f"sigmaq:piece:{self.asker}:{self.piece}"


class ParcelLink:
    """Both ends of a parcel's transfer through Redis. Only one thread may use an instance."""

    def __init__(self, url: str, timeout: float = 10.0) -> None:
        self._connection = Connection(url, timeout)

    def pieces(
        self, cluster: str, job: int, digest: str, check: Callable[[], None]
    ) -> Iterator[bytes]:
        """Yield a parcel's pieces, retrying through any outage until `check` raises."""
        wish = Wish(cluster, job, digest, piece=0, asker=uuid4().hex)
        try:
            while (answer := self._await(wish, check)) != _UNKNOWN:
                yield answer[1:]
                if answer.startswith(_LAST):
                    return
                wish = wish._replace(piece=wish.piece + 1)
        finally:
            self._connection.close()
        raise NoSuchParcelError(f"the coordinator has no parcel {digest} for job {job}")

    def next_wish(self, seconds: float) -> Wish | None:
        if not (popped := self._connection.call("BZPOPMIN", _WISHES, seconds)):
            return None
        _, text, _ = popped
        with suppress(ValueError, TypeError):
            if (wish := Wish(*orjson.loads(text))).is_sound:
                return wish
        log.warning("skipped a request for a parcel that cannot be read")
        return None

    def answer(self, wish: Wish, piece: tuple[bytes, bool] | None) -> None:
        """Deliver a piece's content and whether it is the last, or None for an unknown parcel."""
        content, last = piece or (b"", False)
        mark = _UNKNOWN if piece is None else _LAST if last else _MORE
        self._connection.run("deliver", "", wish.mailbox, mark + content, _KEPT_SECONDS)

    def _await(self, wish: Wish, check: Callable[[], None]) -> bytes:
        ask_at = 0.0
        while True:
            check()
            try:
                if time.monotonic() >= ask_at:
                    self._connection.run("wish", "", _WISHES, encode(wish))
                    ask_at = time.monotonic() + _ASK_AGAIN_SECONDS
                if popped := self._connection.call("BLPOP", wish.mailbox, _BLOCK_SECONDS):
                    _, answer = popped
                    return bytes(answer)
            # The heartbeat logs the outage.
            except LinkError:
                time.sleep(_BLOCK_SECONDS)
