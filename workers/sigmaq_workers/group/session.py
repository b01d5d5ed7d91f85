"""A worker's lease in the current epoch, and the outcomes that SQL may not have yet."""

import threading
from collections import deque

from sigmaq_workers.protocol.worker_link import Lease

FIRST_LEASE_SECONDS = 3.0  # assumed until the coordinator's is known


class Session:
    """Shared by the heartbeat and the machines, under `lock`.

    Outcomes are kept until the coordinator has recorded them, so that a Redis that forgets them
    costs a resend and not a rerun.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.lease: Lease | None = None  # None holds the machines back
        self.seq = 0
        self.lease_seconds = FIRST_LEASE_SECONDS
        self.accepting = True
        self.abandoned = threading.Event()  # the worker has given up on reaching Redis
        self.check_in = threading.Event()  # asks for a heartbeat now
        self._outbox: deque[tuple[int, bytes]] = deque()

    @property
    def timeout(self) -> float:
        """Short enough to replace a stalled connection before the lease runs out."""
        return max(0.5, self.lease_seconds / 3)

    def sent(self, outcome: bytes, seq: int, recorded: int) -> None:
        if outcome:
            self._outbox.append((seq, outcome))
        self.seq = max(self.seq, seq)
        while self._outbox and self._outbox[0][0] <= recorded:
            self._outbox.popleft()

    def unrecorded(self) -> list[bytes]:
        return [outcome for _, outcome in self._outbox]

    def enter(self, lease: Lease | None, seq: int = 0, resent: list[bytes] | None = None) -> None:
        self.lease, self.seq = lease, seq
        self._outbox = deque((seq, outcome) for outcome in resent or ())
