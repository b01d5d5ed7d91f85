"""How much of the coordinator, Redis and the database one site may use, at one coordinator."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sigmaq_workers.protocol.messages import LinkError

MOST_WORKERS = 1_000
MOST_MACHINES = 10_000
# Heartbeats are limited because the planning coordinator reads all of them every second.
MOST_HEARTBEAT_BYTES = 2 * 2**20
MOST_UNRECORDED_BYTES = 32 * 2**20
ITEM_BYTES = 2 * 1024  # what a start or an outcome counts for, beside its text
_MACHINES_A_JOIN = 100  # a worker's arrival costs the planner as much as this many machines'


class Bucket:
    """A token bucket that can be overdrawn, since a cost may be known only afterwards."""

    def __init__(self, rate: float, burst: float, longest_wait: float = math.inf) -> None:
        self._rate = rate
        self._burst_seconds = burst / rate
        self._longest_wait = longest_wait
        self._clear_at = -math.inf
        self._lock = threading.Lock()

    def spend(self, amount: float) -> None:
        now = time.monotonic()
        with self._lock:
            clear_at = max(self._clear_at, now - self._burst_seconds) + amount / self._rate
            self._clear_at = min(clear_at, now + self._longest_wait)

    @property
    def wait(self) -> float:
        """The seconds until the bucket is no longer overdrawn."""
        return max(0.0, self._clear_at - time.monotonic())

    def take(self, amount: float, refusal: str) -> None:
        """Spend `amount`, or raise `LinkError(refusal)` if the bucket is already overdrawn."""
        if self.wait:
            raise LinkError(refusal)
        self.spend(amount)


class _Sent(NamedTuple):
    seq: int
    size: int


class Reports:
    """Tracks the site's reports that are in Redis but not yet recorded in SQL.

    Their size is limited, because every other site's later reports wait behind them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._epoch = 0
        self._latest = 0
        self._waiting: deque[_Sent] = deque()
        self._size = 0

    def vouched(self, epoch: int, seq: int) -> int:
        """Limit a site's report number `seq` to the highest that Redis has returned here.

        The scripts take a number above their own as proof that Redis has lost data, and begin a new
        epoch for every site. A site must not be able to cause that.
        """
        with self._lock:
            return min(seq, self._latest) if epoch == self._epoch else 0

    def note(self, epoch: int, seq: int, size: int = 0) -> None:
        """Record that Redis has reached report `seq`, which adds `size` bytes for this site."""
        with self._lock:
            self._enter(epoch)
            self._latest = max(self._latest, seq)
            if size:
                self._waiting.append(_Sent(seq, size))
                self._size += size

    def require_room(self, epoch: int, recorded: int) -> None:
        """Forget the reports up to `recorded`. Raise `LinkError` if too many bytes remain."""
        with self._lock:
            self._enter(epoch)
            while self._waiting and self._waiting[0].seq <= recorded:
                self._size -= self._waiting.popleft().size
            if self._size >= MOST_UNRECORDED_BYTES:
                raise LinkError("the cluster's earlier reports have yet to be recorded")

    def _enter(self, epoch: int) -> None:
        if epoch != self._epoch:
            self._epoch = epoch
            self._latest = self._size = 0
            self._waiting.clear()


class Size(NamedTuple):
    machines: int = 0
    heartbeat_bytes: int = 0


class WorkerRegistry:
    """The site's workers. Each counts against the limits until Redis has forgotten it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sizes: dict[str, Size] = {}
        self._joins = Bucket(rate=10, burst=250)

    def admit(self, worker: str, size: Size, known: Callable[[Sequence[str]], set[str]]) -> None:
        """Count a worker, or raise `LinkError` if the site is full or workers join too fast.

        `known` returns those of the given workers that Redis still has.
        """
        before = self._sizes.get(worker)
        # A lease keeps the machines that it was first given, so a worker's size never shrinks.
        size = Size(*map(max, size, before or size))
        if size == before:
            return
        is_new = before is None and not known([worker])
        with self._lock:
            if self._excess(worker, size):
                present = known([worker, *self._sizes])
                self._sizes = {id: each for id, each in self._sizes.items() if id in present}
            if excess := self._excess(worker, size):
                raise LinkError(f"the cluster may have {excess} through the gateway, and is full")
            if is_new:
                cost = 1 + size.machines // _MACHINES_A_JOIN
                self._joins.take(cost, "many workers are joining the cluster, and this one waits")
            self._sizes[worker] = size

    def _excess(self, worker: str, size: Size) -> str | None:
        sizes = (self._sizes | {worker: size}).values()
        if len(sizes) > MOST_WORKERS:
            return f"{MOST_WORKERS:,} workers"
        if sum(each.machines for each in sizes) > MOST_MACHINES:
            return f"{MOST_MACHINES:,} machines"
        if sum(each.heartbeat_bytes for each in sizes) > MOST_HEARTBEAT_BYTES:
            return f"{MOST_HEARTBEAT_BYTES:,} bytes of workers' names, speeds and flags"
        return None
