"""What a worker says to Redis."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson

from sigmaq_workers.protocol.claims import Answer, Claim, Grant, Hold, PrefetchedTask
from sigmaq_workers.protocol.connection import CELERY_PREFIX, Connection
from sigmaq_workers.protocol.messages import (
    Assignment,
    EncodedOutcome,
    Hello,
    LinkError,
    Progress,
    ReportKind,
    StaleError,
    Start,
    encode,
)

_SLOWEST_LINK = 10_000  # bytes a second


class ExpelledError(Exception):
    """The worker's lease ran out, and its attempts were given to others."""


class Lease(NamedTuple):
    """A worker's place in one epoch of its cluster."""

    worker: str
    epoch: int
    machines: list[int]


class Standing(NamedTuple):
    """The answer to a heartbeat."""

    epoch: int
    machines: list[int]
    lease_seconds: float
    seq: int
    recorded: int
    queued: int
    cancelled: list[int]


class WorkerLink:
    """A worker's operations on Redis. Only one thread may use an instance."""

    def __init__(self, url: str, cluster: str, timeout: float) -> None:
        self.timeout = timeout  # for a small message
        self._connection = Connection(url, timeout)
        self._cluster = cluster
        self._seconds_per_byte = 0.0  # the link is taken to be fast until a message times out

    def beat(self, hello: Hello, epoch: int, seq: int) -> Standing | None:
        """Renew the lease. None until the coordinator has given this worker one."""
        about = hello.id, int(hello.admitted), encode(hello)
        reply = self._run("beat", *about, known=(epoch, seq))
        if reply == b"expelled":
            raise ExpelledError
        return Standing(*orjson.loads(reply)) if reply else None

    def announce(self, lease: Lease, starts: Sequence[Start]) -> int:
        """Report every attempt that the worker has run or runs, ahead of the outcomes."""
        return self._tell(lease, "announced", started=_items(starts))

    def resend(self, lease: Lease, outcomes: Sequence[EncodedOutcome]) -> int:
        """Send some of the outcomes that were announced."""
        return self._tell(lease, "resent", ended=_joined(outcomes))

    def sync(
        self,
        lease: Lease,
        outcomes: Sequence[EncodedOutcome],
        starts: Sequence[Start],
        holds: Sequence[Hold],
    ) -> int:
        """Enter the epoch with the last outcomes and the running attempts. Returns the `seq`."""
        told = _joined(outcomes), _items(starts), encode(holds)
        size = sum(map(len, told))
        seq: int | None = self._run("sync", lease.epoch, lease.worker, *told, size=size)
        if seq is None:
            raise StaleError
        return seq

    def show(self, lease: Lease, seq: int, outputs: Sequence[Progress], after: int) -> int:
        """Send running tasks' output, unless SQL still lacks the report numbered `after`.

        Returns the new report's number, or 0 if nothing was reported.
        """
        return self._tell(lease, "turn", seq=seq, after=after, progress=_items(outputs))

    def claim(self, lease: Lease, seq: int, claim: Claim) -> Answer:
        machines = claim.changed, claim.away, claim.holds, claim.idle
        asked = encode((*machines, claim.ahead, claim.prefetched_count))
        told = asked, _joined(claim.ended), _items(claim.started), _items(claim.returned)
        size = sum(map(len, told))
        known = lease.epoch, seq
        reply = self._run("claim", lease.worker, claim.ticket, *told, known=known, size=size)
        if reply is None:
            raise StaleError
        seq, recorded, now, answer = reply
        mark, retry_in, held, grants, prefetched = orjson.loads(answer)
        return Answer(
            seq=int(seq),
            recorded=int(recorded),
            now=float(now),
            mark=mark,
            retry_in=retry_in,
            held=held,
            grants=[
                Grant(machines, grade, seconds, Assignment(*fields))
                for machines, grade, seconds, fields in grants
            ],
            prefetched=[
                PrefetchedTask(seconds, Assignment(*fields)) for seconds, fields in prefetched
            ],
        )

    def leave(self, worker: str, epoch: int, queue: str) -> None:
        self._run("leave", epoch, worker, CELERY_PREFIX + queue)

    def _tell(
        self,
        lease: Lease,
        kind: ReportKind,
        *,
        seq: int = 0,
        after: int = 0,
        ended: bytes = b"",
        started: bytes = b"",
        progress: bytes = b"",
    ) -> int:
        size = len(ended) + len(started) + len(progress)
        told = lease.worker, after, kind, ended, started, progress
        number: int | None = self._run("tell", *told, known=(lease.epoch, seq), size=size)
        if number is None:
            raise StaleError
        return number

    def _run(
        self, script: str, *args: Any, known: tuple[int, int] | None = None, size: int = 0
    ) -> Any:
        """Run a script on the cluster's state.

        `known` is the epoch and the latest report's number, from which the script can tell that
        Redis has gone back in time. After a large message times out, later ones get more time in
        proportion to their `size`, so that they get through a slow link.
        """
        # Whole seconds, because each change of the timeout costs a new connection.
        timeout = self.timeout + int(size * self._seconds_per_byte)
        self._connection.set_timeout(timeout)
        began = time.monotonic()
        try:
            marks = (*known, self._connection.server()) if known else ()
            return self._connection.run(script, self._cluster, *marks, *args)
        except LinkError:
            if size > _SLOWEST_LINK and time.monotonic() - began >= timeout:
                self._seconds_per_byte = min(2 * timeout / size, 1 / _SLOWEST_LINK)
            raise


def _items(messages: Sequence[Any]) -> bytes:
    return encode(messages)[1:-1]


def _joined(outcomes: Sequence[EncodedOutcome]) -> bytes:
    return b",".join(outcome.text for outcome in outcomes)
