"""A worker's lease in the current epoch, and the outcomes that SQL may not have yet."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import TypeVar

from sigmaq_workers.protocol.messages import EncodedOutcome
from sigmaq_workers.protocol.worker_link import Lease

_T = TypeVar("_T")

# A message is cut at this size, but always holds at least one outcome, however large.
PIECE_BYTES = 256 * 1024
FIRST_LEASE_SECONDS = 3.0  # assumed until the coordinator's is known
# With this many bytes of outcomes not yet in SQL, the worker claims no more tasks. That bounds what
# it adds to Redis.
MOST_UNRECORDED_BYTES = 32 * 2**20


class Session:
    """The state that the heartbeat, report sender, claimer and machines share under `lock`.

    Outcomes are kept until the coordinator has recorded them, so that a Redis that forgets them
    costs a resend and not a rerun.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._offer_changed = threading.Condition(self.lock)
        # The latest lease that a heartbeat has brought.
        self.offered: Lease | None = None
        # The offered lease, once its epoch is entered. While this is None, no task starts.
        self.lease: Lease | None = None
        self.seq = 0
        self.lease_seconds = FIRST_LEASE_SECONDS
        self.accepting = True
        self.abandoned = threading.Event()  # the worker has given up on reaching Redis
        self.check_in = threading.Event()  # asks for a heartbeat now
        self._outbox: deque[tuple[int, EncodedOutcome]] = deque()  # each with its report's number
        self._outbox_bytes = 0

    @property
    def timeout(self) -> float:
        """Seconds for a request: few enough to replace a stalled connection within the lease."""
        return max(0.5, self.lease_seconds / 3)

    @property
    def outbox_is_full(self) -> bool:
        return self._outbox_bytes >= MOST_UNRECORDED_BYTES

    @property
    def has_unrecorded(self) -> bool:
        return bool(self._outbox)

    def sent(self, outcomes: Iterable[EncodedOutcome], seq: int, recorded: int) -> None:
        """Keep the outcomes sent in report `seq`, and drop those up to report `recorded`."""
        for outcome in outcomes:
            self._outbox.append((seq, outcome))
            self._outbox_bytes += len(outcome.text)
        self.seq = max(self.seq, seq)
        while self._outbox and self._outbox[0][0] <= recorded:
            self._outbox_bytes -= len(self._outbox.popleft()[1].text)

    def unrecorded(self) -> list[EncodedOutcome]:
        return [outcome for _, outcome in self._outbox]

    def offer(self, lease: Lease | None) -> None:
        self.offered = lease
        self.lease = None
        self._offer_changed.notify_all()

    def wait_for_another(self, lease: Lease) -> None:
        """Wait until this lease is over, but no longer than a heartbeat may take."""
        with self.lock:
            self._offer_changed.wait_for(lambda: self.lease is not lease, self.timeout)

    def enter(self, seq: int, resent: list[EncodedOutcome]) -> None:
        """Take up the offered lease, having sent these outcomes by the report numbered `seq`."""
        self.lease = self.offered
        self.seq = seq
        self._outbox = deque((seq, outcome) for outcome in resent)
        self._outbox_bytes = sum(len(outcome.text) for outcome in resent)


def piece_of(items: Iterable[_T], size_of: Callable[[_T], int]) -> list[_T]:
    """Return the first items, up to and including the one that reaches `PIECE_BYTES`."""
    piece, size = [], 0
    for item in items:
        piece.append(item)
        size += size_of(item)
        if size >= PIECE_BYTES:
            break
    return piece
